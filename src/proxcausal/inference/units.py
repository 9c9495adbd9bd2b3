"""The effective sample size: how few rows or clusters an estimate really rests on.

An estimate is close to Σᵢ wᵢαᵢYᵢ. Were the errors independent and equal, row or cluster g would
give it the variance v_g = σ² Σ_{i in g} (wᵢαᵢ)². With V the estimate's whole variance,

    κ = Σ_g (v_g / V)²

and 1 / κ is its effective number of units (compare Carter, Schnepel and Steigerwald 2017). When G
units share V equally, that is G. Their fitted residuals then show only (G − 1) / G of V, on G − 1
degrees of freedom; `answers/intervals.py` allows for both.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from proxcausal._types import Array
from proxcausal.features.nystrom import Features
from proxcausal.features.ridge import ridge_solve
from proxcausal.features.subgroups import interpolation_weights
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import by_row, gram_sum
from proxcausal.passes.rows import Rows
from proxcausal.passes.sampling import SamplingDesign, group_totals
from proxcausal.passes.steps import Steps

FEWEST_UNITS = 2.0  # With fewer, nothing shows how much such a unit varies.
# Close together in the tails, where the rows thin out.
_LOWER_SHARES = np.array([0, 0.005, 0.025, 0.05, 0.1, 0.175, 0.25, 0.375])
_SHARES = np.concatenate([_LOWER_SHARES, [0.5], 1 - _LOWER_SHARES[::-1]])
_VECTOR_DOSES = 10


class UnitSums(NamedTuple):
    """One column an estimate, in units of σ²."""

    total: Array  # Σ v
    squares: Array | None  # Σ v², if the units are rows
    by_cluster: tuple[Array, ...]  # v, for each way of clustering

    @staticmethod
    def of(alpha: Array, rows: Rows, sampling: SamplingDesign, counts: Array) -> "UnitSums":
        """Each row stands for so many, its ``counts``."""
        v, ways = np.square(by_row(alpha, rows.weight), dtype=float), sampling.cluster_numbers(rows)
        by_cluster = tuple(group_totals(v, [way], counts) for way in ways)
        total = counts @ v
        return UnitSums(total, None if ways else counts @ np.square(v, out=v), by_cluster)

    def kappa(self, others: Array, most: Array | float) -> Array:
        """``others`` is the variance that no residual estimates. There are at ``most`` so many."""
        total = np.maximum(self.total, 1e-100)
        ways = [np.square(each).sum(axis=0) for each in self.by_cluster]
        squares = np.max(ways, axis=0) if self.squares is None else self.squares
        # A wide prior must not hide that all the evidence is one unit's.
        lone = squares / total**2 > 1 / FEWEST_UNITS
        kappa = squares / np.where(lone, total, total + np.maximum(others, 0.0)) ** 2
        return np.asarray(np.clip(kappa, 1 / most, 1.0))


def of_comparisons(kappa: Array, first: Array, second: Array) -> Array:
    """A lone unit leaves no residual, so it spoils every comparison with its dose's mean."""
    worse = np.maximum(first, second)
    return np.maximum(kappa, np.where(worse > 1 / FEWEST_UNITS, worse, 0.0))


def spanning_doses(data: Dataset) -> Array:
    """Every level of a treatment that has few, or else doses that span it."""
    if data.few_doses:
        return data.distinct_doses
    if data.schema["a"].width > 1:
        return data.distinct_doses[:_VECTOR_DOSES]
    doses = np.vstack([data.pilot.points["a"], data.distinct_doses[[0, -1]]])
    return np.unique(np.quantile(doses, _SHARES, method="nearest"))[:, None]


@dataclass(frozen=True)
class UnitTable:
    """κ at a few doses, for a method that has no α of its own."""

    doses: Array
    of_means: Array  # (doses,)
    of_effects: Array  # (doses, doses)

    @staticmethod
    def of_regression(data: Dataset, dose: Features) -> Steps["UnitTable"]:
        """That of a ridge regression on the dose alone."""
        doses, sampling = spanning_doses(data), data.sampling.merged
        gram = yield from data.sums(partial(_dose_gram, dose), "Effective units, pass 1 of 2")
        means = ridge_solve(gram, dose({"a": doses}).T, 1.0)
        i, j = np.tril_indices(len(doses))
        alpha = dose.then(means[:, i] - (i != j) * means[:, j])
        sums = yield from data.sums(partial(_sums, alpha, sampling), "Effective units, pass 2 of 2")
        table = np.empty((len(doses),) * 2)
        most = min(data.effective_rows, sampling.clusters or np.inf)
        table[i, j] = table[j, i] = sums.kappa(np.zeros(1), most)
        of_means = np.diag(table).copy()
        table = of_comparisons(table, of_means, of_means[:, None])
        # Two doses near one of these are compared much as that one and its nearest are.
        distances = cdist(doses, doses) + np.diag(np.full(len(doses), np.inf))
        np.fill_diagonal(table, table[np.arange(len(doses)), distances.argmin(axis=1)])
        return UnitTable(doses, of_means, table)

    def __call__(self, doses: Array, reference: Array | None) -> Array:
        near = partial(interpolation_weights, self.doses)
        kappa = self.of_means if reference is None else self.of_effects @ near(reference)[0]
        units: Array = 1 / (near(doses) @ kappa)
        return units


def _dose_gram(dose: Features, rows: Rows) -> Array:
    return gram_sum(dose(rows.points), rows.weight)


def _sums(alpha: Features, sampling: SamplingDesign, rows: Rows) -> UnitSums:
    return UnitSums.of(alpha(rows.points), rows, sampling, np.ones(len(rows)))
