"""Roles that come as arrays, not as the names of columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal.data.roles import Roles
from proxcausal.reading.tables import FrameTable, Table


def frame_from_arrays(arrays: Mapping[str, Any]) -> tuple[pd.DataFrame, Roles]:
    """Gather one array a role into a table, row by row in the order given."""
    parts = {role: _as_frame(values, role) for role, values in arrays.items() if values is not None}
    lengths = {role: len(part) for role, part in parts.items()}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{role} has {length:,}" for role, length in lengths.items())
        raise DataError(f"The arrays differ in length: {counts} rows. Give one row a unit in each.")
    indexes = [v.index for v in arrays.values() if isinstance(v, pd.Series | pd.DataFrame)]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and index.isin(indexes[0]).all():
            raise DataError(
                "The pandas inputs have the same index in different orders, so their rows do "
                "not line up. Sort them alike, or put them in one table."
            )
    roles = Roles(**{role: tuple(part.columns) for role, part in parts.items()})
    frame = pd.concat(parts.values(), axis=1)
    return frame.loc[:, ~frame.columns.duplicated()], roles


def _as_frame(values: Any, role: str) -> pd.DataFrame:
    if isinstance(values, str):
        raise DataError(f"{role}={values!r} names a column, but no table was given. Pass it first.")
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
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


def attach(table: Table, roles: Roles, arrays: dict[str, Any]) -> tuple[Table, Roles]:
    """Add roles that came as arrays to a table in memory."""
    if not isinstance(table, FrameTable):
        raise DataError(f"With a table this large, give {' and '.join(arrays)} as a column's name.")
    frame = table.head()
    for role, values in arrays.items():
        if np.shape(values) != (len(frame),):
            raise DataError(
                f"{role} has shape {np.shape(values)}, but the table has {len(frame):,} rows. "
                "Give one value a row, or a column's name."
            )
        labelled = isinstance(values, pd.Series) and frame.index.isin(values.index).all()
        column = values if labelled and values.index.is_unique else np.asarray(values)
        frame = frame.assign(**{f"({role})": column})
    return FrameTable(frame), replace(roles, **{role: (f"({role})",) for role in arrays})
