"""Finding columns by the names that people give them."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from proxcausal._errors import DataError, suggestion

VARIABLE_LABELS = "variable_labels"  # the key in a frame's attrs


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
