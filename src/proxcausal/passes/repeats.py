"""Keys for a table in which many rows are identical.

A row's key comes from its values, so its copies would all fall on one side of every split. They are
told apart by counting them. Since they are identical, it does not matter which is counted first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from proxcausal._types import Keys
from proxcausal.passes.rows import Rows
from proxcausal.reading.tables import FrameTable, Table
from proxcausal.study.hashing import mix

_Maker = Callable[[pd.DataFrame, int], Rows]


@dataclass(frozen=True)
class Repeats:
    earlier: tuple["pd.Series[int]", ...]  # by part: how many copies of a row came before it

    @staticmethod
    def of(table: Table, maker: _Maker) -> "Repeats":
        """One pass, unless the table is in memory."""
        if isinstance(table, FrameTable):
            return Repeats((pd.Series(index=np.empty(0, np.uint64), dtype=np.intp),))
        parts = list(table.map(partial(_counts, maker)))
        counts = pd.concat(parts)
        before = counts.groupby(level=0).cumsum() - counts.to_numpy()
        ends = np.cumsum([len(each) for each in parts])
        pieces = (before.iloc[end - len(each) : end] for each, end in zip(parts, ends, strict=True))
        return Repeats(tuple(each[each.to_numpy() > 0] for each in pieces))

    def keys(self, rows: Rows, part: int, seed: int) -> Keys:
        identity = rows.fingerprint(signed=True)
        number = pd.Series(identity).groupby(identity).cumcount().to_numpy()
        number = number + self.earlier[part].reindex(identity, fill_value=0).to_numpy()
        return mix(rows.fingerprint(signed=False) + number.astype(np.uint64), seed)


def _counts(maker: _Maker, frame: pd.DataFrame, part: int) -> "pd.Series[int]":
    return pd.Series(maker(frame, part).fingerprint(signed=True)).value_counts(sort=False)
