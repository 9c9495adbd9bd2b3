"""Whether a column that is not stored as numbers holds numbers, labels, or neither."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal.reading.tables import Table

_SAMPLE = 500  # cells of each part, evenly spaced
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:[a-z]*[yhlert])?\.?"
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](\d{2}|\d{4})"
    rf"|\d{{1,2}}[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d{{1,2}}, \d{{4}})([ T]\d{{1,2}}:.*)?\s*",
    re.IGNORECASE,
)
_REFUSALS = {
    "duration": (
        "holds durations. Turn them into numbers of the unit that you want, as in "
        'column / pd.Timedelta("1 day").'
    ),
    "date": (
        "holds dates or times. Did you mean to use it? If so, turn it into a number first, such as "
        "days since the start. If they are labels, name it in categorical= (--categorical)."
    ),
    "nested": "holds neither numbers nor labels. Convert it.",
}


def is_number(dtype: Any) -> bool:
    return bool(dtype.kind in "iuf")


def as_number(cell: Any) -> float:
    try:
        return np.nan if isinstance(cell, str) and "_" in cell else float(cell)
    except (TypeError, ValueError):
        return np.nan


def find_labelled(table: Table, head: pd.DataFrame, names: Sequence[str]) -> set[str]:
    """Which of these columns hold labels. Text is judged on every part, and not on the first."""
    dtypes = {name: dtype for name, dtype in head.dtypes.items() if not is_number(dtype)}
    others = [name for name in names if name in dtypes]
    labelled = {k for k in others if dtypes[k].kind == "b" or dtypes[k].name == "category"}
    if unsure := [name for name in others if name not in labelled]:
        parts = list(table.map(partial(_survey, unsure)))
        for name, counts in zip(unsure, zip(*parts, strict=True), strict=True):
            labelled |= {name} if _mostly_labels(name, sum(counts, Counter())) else set()
    return labelled


def check_contents(column: "pd.Series[Any]", *, as_labels: bool = False) -> None:
    """Refuse what can never be read. Dates will do as labels."""
    counts = _count(column)
    _mostly_labels(str(column.name), Counter(nested=counts["nested"]) if as_labels else counts)


def _survey(names: list[str], frame: pd.DataFrame, part: int) -> list[Counter[str]]:
    return [_count(frame[name]) for name in names]


def _count(column: "pd.Series[Any]") -> Counter[str]:
    present = column.dropna()
    # A prime step does not fall in with a repeating pattern.
    step = next(
        k for k in (1, 7, 101, 1009, 10007, len(present)) if len(present) <= 4 * k * _SAMPLE
    )
    kinds = Counter(map(_kind, present.iloc[::step].astype(object)))
    return Counter({kind: count * step for kind, count in kinds.items()})


def _kind(cell: Any) -> str:
    if isinstance(cell, bool | np.bool_):
        return "label"
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return "duration"
    if isinstance(cell, datetime.date | datetime.time | np.datetime64 | pd.Period):
        return "date"
    if isinstance(cell, list | tuple | dict | set | np.ndarray | complex):
        return "nested"
    if not np.isnan(as_number(cell)):
        return "number"
    return "date" if isinstance(cell, str) and _DATE.fullmatch(cell) else "label"


def _mostly_labels(name: str, counts: Counter[str]) -> bool:
    for kind, refusal in _REFUSALS.items():
        if counts[kind] > (0 if kind == "nested" else counts.total() / 2):
            raise DataError(f"Column {name!r} {refusal}")
    return 2 * counts["number"] < counts.total()
