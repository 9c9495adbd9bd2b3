"""Overlap within a subgroup v.

    effective rows at a = rows(v) · min(p(a | v), 1 / E[1 / p(a | W, X) | v])

Here p is the chance of a dose within the window of a knot, and rows(v) is how many rows the
regression on the modifiers draws on at v: for labels, those in the cell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Matrix, Points
from proxcausal.features.design import Design
from proxcausal.features.subgroups import Smoother
from proxcausal.passes.matrices import cross_sum, dense, gram_sum, row_dots
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps

_Chances = Callable[[Rows], tuple[Array, Array]]  # K(A − knot) and p(knot | W, X)


@dataclass(frozen=True)
class SubgroupOverlap:
    smoother: Smoother
    near: Array  # e(v) times this is p(knot | v), (features, knots)
    inverse: Array  # and times this, E[1 / p(knot | W, X) | v]
    per_row: Matrix  # eᵀ per_row e = 1 / rows(v)

    def effective_rows(self, points: Points) -> Array:
        """At each knot, for one subgroup."""
        e = dense(self.smoother(points))
        chance = np.minimum(e @ self.near, 1 / np.maximum(e @ self.inverse, 1.0))[0]
        rows: Array = np.maximum(chance, 0.0) / max(row_dots(e @ self.per_row, e)[0], 1e-300)
        return rows


class _Sums(NamedTuple):
    gram: Array
    cross: Array
    rows: Array


def measure_subgroups(
    design: Design, chances: _Chances, design_effect: float
) -> Steps[dict[str, SubgroupOverlap]]:
    data, found = design.data, {}
    slices = {name: each for name, each in design.slices.items() if not name.endswith("a")}
    if not slices:
        return {}
    near = chances(data.pilot)[0]
    targets = near[:, np.linspace(0, near.shape[1] - 1, 4).round().astype(int)]
    smoothers = {
        name: each.tuned(targets).smoother(data.pilot, data.rows) for name, each in slices.items()
    }
    summand = partial(_sums, tuple(smoothers.values()), chances)
    sums = yield from data.sums(summand, "Overlap within subgroups")
    for (name, smoother), totals in zip(smoothers.items(), sums, strict=True):
        inverse = smoother.inverse(totals.gram)
        near, ratio = np.hsplit(inverse @ totals.cross, 2)
        # The design effect already holds the loss from unequal weights.
        clustering = design_effect * data.effective_rows / data.rows
        per_row = inverse @ totals.rows @ inverse * clustering
        found[name] = SubgroupOverlap(smoother, near, ratio, per_row)
    return found


def _sums(smoothers: tuple[Smoother, ...], chances: _Chances, rows: Rows) -> tuple[_Sums, ...]:
    near, chance = chances(rows)
    targets, weight = np.hstack([near, 1 / chance]), rows.weight
    return tuple(
        _Sums(gram_sum(e, weight), cross_sum(targets, e, weight).T, gram_sum(e, weight**2))
        for e in (smoother.shared(rows.points) for smoother in smoothers)
    )
