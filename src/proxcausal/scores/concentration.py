"""How few rows or clusters an estimate really rests on.

An estimate is close to Σᵢ wᵢaᵢYᵢ. Were the errors independent and equal, row or cluster g would
give it the variance v_g = σ² Σ_{i in g} (wᵢaᵢ)². With V the estimate's whole variance,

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
from proxcausal.features.sandwich import group_totals
from proxcausal.features.subgroups import anchor_weights
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import by_row, gram_sum, over_rows
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps

FEWEST_UNITS = 2.0  # With fewer, nothing shows how much such a unit varies.

# Close together in the tails, where the rows thin out.
_LOWER_SHARES = np.array([0, 0.005, 0.025, 0.05, 0.1, 0.175, 0.25, 0.375])
_ANCHOR_SHARES = np.concatenate([_LOWER_SHARES, [0.5], 1 - _LOWER_SHARES[::-1]])
_VECTOR_ANCHORS, _FEW_ANCHORS = 10, 7


def anchor_doses(data: Dataset) -> Array:
    """Every level of a treatment that has few, or else doses that span it."""
    if data.few_doses:
        return data.distinct_doses
    if data.schema["a"].width > 1:
        return data.distinct_doses[:_VECTOR_ANCHORS]
    doses = np.vstack([data.pilot.points["a"], data.distinct_doses[[0, -1]]])
    return np.unique(np.quantile(doses, _ANCHOR_SHARES, method="nearest"))[:, None]


def few_anchors(data: Dataset) -> Array:
    """Fewer of a graded treatment's, for tables that many outcomes share."""
    anchors = anchor_doses(data)
    if data.few_doses or len(anchors) <= _FEW_ANCHORS:
        return anchors
    return anchors.take(np.linspace(1, len(anchors) - 2, _FEW_ANCHORS).round().astype(int), axis=0)


class ShareSums(NamedTuple):
    """One column for each pair of anchors i ≥ j: their difference, or for i = j the mean at i."""

    variances: Array  # v / σ²: (groups, pairs), or without clusters their total, (1, pairs)
    squares: Array | None  # without clusters, Σ (v / σ²)²

    @staticmethod
    def of(influence: Array, rows: Rows, groups: int) -> "ShareSums":
        """From the aᵢ of the mean at each anchor, of shape (rows, anchors)."""
        i, j = np.tril_indices(influence.shape[1])
        weighted = by_row(influence, rows.weight)
        if groups:
            v = np.square(weighted[:, i] - (i != j) * weighted[:, j])
            return ShareSums(group_totals(v, rows, groups, np.ones(len(rows))), None)
        second, fourth = _powers_of_differences(weighted)
        squares = np.square(weighted)
        np.fill_diagonal(second, squares.sum(axis=0))
        np.fill_diagonal(fourth, np.einsum("ij,ij->j", squares, squares))
        return ShareSums(second[None, i, j], fourth[i, j])


def _powers_of_differences(values: Array) -> tuple[Array, Array]:
    """Σ (x − y)² and Σ (x − y)⁴ for each pair of columns, expanded so that BLAS does the work."""
    x = values - values[:, [values.shape[1] // 2]]  # What the columns share would only cancel.
    squares = np.square(x)
    xy, x2y2, x3y = over_rows(x, x), over_rows(squares, squares), over_rows(squares * x, x)
    x2, x4 = np.diag(xy), np.diag(x2y2)
    # Where rounding is all that is left, the sum is taken as zero.
    fourth = (x4 + x4[:, None]) * (1 - 1e-13) + 6 * x2y2 - 4 * (x3y + x3y.T)
    return np.maximum(x2 + x2[:, None] - 2 * xy, 0.0), np.maximum(fourth, 0.0)


@dataclass(frozen=True)
class Concentration:
    """κ at anchor doses, for everyone and for a few arms. Other populations borrow from those."""

    anchors: Array  # (anchors, columns)
    of_means: Array  # (anchors,)
    of_effects: Array  # (anchors, anchors)
    arms: tuple["Concentration", ...] = ()  # among those who received each anchor

    @staticmethod
    def of(data: Dataset, anchors: Array, sums: ShareSums, rest: Array) -> "Concentration":
        """``rest``, (anchors, anchors), is the covariance that no residual estimates, over σ²."""
        i, j = np.tril_indices(len(anchors))
        sampling = np.maximum(sums.variances.sum(axis=0), 1e-100)
        others = np.maximum(rest[i, i] + (i != j) * (rest[j, j] - 2 * rest[i, j]), 0.0)
        squares = np.square(sums.variances).sum(axis=0) if sums.squares is None else sums.squares
        # A wide prior must not hide that all the evidence is one unit's.
        lone = squares / sampling**2 > 1 / FEWEST_UNITS
        kappa = squares / np.where(lone, sampling, sampling + others) ** 2
        # No estimate has more units than the population itself has.
        kappa = np.maximum(kappa, 1 / min(data.effective_rows, data.groups or np.inf))
        table = np.empty((len(anchors),) * 2)
        table[i, j] = table[j, i] = np.minimum(kappa, 1.0)
        of_means = np.diag(table).copy()
        # A lone unit leaves no residual, so it spoils every comparison with its dose.
        spoilt = np.where(of_means > 1 / FEWEST_UNITS, of_means, 0.0)
        table = np.maximum(table, np.maximum.outer(spoilt, spoilt))
        # Two doses near one anchor are compared much as that anchor and its nearest one are.
        distances = cdist(anchors, anchors) + np.diag(np.full(len(anchors), np.inf))
        np.fill_diagonal(table, table[np.arange(len(anchors)), distances.argmin(axis=1)])
        return Concentration(anchors, of_means, table)

    @staticmethod
    def of_regression(data: Dataset, dose: Features) -> Steps["Concentration"]:
        """For a method with no aᵢ of its own: those of a ridge regression on the dose alone."""
        anchors = anchor_doses(data)
        gram = yield from data.sums(partial(_dose_gram, dose), "Effective units, pass 1 of 2")
        influence = dose.then(ridge_solve(gram, dose({"a": anchors}).T, 1.0))
        summand = partial(_shares, influence, data.groups)
        sums = yield from data.sums(summand, "Effective units, pass 2 of 2")
        return Concentration.of(data, anchors, sums, np.zeros((len(anchors),) * 2))

    def given(self, dose: Array | None) -> "Concentration":
        if dose is None or not self.arms:
            return self
        return self.arms[anchor_weights(self.anchors, dose).argmax()]

    def units(self, doses: Array, reference: Array | None = None) -> Array:
        """1 / κ for the mean at each dose, or for its difference from the one ``reference``."""
        near = partial(anchor_weights, self.anchors)
        kappa = self.of_means if reference is None else self.of_effects @ near(reference)[0]
        units: Array = 1 / (near(doses) @ kappa)
        return units


def _dose_gram(dose: Features, rows: Rows) -> Array:
    return gram_sum(dose(rows.points), rows.weight)


def _shares(influence: Features, groups: int, rows: Rows) -> ShareSums:
    return ShareSums.of(influence(rows.points), rows, groups)
