"""Finding columns by the names that people give them."""

import unicodedata
from collections.abc import Iterable, Sequence, Set
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, suggestion


def as_names(given: Any, role: str) -> tuple[str, ...]:
    """The column names in a role's argument, each once."""
    if given is None:
        return ()
    names = [given] if _is_name(given) else given
    if not is_names(names):
        raise DataError(
            f"With a table, {role} takes a column name or a list of names. "
            "Add the values to the table as a column, or pass arrays for every role and no table."
        )
    texts = [str(name) for name in names]
    return tuple(sorted(texts) if isinstance(names, set | frozenset) else dict.fromkeys(texts))


def is_names(given: Any) -> bool:
    """Whether this is a list of column names, as opposed to a column of values."""
    if isinstance(given, np.ndarray):
        distinct = given.dtype.kind in "iu" and len(np.unique(given)) == given.size
        return (
            given.ndim == 1 and (distinct or given.dtype.kind in "OU") and is_names(given.tolist())
        )
    return isinstance(given, list | tuple | range | pd.Index | Set) and all(
        _is_name(name) or (isinstance(name, tuple) and is_names(name)) for name in given
    )


def _is_name(given: Any) -> bool:
    return isinstance(given, str | Integral)


def in_index(levels: Sequence[object], frame: Any, wanted: Sequence[str]) -> list[object]:
    """The levels of a frame's index that are wanted, and are not among its columns."""
    absent = set(map(fold, wanted)) - {fold(str(name)) for name in frame.columns}
    return [name for name in levels if name is not None and fold(str(name)) in absent]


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
    if any(frame.index.names) and (levels := in_index(frame.index.names, frame, wanted)):
        index = frame.index.to_frame()[levels]
        rest = [name for name in wanted if fold(name) not in {fold(str(each)) for each in levels}]
        frame = pd.concat([select(frame, rest), index], axis=1)
    places = locate(wanted, list(frame.columns))
    return frame.iloc[:, list(places.values())].set_axis(list(places), axis=1)


def fold(name: str) -> str:
    """A name without the differences that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").split()).casefold()
