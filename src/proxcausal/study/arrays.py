"""Roles that come as arrays, not as the names of columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal.reading.faults import LINE
from proxcausal.reading.tables import FrameTable, Table, as_pandas
from proxcausal.study.roles import Roles


def frame_from_arrays(arrays: Mapping[str, Any]) -> tuple[pd.DataFrame, Roles]:
    """Gather one array a role into a table, row by row in the order given."""
    parts = {role: _as_frame(values, role) for role, values in arrays.items() if values is not None}
    lengths = {role: len(part) for role, part in parts.items()}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{role} has {length:,}" for role, length in lengths.items())
        raise DataError(f"The arrays differ in length: {counts} rows. Give one row a unit in each.")
    indexes = {k: v.index for k, v in arrays.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first, index = next(
        iter(indexes.items()), ("", pd.RangeIndex(max(lengths.values(), default=0)))
    )
    for role, other in indexes.items():
        if not other.equals(index):
            raise _misaligned(role, first, other, index)
    columns: dict[str, pd.Series[Any]] = {}
    names: dict[str, list[str]] = {role: [] for role in parts}
    for role, part in parts.items():
        for label, column in part.items():
            # A Series keeps the name of the one that it was computed from.
            name = str(label)
            while not column.equals(columns.setdefault(name, column)):
                name += f" ({role})"
            names[role].append(name)
    roles = Roles(**{role: tuple(columns) for role, columns in names.items()})
    return pd.DataFrame(columns).set_axis(index), roles


def _misaligned(role: str, other: str, given: "pd.Index[Any]", index: "pd.Index[Any]") -> DataError:
    how = "the same index in different orders" if given.isin(index).all() else "different indexes"
    return DataError(
        f"{role} and {other} have {how}, so their rows do not line up. Put them in one table; or "
        "to pair the rows by position, pass .to_numpy()."
    )


def _as_frame(values: Any, role: str) -> pd.DataFrame:
    if isinstance(values, str):
        raise DataError(f"{role}={values!r} names a column, but no table was given. Pass it first.")
    values = as_pandas(values)
    if not isinstance(values, pd.Series | pd.DataFrame | pd.Categorical):
        try:
            dimensions = np.ndim(values)
        except ValueError:
            dimensions = -1
        if dimensions not in (1, 2):
            raise DataError(f"{role} must be a vector or a matrix, with one row a unit.")
    frame = pd.DataFrame(values).reset_index(drop=True)
    if all(isinstance(name, str) and name for name in frame.columns) and frame.columns.is_unique:
        return frame
    width = frame.shape[1]
    return frame.set_axis([role] if width == 1 else [f"{role}_{i}" for i in range(width)], axis=1)


def _aligned(values: "pd.Series[Any]", index: "pd.Index[Any]", role: str) -> "pd.Series[Any]":
    if values.index.equals(index):
        return values
    if index.name == LINE and values.index.equals(pd.RangeIndex(len(index))):
        return values  # The index is read_table's, and none that the user made.
    if values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise _misaligned(role, "the table", values.index, index)


def attach(
    table: Table, roles: Roles, arrays: dict[str, Any], *, indexed: bool
) -> tuple[Table, Roles]:
    """Add roles that came as arrays to a table in memory: by index, if the user's table has one."""
    if not isinstance(table, FrameTable):
        raise DataError(f"With a Dask frame, give {' and '.join(arrays)} as a column's name.")
    frame = table.head()
    for role, values in arrays.items():
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and indexed:
            values = _aligned(values, frame.index, role)
        if np.shape(values) != (len(frame),):
            raise DataError(
                f"{role} has shape {np.shape(values)}, but the table has {len(frame):,} rows. "
                "Give one value a row, or a column's name."
            )
        frame = frame.assign(**{f"({role})": _as_frame(values, role).iloc[:, 0].array})
    return FrameTable(frame), replace(roles, **{role: (f"({role})",) for role in arrays})
