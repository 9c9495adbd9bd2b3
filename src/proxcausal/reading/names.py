"""Finding columns by the names that people give them."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, suggestion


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
