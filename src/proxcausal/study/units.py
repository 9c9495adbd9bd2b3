"""The clusters and strata of a table, counted in a form that its parts can add up."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal._limits import MAX_SEPARATE_CLUSTERS, MAX_STRATA
from proxcausal._types import Indices, Keys
from proxcausal.study.hashing import hash_labels, mix
from proxcausal.study.roles import Roles

_PAIR_SALT = 808


class UnitKeys(NamedTuple):
    """One key a row for each column of clusters, and one for any strata."""

    clusters: tuple[Keys, ...]
    strata: Keys | None

    @staticmethod
    def of(roles: Roles, frame: pd.DataFrame, rows: slice | Indices) -> "UnitKeys":
        """A cluster is known by its stratum too, since surveys number them within strata."""
        clusters = tuple(hash_labels(frame[name].iloc[rows]) for name in roles.cluster)
        if not roles.strata:
            return UnitKeys(clusters, None)
        strata = hash_labels(frame[roles.strata[0]].iloc[rows])
        return UnitKeys(tuple(pair_keys(each, strata) for each in clusters), strata)


def pair_keys(first: Keys, second: Keys) -> Keys:
    return mix(first, _PAIR_SALT) + second


@dataclass(frozen=True)
class UnitCounts:
    """The distinct keys of each column of clusters, and for two columns of their pairs too.

    Each list stops one past `MAX_SEPARATE_CLUSTERS`.
    """

    clusters: tuple[Keys, ...]
    # The rows in each stratum; or with clusters, in each stratum's clusters.
    by_stratum: "pd.Series[int] | None"

    @staticmethod
    def of(keys: UnitKeys) -> "UnitCounts":
        ways, counts = list(keys.clusters), None
        if len(ways) == 2:
            ways.append(np.column_stack(ways))
        if keys.strata is not None:
            counts = pd.DataFrame(dict(enumerate([keys.strata, *ways]))).value_counts(sort=False)
        return UnitCounts(tuple(map(_distinct, ways)), counts)

    def __add__(self, other: "UnitCounts") -> "UnitCounts":
        pairs, counts = zip(self.clusters, other.clusters, strict=True), self.by_stratum
        if counts is not None:
            both = pd.concat([counts, other.by_stratum])
            counts = both.groupby(level=list(range(both.index.nlevels))).sum()
        return UnitCounts(tuple(_distinct(np.concatenate(each)) for each in pairs), counts)

    @property
    def coarser(self) -> int:
        """Which of two columns has fewer clusters. Splits and resampling keep those whole."""
        if len(self.clusters) < 2:
            return 0
        return min((0, 1), key=lambda k: (len(self.clusters[k]), int(self.clusters[k].sum())))

    @property
    def strata(self) -> tuple[Keys, Indices]:
        """Each stratum's key, in order, and how many units it has: clusters, or else rows."""
        assert self.by_stratum is not None
        grouped = self.by_stratum.groupby(level=0)
        sizes = grouped.size() if self.clusters else grouped.sum()
        if len(sizes) > MAX_STRATA:
            raise DataError(
                f"There are {len(sizes):,} strata, and the limit is {MAX_STRATA:,}. Merge them "
                "into fewer. For matched sets, use cluster= (--cluster) instead."
            )
        return sizes.index.to_numpy(np.uint64), np.asarray(sizes, np.intp)


def _distinct(keys: Keys) -> Keys:
    """Of single keys, or of pairs of them."""
    if keys.ndim == 1:
        return np.unique(keys)[: MAX_SEPARATE_CLUSTERS + 1]
    return keys[np.unique(pair_keys(*keys.T), return_index=True)[1][: MAX_SEPARATE_CLUSTERS + 1]]
