"""From a row's position back to what its owner calls it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from proxcausal._labels import plain_label
from proxcausal._text import printable
from proxcausal.reading.faults import row_name
from proxcausal.reading.tables import FrameTable, Table


@dataclass(frozen=True)
class RowNames:
    table: Table
    starts: tuple[int, ...]  # the position of each part's first row
    cluster: tuple[str, ...]  # the column of clusters, and then that of any strata

    @staticmethod
    def of(table: Table, starts: tuple[int, ...], cluster: tuple[str, ...]) -> "RowNames":
        if isinstance(table, FrameTable):  # The user may change the frame after the fit.
            table = FrameTable(table.head()[list(cluster)].copy())
        return RowNames(table, starts, cluster)

    def index(self) -> "pd.Index[Any]":
        """The whole table's."""
        first, *rest = self.table.map(_index)
        return first.append(rest) if rest else first

    def __call__(self, positions: Sequence[int]) -> dict[int, tuple[str, str]]:
        """Each row's name, and that of its cluster, which is the row's own if there are none."""
        parts = self.table.map(partial(_names, self.starts, self.cluster, positions))
        return {position: names for part in parts for position, names in part.items()}


def _index(frame: pd.DataFrame, part: int) -> "pd.Index[Any]":
    return frame.index


def _names(
    starts: tuple[int, ...],
    cluster: tuple[str, ...],
    positions: Sequence[int],
    frame: pd.DataFrame,
    part: int,
) -> dict[int, tuple[str, str]]:
    found = {}
    for position in positions:
        if 0 <= (place := position - starts[part]) < len(frame):
            row = f"row {printable(row_name(frame.index, place))}"
            labels = [repr(plain_label(frame[name].iloc[place])) for name in cluster]
            found[position] = row, f"cluster {' of stratum '.join(labels)}" if labels else row
    return found
