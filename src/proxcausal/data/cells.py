"""Turning a table's cells into numbers and labels, and saying where that fails."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from proxcausal._errors import DataError, listing
from proxcausal._types import Array, Indices, Keys
from proxcausal.data.hashing import hash_labels
from proxcausal.data.roles import Handling, Roles
from proxcausal.reading.faults import Fault

MISSING_LEVEL = "(missing)"
_YES_NO = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_DATE = (
    r"\s*(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](\d{2}|\d{4})"
    r"|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4})([ T]\d{1,2}:.*)?\s*"
)


@dataclass(frozen=True)
class Cells:
    """The complete rows of one part of a table."""

    numbers: Array
    labels: dict[str, "pd.Series[Any]"]
    weight: Array
    cluster: Keys | None
    kept: Indices
    missing: dict[str, Fault]


@dataclass(frozen=True)
class CellReader:
    """Reads every part of a table by the column kinds that its first part showed."""

    roles: Roles
    handling: Handling
    numeric: tuple[str, ...]
    labelled: tuple[str, ...]

    @staticmethod
    def infer(frame: pd.DataFrame, roles: Roles, handling: Handling) -> "CellReader":
        declared = handling.labels
        if unused := declared - set(roles.variables[1:]):
            raise DataError(
                f"{listing(sorted(unused))} cannot be read as categories: only a treatment, "
                "proxy or covariate column can. Check the name."
            )
        dtypes = frame.dtypes.to_dict()
        labelled = tuple(
            name
            for name in roles.variables[1:]
            if name in declared or (not _is_number(dtypes[name]) and _holds_labels(frame[name]))
        )
        numeric = tuple(name for name in roles.variables if name not in labelled)
        return CellReader(roles, handling, numeric, labelled)

    def read(self, frame: pd.DataFrame) -> Cells:
        numeric = [*self.numeric, *self.roles.weights]
        numbers = _numbers(frame, numeric, self.roles.outcome[0])
        labels = {name: self._labels(frame[name]) for name in self.labelled}
        finite = np.isfinite(numbers)
        gaps = {numeric[i]: ~finite[:, i] for i in np.flatnonzero(~finite.all(axis=0))}
        for name, column in ({name: frame[name] for name in self.roles.cluster} | labels).items():
            if column.hasnans:
                gaps[name] = column.isna().to_numpy()
        weight = numbers[:, -1] if self.roles.weights else np.ones(len(frame))
        if (weight < 0).any():
            name = self.roles.weights[0]
            where = Fault.at(frame[name], weight < 0)
            raise DataError(f"Weights {name!r} are negative in {where}. Use zero or more.")
        kept = np.flatnonzero(np.logical_and.reduce([weight > 0, *(~gap for gap in gaps.values())]))
        rows = slice(None) if len(kept) == len(frame) else kept
        clusters = [hash_labels(frame[name].iloc[rows]) for name in self.roles.cluster]
        return Cells(
            numbers=numbers[rows, : len(self.numeric)],
            labels={name: column.iloc[rows] for name, column in labels.items()},
            weight=weight[rows],
            cluster=clusters[0] if clusters else None,
            kept=kept,
            missing={name: Fault.at(frame[name], gap) for name, gap in gaps.items()},
        )

    def _labels(self, column: "pd.Series[Any]") -> "pd.Series[Any]":
        if column.name in self.handling.missing_as_level:
            return column.astype(object).where(column.notna(), MISSING_LEVEL)
        return column


def _is_number(dtype: Any) -> bool:
    return bool(dtype.kind in "iuf")


def _holds_labels(column: "pd.Series[Any]") -> bool:
    present = column.dropna()
    content = types.infer_dtype(present)
    is_text = content == "string"
    if content.startswith(("date", "time", "period")) or (
        is_text and present.head(200).str.fullmatch(_DATE).mean() > 0.5
    ):
        raise DataError(
            f"Column {column.name!r} holds dates or times. Did you mean to use it? "
            "If so, turn it into a number first, such as days since the start."
        )
    if content in ("boolean", "categorical"):
        return True
    if content == "complex" or not present.head(200).map(np.ndim).eq(0).all():
        raise DataError(f"Column {column.name!r} holds neither numbers nor labels. Convert it.")
    return bool(present.head(10_000).map(_as_number).isna().mean() > 0.5)


def _numbers(frame: pd.DataFrame, names: Sequence[str], outcome: str) -> Array:
    chosen = frame[list(names)]
    for place, dtype in enumerate(chosen.dtypes):
        if not _is_number(dtype) and dtype.kind != "b":
            chosen.isetitem(place, _parse(frame[names[place]], yes_no=names[place] == outcome))
    # One memory layout gives one order of summation, and so the same bits every time.
    return np.ascontiguousarray(chosen.to_numpy(np.float64, na_value=np.nan), dtype=np.float64)


def _as_number(cell: Any) -> float:
    try:
        return np.nan if isinstance(cell, str) and "_" in cell else float(cell)
    except (TypeError, ValueError):
        return np.nan


def _parse(column: "pd.Series[Any]", *, yes_no: bool) -> Array:
    cells = column.astype(object).where(column.notna(), None)
    if yes_no:
        answers = cells.astype(str).str.lower().map(_YES_NO)
        if answers.count() == cells.count():
            return np.array(answers, dtype=np.float64)
    numbers = np.array([_as_number(cell) for cell in cells], dtype=np.float64)
    stray = np.isnan(numbers) & column.notna().to_numpy()
    if stray.any():
        fault = Fault.at(column, stray)
        other = "" if yes_no else ", or declare it with categorical= (--categorical)"
        raise DataError(
            f"Column {column.name!r} should hold numbers, but has "
            f"{listing(dict.fromkeys(fault.examples))} in {fault}. Correct those cells{other}."
        )
    return numbers
