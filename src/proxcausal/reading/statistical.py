"""Stata, SPSS and SAS files: their value labels, dates and durations."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from proxcausal._decimals import as_typed, shortest_within
from proxcausal._errors import DataError, DataWarning, suggestion, warn
from proxcausal._types import Array
from proxcausal.reading.names import VARIABLE_LABELS, fold, locate
from proxcausal.reading.sources import Source

FORMATS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}

_SECOND, _DAY = 1000, 86_400_000
# By display format: the origin, or None for a duration, and the milliseconds in one unit.
_TIMES: dict[str, dict[str, tuple[str | None, int]]] = {
    "Stata": {r"%-?t?d.*": ("1960", _DAY), r"%-?t[cC].*": ("1960", 1)},
    "SPSS": {
        r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*": ("1582-10-14", _SECOND),
        r"[DM]?TIME[\d.]*": (None, _SECOND),
    },
    "SAS": {
        r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM|DTDATE|(E|B|IS)8601D[TZN])[\d.]*": ("1960", _SECOND),
        r"((WEEK|WORD|NL)?DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|MONYY|(E|B|IS)8601DA)[\d.]*": (
            "1960",
            _DAY,
        ),
        r"(TIME|TIMEAMPM|HHMM|MMSS|TOD|(E|B|IS)8601TM)[\d.]*": (None, _SECOND),
    },
}
_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|don.?t know|do not know|no (answer|response)|inapplicable"
    r"|not (applicable|asked|answered|known|stated|recorded|ascertained)|^(dk|n/?a|skip(ped)?)$"
)
_SENTINEL = re.compile(r"-9*[6-9]|9+[6-9]")


@dataclass(frozen=True)
class ValueLabels:
    """What to do with them."""

    codes: Collection[str] = ()  # columns to read as their codes
    numbers: Collection[str] = ()  # those whose role takes numbers
    outcomes: Collection[str] = ()  # those whose role takes numbers, or two labels
    missing: Collection[str] = ()  # labels that mark a missing value


def read_statistical(
    source: Source, wanted: Sequence[str], value_labels: ValueLabels, encoding: str | None
) -> pd.DataFrame:
    program, read = FORMATS[source.format], getattr(pyreadstat, f"read_{source.format}")
    options: dict[str, Any] = {"disable_datetime_conversion": True}
    if encoding and source.format == "por":
        raise DataError("An SPSS portable file has its own table of characters. Set no encoding.")
    options |= {"encoding": encoding} if encoding else {}
    try:
        header = (outline := read(str(source.path), metadataonly=True, **options)[1]).column_names
        stored = {name: header[place] for name, place in locate(wanted or header, header).items()}
        coded = {header[place] for place in locate(value_labels.codes, header).values()}
        frame, about = read(str(source.path), usecols=list(stored.values()), **options)
    except DataError:
        raise
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, LookupError) as error:
        raise DataError(f"{source.name} cannot be read as a file of {program}: {error}.") from error
    if source.format == "xport":
        _check_transport(source, len(frame), sum(outline.variable_storage_width.values()))
    labels = {name: about.variable_value_labels.get(k, {}) for name, k in stored.items()}
    known = {fold(label): label for coding in labels.values() for label in coding.values()}
    for label in (each for each in value_labels.missing if fold(each) not in known):
        hint = suggestion(label, known.values()) if known else "They have no value labels."
        raise DataError(f"No value in these columns has the label {label!r}. {hint}")
    value_labels = replace(value_labels, codes=[k for k in stored if stored[k] in coded])
    columns = {}
    for name, stored_name in stored.items():
        column = frame[stored_name].rename(name)
        if column.dtype.kind == "f":
            column[:] = _decimals(column.to_numpy(), source.format, outline, stored_name)
        elif column.dtype.kind not in "iu":
            column = column.mask(column == "").infer_objects()
        if labels[name]:
            columns[name] = _labelled(column, labels[name], value_labels)
        else:
            shown = about.original_variable_types.get(stored_name)
            columns[name] = _timed(column, _TIMES[program], shown)
    table, described = pd.DataFrame(columns), about.column_names_to_labels
    if named := {name: text.strip() for name, k in stored.items() if (text := described.get(k))}:
        table.attrs[VARIABLE_LABELS] = _Shared({k: text for k, text in named.items() if text})
    return table


class _Shared(dict[str, str]):
    """pandas would copy it for every column that is read."""

    def __deepcopy__(self, memo: object) -> "_Shared":
        return self


def _check_transport(source: Source, rows: int, row_bytes: int) -> None:
    """The file is in cards of 80 bytes, and says neither how many rows nor data sets it has."""
    data = source.path.read_bytes()
    start = data.find(b"HEADER RECORD*******OBS") + 80
    if data.find(b"HEADER RECORD*******MEMB", start) > 0:
        raise DataError(f"{source.name} holds several data sets. Export the one that you need.")
    if len(data) % 80 or data[start + rows * row_bytes :].strip(b" \0"):
        raise DataError(f"{source.name} ends within a row. Is it complete?")


def _decimals(values: Array, kind: str, outline: Any, name: str) -> Array:
    """SAS may drop a number's last bytes, and SPSS's portable files write it in base 30."""
    if FORMATS[kind] == "SAS" and 2 < (size := outline.variable_storage_width[name]) < 8:
        return shortest_within(values, 2.0 ** (12 - 8 * size))
    return shortest_within(values, 1e-14) if kind == "por" else as_typed(values)


def _timed(
    column: "pd.Series[Any]", formats: Mapping[str, tuple[str | None, int]], shown: str | None
) -> Any:
    """In milliseconds, which reach any year that a mistyped date may have."""
    for pattern, (origin, unit) in formats.items():
        if re.fullmatch(pattern, shown or "") and column.dtype.kind in "iuf":
            elapsed = np.rint(column.to_numpy(np.float64) * unit)
            if not (np.abs(elapsed) > 1e18).any():
                durations = elapsed.astype("timedelta64[ms]")
                return durations + np.datetime64(origin, "ms") if origin else durations
    return column


def _labelled(column: "pd.Series[Any]", labels: dict[Any, str], options: ValueLabels) -> Any:
    """Its labels, if every value has one and codes are not wanted. A few mark points of a scale."""
    name, missing = str(column.name), set(map(fold, options.missing))
    column = column.mask(column.isin([code for code in labels if fold(labels[code]) in missing]))
    present = sorted(column.dropna().unique().tolist())
    numeric = name in options.numbers or (name in options.outcomes and len(present) != 2)
    if name in options.codes:
        return column
    if numeric or not set(present) <= set(labels):
        _question_codes(column, present, labels)
        return column
    uses = Counter(labels[code] for code in present)
    names = {
        code: labels[code] if uses[labels[code]] == 1 else f"{labels[code]} ({_code(code)})"
        for code in present
    }
    return pd.Categorical(column.map(names), list(names.values()), ordered=True)


def _code(code: Any) -> str:
    return f"{code:.15g}" if isinstance(code, float) else str(code)


def _question_codes(column: "pd.Series[Any]", present: list[Any], labels: dict[Any, str]) -> None:
    """Warn of a code that its label, or its distance from the rest, marks as no answer."""
    if not present or isinstance(present[0], str):
        return
    plain = [code for code in present if code not in labels]
    body = plain or [code for code in present if not _SENTINEL.fullmatch(_code(code))] or present
    reach = max((body[-1] - body[0]) / 4, 1)

    def apart(code: float) -> bool:
        return not body[0] - reach <= code <= body[-1] + reach or bool(
            plain and code < 0 <= body[0]
        )

    coded = (code for code in present if code in labels)
    if suspects := [
        k for k in coded if _NO_ANSWER.search(fold(labels[k])) or (len(body) > 2 and apart(k))
    ]:
        found = ", ".join(f"{_code(code)} is labelled {labels[code]!r}" for code in suspects[:5])
        warn(
            f"In column {column.name!r}, {found}, and was read as a number in "
            f"{column.isin(suspects).sum():,} rows. If such a label means no answer, name it in "
            "--missing-labels (read_table's missing_labels=). If the numbers "
            "are meant, name the column in --codes (read_table's codes=).",
            DataWarning,
        )
