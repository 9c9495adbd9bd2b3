"""Dividing the rows between two stages. A cluster is never divided."""

from dataclasses import dataclass, replace

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Mask
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.rows import Rows
from proxcausal.study.hashing import uniform

_SPLIT_SALT = 101
_FEWEST_PER_STAGE = 3


@dataclass(frozen=True)
class Split:
    """Says which rows of any block belong to the first stage."""

    threshold: float = 0.5
    listed: Mask | None = None  # by position in the table, in place of the threshold
    swapped: bool = False

    @staticmethod
    def of(data: Dataset, split: float | tuple[bool, ...]) -> "Split":
        if isinstance(split, tuple):
            if len(split) != data.table_rows:
                raise DataError(
                    f"split has {len(split):,} entries, but the data has {data.table_rows:,} "
                    "rows. Give one a row."
                )
            chosen = Split(listed=np.array(split))
        else:
            draws = np.sort(uniform(data.pilot.cluster, _SPLIT_SALT))
            chosen = Split(threshold=draws[int(split * len(draws))])
        first = chosen.is_first(data.pilot)
        if min(first.sum(), (~first).sum()) < _FEWEST_PER_STAGE:
            raise DataError(
                f"The split leaves {first.sum()} rows for the first stage and {(~first).sum()} "
                f"for the second. Each needs at least {_FEWEST_PER_STAGE}: split more evenly."
            )
        if (
            data.sampling.clusters
            and np.isin(data.pilot.cluster[first], data.pilot.cluster[~first]).any()
        ):
            raise DataError("split divides a cluster. Put each cluster in one stage.")
        return chosen

    def swap(self) -> "Split":
        return replace(self, swapped=not self.swapped)

    def is_first(self, rows: Rows) -> Mask:
        if self.listed is None:
            first = uniform(rows.cluster, _SPLIT_SALT) < self.threshold
        else:
            first = self.listed[rows.position]
        return ~first if self.swapped else first
