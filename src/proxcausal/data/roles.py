"""Which column plays which part."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, listing, suggestion
from proxcausal.data.limits import MAX_COLUMNS

# The letter under which each role's encoded values travel.
LETTERS = {"treatment": "a", "treatment_proxy": "z", "outcome_proxy": "w", "covariates": "x"}
_ONE_COLUMN = ("outcome", "weights", "cluster")


@dataclass(frozen=True)
class Roles:
    """Column names by role."""

    treatment: tuple[str, ...] = ()
    outcome: tuple[str, ...] = ()
    treatment_proxy: tuple[str, ...] = ()
    outcome_proxy: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for role in ("treatment", "outcome"):
            if not getattr(self, role):
                raise DataError(f"No {role} was given. Name its column with {role}=.")
        for role in _ONE_COLUMN:
            if len(names := getattr(self, role)) > 1:
                raise DataError(f"{role} takes one column, not {listing(names)}. Choose one.")
        if len(self.variables) > MAX_COLUMNS:
            raise DataError(
                f"The roles hold {len(self.variables):,} columns, and the limit is "
                f"{MAX_COLUMNS:,}. Use fewer columns."
            )
        taken: dict[str, str] = {}
        for role in ("outcome", *LETTERS):
            for name in getattr(self, role):
                if taken.setdefault(name, role) != role:
                    raise DataError(
                        f"Column {name!r} is given as both {taken[name]} and {role}. "
                        "Give each column one role."
                    )

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the model itself."""
        proxies = self.treatment_proxy + self.outcome_proxy
        return self.outcome + self.treatment + proxies + self.covariates

    @property
    def columns(self) -> list[str]:
        """Every column that must be read."""
        return list(dict.fromkeys(self.variables + self.weights + self.cluster))


@dataclass(frozen=True)
class Handling:
    """What the user said about missing values and categories."""

    drop_missing: bool = False
    categorical: frozenset[str] = field(default_factory=frozenset)
    missing_as_level: frozenset[str] = field(default_factory=frozenset)

    @property
    def labels(self) -> frozenset[str]:
        """The columns that are labels whatever they hold."""
        return self.categorical | self.missing_as_level

    def __str__(self) -> str:
        lists = {"categorical": self.categorical, "missing_as_level": self.missing_as_level}
        stated = [f"{option}={sorted(names)}" for option, names in lists.items() if names]
        return ", ".join(["missing='drop'"] * self.drop_missing + stated)


def as_names(given: Any, role: str) -> tuple[str, ...]:
    """The column names in a role's argument, each once."""
    if given is None:
        return ()
    names = [given] if isinstance(given, str | int) else given
    if not is_names(names):
        raise DataError(
            f"With a table, {role} takes a column name or a list of names. "
            "Add the values to the table as a column, or pass arrays for every role and no table."
        )
    return tuple(dict.fromkeys(str(name) for name in names))


def is_names(given: Any) -> bool:
    """Whether this is a list of column names, as opposed to a column of values."""
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "OU" and is_names(given.tolist())
    return isinstance(given, list | tuple | range | pd.Index) and all(
        isinstance(name, str | int) for name in given
    )


def locate(wanted: Iterable[str], header: Sequence[object]) -> dict[str, int]:
    """Each wanted column's place in a header. Spaces and case count only to break a tie."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for place, name in enumerate(header):
        exact.setdefault(str(name), []).append(place)
        loose.setdefault(fold(str(name)), []).append(place)
    owners: dict[int, str] = {}
    for name in wanted:
        places = exact.get(name) or loose.get(fold(name))
        if not places:
            raise DataError(f"There is no column {name!r}. {suggestion(name, header)}")
        if len(places) > 1:
            raise DataError(f"{len(places)} columns are named {name!r}. Rename all but one.")
        if owners.setdefault(places[0], name) != name:
            raise DataError(
                f"{owners[places[0]]!r} and {name!r} are the same column. Give it one role."
            )
    return {name: place for place, name in owners.items()}


def select(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """The wanted columns, under the names they were asked for."""
    places = locate(wanted, list(frame.columns))
    return frame.iloc[:, list(places.values())].set_axis(list(places), axis=1)


def fold(name: str) -> str:
    """A name without the differences that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").split()).casefold()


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
