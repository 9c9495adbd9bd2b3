"""Sampling designs: from the rows' scores sᵢ to the covariance of their weighted total.

With independent rows that is Σ wᵢ² sᵢsᵢᵀ (White 1980). Every other design divides the rows into
groups, in one way or several, and takes each group's total S_g = Σ wᵢsᵢ:

    clusters   G / (G − 1) Σ S_g S_gᵀ                                  Liang and Zeger 1986
    two ways   that by each way, less that by their pairs              Cameron et al. 2011
    strata     Σ_h n_h / (n_h − 1) Σ_{g in h} (S_g − S̄_h)(S_g − S̄_h)ᵀ   Binder 1983

For two ways, G is the smaller count throughout. A stratum of one unit is centred on the overall
mean, which is zero, in place of its own.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy import sparse

from proxcausal._limits import MAX_SEPARATE_CLUSTERS
from proxcausal._types import Array, Indices, Keys, Matrix
from proxcausal.passes.matrices import gram_sum, square_root
from proxcausal.passes.precision import SINGLE
from proxcausal.passes.rows import Rows
from proxcausal.study.hashing import mix
from proxcausal.study.units import UnitCounts, pair_keys

# Clusters that are too many are merged at random into this many groups, which stay independent.
MERGED_GROUPS = 4096


@dataclass(frozen=True)
class Grouping:
    """Numbers the groups into which a key divides the rows."""

    size: int
    keys: Keys = field(default_factory=lambda: np.empty(0, np.uint64))  # in order; none if merged

    @staticmethod
    def of(keys: Keys) -> "Grouping":
        fits = len(keys) <= MAX_SEPARATE_CLUSTERS
        return Grouping(len(keys), np.sort(keys)) if fits else Grouping(MERGED_GROUPS)

    def __call__(self, keys: Keys) -> Indices:
        if len(self.keys):
            return np.searchsorted(self.keys, keys)
        return (keys % np.uint64(self.size)).astype(np.intp)

    @property
    def merged(self) -> "Grouping":
        return self if self.size <= MERGED_GROUPS else Grouping(MERGED_GROUPS)


@dataclass(frozen=True)
class SamplingDesign:
    """Independent rows. The other designs say how they differ."""

    independent: ClassVar[bool] = True

    @property
    def clusters(self) -> int:
        """How many there are, or 0."""
        return 0

    @property
    def freedom(self) -> int:
        """The degrees of freedom of a variance, or 0 if only the rows limit them."""
        return 0

    @property
    def merged(self) -> "SamplingDesign":
        """With few enough groups to hold a total of hundreds of scores for each."""
        return self

    def cluster_numbers(self, rows: Rows) -> list[tuple[Indices, int]]:
        """For each way of clustering: each row's cluster, and how many there are."""
        return []

    def sums(self, scores: Matrix, rows: Rows) -> Array:
        """One block's share, from scores of shape (rows, k). The blocks' shares add up."""
        return gram_sum(scores, rows.weight**2)

    def covariance(self, sums: Array) -> Array:
        """(k, k), from the total of `sums`."""
        return positive(self.signed_covariance(sums), self.conservative(sums))

    def signed_covariance(self, sums: Array) -> Array:
        """As the formula gives it, even if a variance is negative."""
        return sums

    def conservative(self, sums: Array) -> Array | None:
        """A covariance to fall back on, if the formula may give a negative variance."""
        return None

    def root(self, sums: Array) -> Array:
        """R, with RᵀR the covariance; or the nearest to it that has no negative variance."""
        return square_root(sums)


INDEPENDENT = SamplingDesign()


@dataclass(frozen=True)
class _Grouped(SamplingDesign):
    """The covariance is Σ_g c_g S_g S_gᵀ, over the groups of every way. Some c_g are negative."""

    independent: ClassVar[bool] = False

    def _factors(self) -> Array:
        raise NotImplementedError

    def signed_covariance(self, sums: Array) -> Array:
        return (sums.T * self._factors()) @ sums

    def conservative(self, sums: Array) -> Array | None:
        factors = self._factors()
        return None if factors.min() >= 0 else (sums.T * np.maximum(factors, 0.0)) @ sums

    def root(self, sums: Array) -> Array:
        if (factors := self._factors()).min() >= 0 and len(sums) <= sums.shape[1]:
            return np.asarray(sums * np.sqrt(factors)[:, None])
        values, vectors = np.linalg.eigh(self.covariance(sums))
        kept = values > 1e-14 * values[-1]
        return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T)


@dataclass(frozen=True)
class Clustered(_Grouped):
    groups: Grouping

    @property
    def clusters(self) -> int:
        return self.groups.size

    @property
    def freedom(self) -> int:
        return self.clusters - 1

    @property
    def merged(self) -> "Clustered":
        return replace(self, groups=self.groups.merged)

    def cluster_numbers(self, rows: Rows) -> list[tuple[Indices, int]]:
        return [(self.groups(rows.cluster), self.groups.size)]

    def sums(self, scores: Matrix, rows: Rows) -> Array:
        return group_totals(scores, self.cluster_numbers(rows), rows.weight)

    def _factors(self) -> Array:
        return np.full(self.clusters, self.clusters / self.freedom)


@dataclass(frozen=True)
class TwoWay(Clustered):
    """``groups`` is the way that has fewer clusters."""

    others: Grouping
    pairs: Grouping

    @property
    def merged(self) -> "TwoWay":
        return TwoWay(self.groups.merged, self.others.merged, self.pairs.merged)

    def cluster_numbers(self, rows: Rows) -> list[tuple[Indices, int]]:
        return [*super().cluster_numbers(rows), (self.others(rows.secondary), self.others.size)]

    def sums(self, scores: Matrix, rows: Rows) -> Array:
        pairs = self.pairs(pair_keys(rows.cluster, rows.secondary)), self.pairs.size
        return group_totals(scores, [*self.cluster_numbers(rows), pairs], rows.weight)

    def _factors(self) -> Array:
        signs = np.repeat([1.0, -1.0], [self.groups.size + self.others.size, self.pairs.size])
        return np.asarray(signs * self.clusters / self.freedom)


@dataclass(frozen=True)
class Stratified(_Grouped):
    """Each total is scaled by √(n_h / (n_h − 1)). Centring then takes off S_h S_hᵀ / n_h."""

    strata: Grouping
    sizes: Indices  # n_h
    units: Grouping
    clustered: bool  # If not, each row is a unit.
    by_position: bool  # whether such rows are few enough to be kept apart

    @property
    def clusters(self) -> int:
        return int(self.sizes.sum()) * self.clustered

    @property
    def freedom(self) -> int:
        return int(self.sizes.sum()) - len(self.sizes)

    @property
    def merged(self) -> "Stratified":
        units = self.units.merged
        return replace(self, units=units, by_position=self.by_position and units is self.units)

    def cluster_numbers(self, rows: Rows) -> list[tuple[Indices, int]]:
        return [(self.units(rows.cluster), self.units.size)] if self.clustered else []

    def sums(self, scores: Matrix, rows: Rows) -> Array:
        stratum = self.strata(rows.secondary)
        unit = rows.position if self.by_position else self.units(rows.cluster)
        weight = rows.weight * np.sqrt(self.sizes / np.maximum(self.sizes - 1, 1))[stratum]
        return group_totals(scores, [(unit, self.units.size), (stratum, self.strata.size)], weight)

    def _factors(self) -> Array:
        return np.append(np.ones(self.units.size), -1.0 * (self.sizes > 1) / self.sizes)


def design_of(counts: UnitCounts, table_rows: int, seed: int) -> SamplingDesign:
    """With the keys as `RowMaker` gives them to the rows."""
    ways, first = counts.clusters, counts.coarser
    groups = Grouping.of(mix(ways[first], seed)) if ways else None
    if counts.by_stratum is not None:
        (keys, sizes), few = counts.strata, table_rows <= MAX_SEPARATE_CLUSTERS
        units = groups or Grouping(table_rows if few else MERGED_GROUPS)
        return Stratified(Grouping.of(keys), sizes, units, bool(ways), few and not ways)
    if groups is None:
        return INDEPENDENT
    if len(ways) == 1:
        return Clustered(groups)
    pairs = pair_keys(mix(ways[2][:, first], seed), ways[2][:, 1 - first])
    return TwoWay(groups, Grouping.of(ways[1 - first]), Grouping.of(pairs))


def group_totals(values: Matrix, ways: list[tuple[Indices, int]], weight: Array) -> Array:
    """Σ weight × values within each group of each way, of shape (all the groups, k)."""
    starts = np.cumsum([0, *(size for _, size in ways)])
    groups = np.column_stack([way[0] + start for way, start in zip(ways, starts, strict=False)])
    weight = weight.astype(np.result_type(values.dtype, SINGLE)).repeat(len(ways))
    ends = np.arange(0, groups.size + 1, len(ways))
    members = sparse.csc_array((weight, groups.ravel(), ends), (starts[-1], len(groups)))
    totals: Array = (members @ values).astype(np.float64)
    return totals


def positive(covariance: Array, conservative: Array | None) -> Array:
    """A variance that came out at zero or less gives way to the conservative one."""
    if conservative is None or not (failed := np.diag(covariance) <= 0).any():
        return covariance
    return np.where(failed | failed[:, None], conservative * np.outer(failed, failed), covariance)
