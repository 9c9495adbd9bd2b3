"""Reading numbers, as different countries write them, from a table of strings."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from proxcausal._errors import DataError
from proxcausal.reading.faults import Fault

# Among labels, "None" is a label like any other.
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n", ".", "?"}
_MISSING |= {"-", "--", "\u2013", "\u2014", "#null!"}
_MISSING_NUMBER = _MISSING | {"none", "nil", "missing", "#div/0!", "#value!", "#num!", "#ref!"}
_WIDE_DIGITS = {0x2212: 0x2D} | {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_BOOLEANS = {"true": True, "false": False}
_GROUPING = " '\u00a0\u202f\u2019"
_DECIMAL_FLAG = "--decimal (read_table's decimal=)"


def _pattern(decimal: str) -> str:
    groups = _GROUPING + ("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"


def typed(
    table: pd.DataFrame, decimal: str | None, separator: str, labels: Collection[str]
) -> pd.DataFrame:
    """Numbers where a column holds mostly numbers; otherwise booleans or trimmed labels.

    A stray word stays in its column, to be reported if the column is used.
    """
    cells = {name: table[name].str.strip() for name in table}
    folded = {
        name: _half_width(column).str.lower()
        for name, column in cells.items()
        if name not in labels
    }
    marks = [decimal] if decimal else [".", ","]
    fits = {
        name: {mark: column.str.fullmatch(_pattern(mark)).astype(bool) for mark in marks}
        for name, column in folded.items()
    }
    numeric = {name: fit for name, fit in fits.items() if _mostly_numbers(folded[name], fit)}
    shown = {mark for fit in numeric.values() if (mark := _evident_mark(fit))}
    columns = {}
    for name, column in cells.items():
        if name in numeric:
            mark = (
                decimal
                or _evident_mark(numeric[name])
                or _usual_mark(column, numeric[name], shown, separator)
            )
            columns[name] = _numbers(column, folded[name], numeric[name][mark], mark)
        else:
            columns[name] = _labels(column)
    return pd.DataFrame(columns)


def _half_width(column: "pd.Series[Any]") -> "pd.Series[Any]":
    if not column.str.contains("[\u2212\uff0b-\uff19]").any():
        return column
    return column.str.translate(_WIDE_DIGITS)


def _mostly_numbers(folded: "pd.Series[Any]", fit: dict[str, "pd.Series[bool]"]) -> bool:
    present = (~folded.isin(_MISSING_NUMBER)).sum()
    return bool(2 * max(matches.sum() for matches in fit.values()) >= present)


def _evident_mark(fit: dict[str, "pd.Series[bool]"]) -> str | None:
    """The decimal mark under which more of the column's cells are numbers."""
    counts = {mark: matches.sum() for mark, matches in fit.items()}
    return max(counts, key=lambda mark: counts[mark]) if len(set(counts.values())) > 1 else None


def _usual_mark(
    column: "pd.Series[Any]", fit: dict[str, "pd.Series[bool]"], shown: set[str], separator: str
) -> str:
    """The mark for a column that reads either way: the one that the other columns show."""
    unclear = column.str.contains("[.,]").astype(bool) & fit["."] & fit[","]
    if len(shown) == 1:
        return next(iter(shown))
    if not unclear.any() or (separator != ";" and not column[unclear].str.contains(",").any()):
        return "."
    fault = Fault.at(column, unclear.to_numpy())
    raise DataError(
        f"Column {column.name!r} has {fault.examples[0]!r} in {fault}, where the mark may be a "
        f"decimal point or may group thousands. Say which mark is the decimal with {_DECIMAL_FLAG}."
    )


def _numbers(
    column: "pd.Series[Any]", folded: "pd.Series[Any]", fits: "pd.Series[bool]", mark: str
) -> "pd.Series[Any]":
    grouping = _GROUPING + ("," if mark == "." else ".")
    digits = folded.where(fits).str.replace(f"[{grouping}]", "", regex=True).str.replace(",", ".")
    numbers = digits.astype("float64[pyarrow]").astype("float64")
    stray = ~fits & ~folded.isin(_MISSING_NUMBER)
    if not stray.any():
        return numbers
    # Under the other mark such a cell may be a number, so it must not be parsed again.
    return numbers.astype(object).where(~stray, column.astype(object).map(Stray))


class Stray:
    """A cell that is not a number, in a column of numbers."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return repr(self._text)


def _labels(column: "pd.Series[Any]") -> "pd.Series[Any]":
    folded = column.str.lower()
    present = ~folded.isin(_MISSING)
    if folded[present].isin(_BOOLEANS).all():
        return folded.map(_BOOLEANS).astype("boolean")
    return column.where(present).str.normalize("NFC")
