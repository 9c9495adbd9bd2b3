"""From cells of text to numbers, as different countries write them, or to labels.

Each part of a column gives some `Evidence`, and their total settles its `Kind`.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from proxcausal._errors import DataError
from proxcausal._types import Array, Mask
from proxcausal.reading.faults import Fault

EXACT_INTEGERS = 2**53  # Beyond this, neighbouring whole numbers are one float.

# Among labels, "None" is a label like any other.
_DASHES = {"-", "--", "\u2013", "\u2014"}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n", ".", "?"}
_MISSING |= {"#null!"} | _DASHES
_NUMBER_GAPS = _MISSING | {"none", "nil", "missing", "#div/0!", "#value!", "#num!", "#ref!"}
ARROW_GAPS = sorted({case(word) for word in _NUMBER_GAPS for case in (str, str.upper, str.title)})
_SIGNS = {0x2212: "-", 0x66B: "."} | {code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF10)}
_FEW_WORDS = 200
_BOOLEANS = {"true": True, "false": False}
_GROUPING = " '\u00a0\u202f\u2019"
_DECIMAL_FLAG = "--decimal (read_table's decimal=)"


def _pattern(mark: str) -> str:
    """A number with this decimal mark. Thousands are grouped by threes, or lakhs by twos."""
    gap = f"[{_GROUPING}{',' if mark == '.' else '.'}]"
    three, two = gap + "[0-9]{3}", gap + "[0-9]{2}"
    whole = f"[0-9]+|[1-9][0-9]?[0-9]?(?:{three})+|[1-9][0-9]?(?:{two})+{three}"
    number = f"(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?"
    return f"[+-]?(?:{number}|inf(?:inity)?)"


_COMPILED = {mark: re.compile(_pattern(mark)) for mark in ".,"}


class Evidence(NamedTuple):
    """Counts of a column's cells."""

    present: int = 0
    point: int = 0  # numbers, if the decimal mark is a point
    comma: int = 0
    boolean: int = 0
    labelled: int = 0  # present, as labels go
    plus: int = 0  # labels that begin with one, beside which a dash is not missing
    digits: int = 0  # plain whole numbers
    long: int = 0  # those that a float would round
    huge: int = 0  # or that 64 bits would not hold
    either: Fault | None = None  # numbers under both marks, but different ones
    either_comma: int = 0
    ledger: int = 0  # negative numbers written as (2) or 2-
    graded: int = 0  # labels such as 2+, beside which 2- is a label too

    def __add__(self, other: Any) -> "Evidence":
        pairs: Any = zip(self, other, strict=True)
        return Evidence._make(a + b if a and b else a or b for a, b in pairs)

    @staticmethod
    def of_numbers(count: int, fractions: int = 0, mark: str = ".") -> "Evidence":
        """Of cells that were not seen as text. Only those with a fraction speak for the mark."""
        point, comma = (count - fractions * (each != mark) for each in ".,")
        return Evidence(count, point, comma, labelled=count, digits=count - fractions)

    @property
    def mark(self) -> str | None:
        """The one under which more of the cells are numbers."""
        return None if self.point == self.comma else "." if self.point > self.comma else ","

    @property
    def numeric(self) -> bool:
        """With no plain number beside them, those in a ledger's style may be labels."""
        plain = max(self.point, self.comma) - self.ledger
        return 2 * (plain + self.ledger * (plain > 0 and not self.graded)) >= self.present


class Kind(NamedTuple):
    name: str  # "number", "integer", "digits" (past 64 bits), "boolean" or "label"
    mark: str = "."
    missing: frozenset[str] = frozenset(_MISSING)


@dataclass(frozen=True)
class Declared:
    """What the user said of the columns."""

    decimal: str | None = None
    labels: frozenset[str] = frozenset()  # kept as text
    as_written: frozenset[str] = frozenset()  # of those, where even NA may be a label

    def kinds(self, evidence: Mapping[str, Evidence], separator: str) -> dict[str, Kind]:
        """A column that reads either way takes the mark that the others show."""
        numeric = {k: e for k, e in evidence.items() if e.numeric and k not in self.labels}
        shown = {each.mark for each in numeric.values()} - {None}
        usual = shown.pop() if len(shown) == 1 else None
        kinds = {}
        for name, seen in evidence.items():
            if name not in numeric:
                kinds[name] = self._label_kind(name, seen)
            elif seen.long and seen.digits == seen.present:
                kinds[name] = Kind("digits" if seen.huge else "integer")
            else:
                mark = self.decimal or seen.mark or usual
                unclear = seen.either and (separator == ";" or seen.either_comma)
                kinds[name] = Kind("number", mark or ("" if unclear else "."))
        return kinds

    def _label_kind(self, name: str, seen: Evidence) -> Kind:
        if seen.boolean == seen.labelled > 0:
            return Kind("boolean")
        if name in self.as_written and not (seen.numeric and seen.present):
            return Kind("label", missing=frozenset([""]))
        return Kind("label", missing=frozenset(_MISSING - _DASHES if seen.plus else _MISSING))


def glance(cells: Sequence[str]) -> Evidence:
    """Rough evidence from a few cells, at no cost a column."""
    words = [word for cell in cells if (word := cell.strip().lower()) not in _NUMBER_GAPS]
    point, comma = ([word for word in words if _COMPILED[mark].fullmatch(word)] for mark in ".,")
    either = [word for word in set(point) & set(comma) if "." in word or "," in word]
    digits = [word for word in point if word.lstrip("+-").isdecimal()]
    return Evidence(
        present=len(words),
        point=len(point),
        comma=len(comma),
        boolean=sum(word in _BOOLEANS for word in words),
        labelled=len(words),
        plus=sum(word.startswith("+") for word in words),
        digits=len(digits),
        long=sum(abs(float(word)) >= EXACT_INTEGERS for word in digits),
        either=Fault(len(either), (), ()) if either else None,
        either_comma=sum("," in word for word in either),
    )


def check_marks(kinds: Mapping[str, Kind], evidence: Mapping[str, Evidence]) -> None:
    for name, kind in kinds.items():
        if not kind.mark and (fault := evidence[name].either):
            raise DataError(
                f"Column {name!r} has {fault.examples[0]!r} in {fault}, where the mark may be a "
                "decimal point or may group thousands. Say which mark is the decimal with "
                f"{_DECIMAL_FLAG}."
            )


class Stray:
    """A cell that is not a number, in a column of numbers. It is reported if the column is used."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return repr(self._text)


class Text:
    """Part of a column. The work is done on its distinct cells; if few, once for the whole file."""

    def __init__(self, cells: pa.DictionaryArray, known: "Callable[[Any], Words] | None" = None):
        written, self._codes = cells.dictionary, cells.indices.to_numpy()
        if known and len(written) <= _FEW_WORDS:
            distinct, places = np.unique(np.array(written.to_pylist(), object), return_inverse=True)
            written, self._codes = tuple(distinct), places[self._codes]
        self.words = known(written) if known and isinstance(written, tuple) else Words(written)

    def empty(self) -> Mask:
        return np.asarray((self.words.cells == "").take(self._codes), dtype=bool)

    def evidence(self, lines: "pd.Index[int]", rows_before: int = 0) -> Evidence:
        cells, signs = self.words.cells, self.words.signs
        counts = np.bincount(self._codes, minlength=len(cells))
        found: dict[str, Any] = {name: int(counts @ which) for name, which in signs.items()}
        if found.pop("either"):
            by_row = cells.take(self._codes).set_axis(lines)
            found["either"] = Fault.at(by_row, signs["either"][self._codes], rows_before)
        return Evidence(**found)

    def read(self, kind: Kind) -> Any:
        """An array, one value a row."""
        return self.words.read(kind).take(self._codes)


class Words:
    """The distinct cells of part of a column."""

    def __init__(self, written: Any) -> None:
        self.cells = pd.Series(written, dtype="string[pyarrow]").str.strip()
        self._lower, self._as_kind = self.cells.str.lower(), dict[Kind, Any]()

    @cached_property
    def signs(self) -> dict[str, Mask]:
        """The cells that count towards each field of `Evidence`."""
        folded = self._folded
        point, comma, digits = self._fits("."), self._fits(","), _matching(folded, "[+-]?[0-9]+")
        sizes = np.abs(self._values(".", digits & _matching(folded, ".{16,}")))
        either = point & comma & _matching(folded, ".*[.,].*")
        return {
            "present": ~_among(folded, _NUMBER_GAPS),
            "point": point,
            "comma": comma,
            "boolean": _among(self._lower, _BOOLEANS),
            "labelled": ~_among(self._lower, _MISSING),
            "plus": _matching(folded, "[+](?s:.*)"),
            "digits": digits,
            "long": sizes >= EXACT_INTEGERS,
            "huge": sizes >= 2.0**63,
            "either": either,
            "either_comma": either & _matching(folded, ".*,.*"),
            "ledger": (point | comma) & _matching(self._lower, ".*[-)]"),
            "graded": _matching(folded, ".*[+]"),
        }

    def read(self, kind: Kind) -> Any:
        if kind not in self._as_kind:
            self._as_kind[kind] = self._read(kind)
        return self._as_kind[kind]

    def _read(self, kind: Kind) -> Any:
        if kind.name == "boolean":
            return self._lower.map(_BOOLEANS).astype("boolean").array
        if kind.name == "number":
            return self._numbers(kind.mark or ".")
        if kind.name in ("integer", "digits"):
            whole = self._folded.where(self.signs["digits"]).str.lstrip("+")
            return whole.array if kind.name == "digits" else whole.astype("Int64").array
        labels = self.cells.where(~_among(self._lower, kind.missing)).str.normalize("NFC")
        return labels.astype("string").array

    @cached_property
    def _folded(self) -> "pd.Series[str]":
        """With the digits and signs of other scripts in ASCII, and any minus in front."""
        others = self._lower[~_matching(self._lower, "(?s:[ -~\\s]*)")]
        characters = set("".join(others.tolist()))
        table = {ord(c): str(unicodedata.decimal(c)) for c in characters if c.isdecimal()}
        table |= {code: sign for code, sign in _SIGNS.items() if chr(code) in characters}
        folded = self._lower.str.translate(table) if table else self._lower
        ledger = _matching(folded, r"\([0-9][0-9.,]*\)|[0-9][0-9.,]*-")
        return folded.mask(ledger, "-" + folded.str.strip("()-")) if ledger.any() else folded

    def _fits(self, mark: str) -> Mask:
        return _matching(self._folded, _pattern(mark))

    def _values(self, mark: str, fits: Mask) -> Array:
        values, grouping = np.full(len(fits), np.nan), _GROUPING + ("," if mark == "." else ".")
        plain = self._folded[fits].str.replace(f"[+{grouping}]", "", regex=True)
        values[fits] = plain.str.replace(",", ".").astype("float64[pyarrow]")
        return values

    def _numbers(self, mark: str) -> Any:
        fits = self.signs["point" if mark == "." else "comma"]
        values = self._values(mark, fits)
        stray = ~fits & self.signs["present"]
        if not stray.any():
            return values
        # Under the other mark such a cell may be a number, so it must not be parsed again.
        mixed = values.astype(object)
        mixed[stray] = [Stray(cell) for cell in self.cells[stray]]
        return mixed


def _among(cells: "pd.Series[str]", words: Collection[str]) -> Mask:
    return np.asarray(compute.is_in(pa.array(cells), value_set=pa.array(words)), dtype=bool)


def _matching(cells: "pd.Series[str]", pattern: str) -> Mask:
    matches = compute.match_substring_regex(pa.array(cells), f"^(?:{pattern})$")
    return np.asarray(matches, dtype=bool)
