"""Overlap within a subgroup v.

    effective rows at a = rows(v) · min(p(a | v), 1 / E[1 / p(a | W, X) | v])

Here p is the chance of a dose within the window of an anchor, and rows(v) is how many rows the
regression on the modifiers draws on at v: for labels, those in the cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from proxcausal._types import Array, Matrix, Points
from proxcausal.features.design import Design
from proxcausal.features.sandwich import score_covariance, score_sums
from proxcausal.features.subgroups import Smoother
from proxcausal.passes.matrices import cross_sum, dense, gram_sum, row_dots
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps

_Chances = Callable[[Rows], tuple[Array, Array]]  # K(A − anchor) and p(anchor | W, X)


@dataclass(frozen=True)
class SubgroupOverlap:
    smoother: Smoother
    near: Array  # e(v) times this is p(anchor | v), (features, anchors)
    inverse: Array  # and times this, E[1 / p(anchor | W, X) | v]
    per_row: Matrix  # eᵀ per_row e = 1 / rows(v)
    per_unit: Matrix  # the same for rows or clusters, times their number among everyone

    def effective_rows(self, points: Points) -> Array:
        """At each anchor, for one subgroup."""
        e = dense(self.smoother(points))
        chance = np.minimum(e @ self.near, 1 / np.maximum(e @ self.inverse, 1.0))[0]
        rows: Array = np.maximum(chance, 0.0) / max(row_dots(e @ self.per_row, e)[0], 1e-300)
        return rows

    def unit_share(self, points: Points) -> Array:
        """The share of everyone's rows or clusters that each subgroup's mean draws on."""
        e = dense(self.smoother(points))
        share: Array = 1 / np.maximum(row_dots(e @ self.per_unit, e), 1.0)
        return share


class _Sums(NamedTuple):
    gram: Array
    cross: Array
    rows: Array
    units: Array


def measure_subgroups(
    design: Design, chances: _Chances, design_effect: float
) -> Steps[dict[str, SubgroupOverlap]]:
    data, found = design.data, {}
    slices = {name: each for name, each in design.slices.items() if not name.endswith("a")}
    if not slices:
        return {}
    near = chances(data.pilot)[0]
    targets = near[:, np.linspace(0, near.shape[1] - 1, 4).round().astype(int)]
    smoothers = {name: each.smoother(targets) for name, each in slices.items()}
    summand = partial(_sums, tuple(smoothers.values()), chances, data.groups)
    everyone, sums = yield from data.sums(summand, "Overlap within subgroups")
    units = data.rows**2 / score_covariance(everyone, data.groups).item()
    for (name, smoother), totals in zip(smoothers.items(), sums, strict=True):
        inverse = smoother.inverse(totals.gram)
        near, ratio = np.hsplit(inverse @ totals.cross, 2)
        # The design effect already holds the loss from unequal weights.
        clustering = design_effect * data.effective_rows / data.rows
        per_row = inverse @ totals.rows @ inverse * clustering
        per_unit = inverse @ _unit_covariance(totals.units, data.groups) @ inverse * units
        found[name] = SubgroupOverlap(smoother, near, ratio, per_row, per_unit)
    return found


def _unit_covariance(sums: Matrix, groups: int) -> Matrix:
    if isinstance(sums, np.ndarray) or not groups:
        return score_covariance(sums, groups)
    # Each of many cells is asked about alone, and clusters may link them all.
    return sparse.diags_array((sums * sums).sum(axis=0) * groups / (groups - 1), format="csr")


def _sums(
    smoothers: tuple[Smoother, ...], chances: _Chances, groups: int, rows: Rows
) -> tuple[Array, tuple[_Sums, ...]]:
    near, chance = chances(rows)
    targets, weight = np.hstack([near, 1 / chance]), rows.weight
    sums = (
        _Sums(
            gram_sum(e, weight),
            cross_sum(targets, e, weight).T,
            score_sums(e, rows, 0),
            score_sums(e, rows, groups),
        )
        for e in (smoother.shared(rows.points) for smoother in smoothers)
    )
    return score_sums(np.ones((len(rows), 1)), rows, groups), tuple(sums)
