"""Terms for covariates that are not smooth: skewed amounts, codes, thresholds and rules.

A *rule* is the indicator of up to three conditions, such as "x₁ > 0 and x₂ ≤ 3". Every node of some
shallow boosted trees is a candidate (Friedman and Popescu 2008). As in double selection (Belloni,
Chernozhukov and Hansen 2014), one is kept if it predicts the treatment, the outcome or the outcome
proxy, since leaving out one that predicts two of them would confound those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from proxcausal._types import Array, Mask, Points
from proxcausal.features.algebra import Beside, FeatureMap, Interpolated, Standardised
from proxcausal.features.cross_products import whitener
from proxcausal.features.recoding import SKEWED_BELOW, NormalScores
from proxcausal.features.trees import Rule, Trees, has_trees
from proxcausal.passes.matrices import with_constant
from proxcausal.passes.precision import like
from proxcausal.passes.rows import Rows
from proxcausal.passes.threads import blas_on_all_threads

_LEAST_CHI_SQUARE = 14.0  # Chance alone gives that about once in 5,000 candidates.
_PER_CONDITION = 9.0  # more for each condition after the first, since longer rules are many more
_MOST_RULES, _ROWS_PER_RULE = 150, 20


@dataclass(frozen=True)
class Rules(FeatureMap):
    """1 where a rule holds, and 0 elsewhere."""

    rules: tuple[Rule, ...]

    @property
    def width(self) -> int:
        return len(self.rules)

    def __call__(self, points: Points) -> Array:
        return like(points, cast(Array, _holds(self.rules, points["x"])))


@dataclass(frozen=True)
class RoughTerms:
    skewed: Interpolated  # the normal scores of the skewed covariates
    rules: tuple[Rule, ...] = ()
    shares: Array = field(default_factory=lambda: np.empty(0))  # of the rows that each rule holds

    @staticmethod
    def of_skewed(rows: Rows, numeric: int) -> "RoughTerms":
        """For the first so many covariates. There are no rules yet."""
        x, weight = rows.points["x"][:, :numeric], rows.weight / rows.weight.sum()
        every, centred = NormalScores.of(x, weight), x - weight @ x
        links = weight @ (centred * every(x)) / np.sqrt(weight @ centred**2 + 1e-300)
        skewed = np.flatnonzero((links > 0) & (links < SKEWED_BELOW))
        return RoughTerms(Interpolated("x", skewed, tuple(every.tables[k] for k in skewed)))

    @cached_property
    def features(self) -> FeatureMap:
        """The normal scores and then the rules, each standardised."""
        spread = np.sqrt(self.shares * (1 - self.shares))
        return Beside.of([self.skewed, Standardised(Rules(self.rules), self.shares, spread)])

    def with_rules(
        self, rows: Rows, smooth: Array, problems: Sequence[tuple[Array, Array]]
    ) -> "RoughTerms":
        """Each problem is some further controls and their targets. All lie beside these rows."""
        if not has_trees():
            return self
        search = _Search(rows, np.hstack([smooth, self.skewed(rows.points)]))
        pending = [(controls, target) for controls, targets in problems for target in targets.T]
        with blas_on_all_threads():
            for problem in [each for each in pending if search.add_rules(*each)]:
                search.add_rules(*problem)
        shares = rows.weight @ _holds(search.rules, rows.points["x"]) / rows.weight.sum()
        return replace(self, rules=tuple(search.rules), shares=shares)


def _holds(rules: Sequence[Rule], x: Array) -> Mask:
    """(rows, rules)."""
    held, columns = np.ones((len(rules), len(x)), dtype=bool), np.asfortranarray(x).T
    for row, rule in zip(held, rules, strict=True):
        for column, threshold, above in rule:
            row &= columns[column] > threshold if above else columns[column] <= threshold
    return held.T


class _Search:
    """Forward selection among the nodes of trees that are boosted on what is left of a target."""

    def __init__(self, rows: Rows, controls: Array) -> None:
        self.rules: list[Rule] = []
        self._x, self._root = np.asfortranarray(rows.points["x"]), np.sqrt(rows.weight)[:, None]
        self._clusters = np.unique(rows.cluster, return_inverse=True)[1]
        self._basis = self._beyond(np.empty((len(rows), 0)), with_constant(controls))
        self._trees = Trees(rows)

    def add_rules(self, controls: Array, target: Array) -> bool:
        """Whether one was so far beyond chance that a second search is worth its time."""
        basis = np.hstack([self._basis, self._beyond(self._basis, controls)])
        left = _net(basis, self._root[:, 0] * target)
        room = min(_MOST_RULES, len(left) // _ROWS_PER_RULE) - len(self.rules)
        if room <= 0 or left @ left < 1e-9 * len(left):
            return False
        candidates = self._trees.nodes(left / self._root[:, 0])
        # Their indicators are many, so the weights go on whatever multiplies them.
        root, values = self._root[:, 0], _holds(candidates, self._x).astype(np.float64)
        sizes, links, chosen = root**2 @ values, (root * left) @ values, list[Rule]()
        spare = sizes - np.square((self._root * basis).T @ values).sum(axis=0)
        needed = _LEAST_CHI_SQUARE + _PER_CONDITION * (np.array(list(map(len, candidates))) - 1)
        added, clear = np.empty((len(left), 0)), False
        while len(chosen) < room and len(candidates):
            gains = np.square(links) / np.maximum(spare, 1e-300) * (spare > 1e-6 * sizes)
            margins = gains / np.mean(left**2) - needed
            best = int(margins.round(5).argmax())  # Ties go to the earlier rule, not to rounding.
            if margins[best] < 0:
                break
            new, spare[best] = _net(added, _net(basis, root * values[:, best])), 0.0
            # The best by least squares must also pass a test that is robust to noise and clusters.
            totals = np.bincount(self._clusters, new * left)
            if totals.sum() ** 2 > needed[best] * (totals @ totals):
                new /= np.linalg.norm(new)
                along, overlaps = new @ left, (root * new) @ values
                left, links = left - along * new, links - along * overlaps
                spare -= np.square(overlaps)
                added = np.column_stack([added, new])
                chosen.append(candidates[best])
                clear |= bool(margins[best] > needed[best])
        self._basis = np.hstack([self._basis, self._beyond(self._basis, _holds(chosen, self._x))])
        self.rules += chosen
        return clear

    def _beyond(self, basis: Array, values: Array | Mask) -> Array:
        """An orthonormal basis for what the weighted values add to this one."""
        left = _net(basis, np.asarray(self._root * values))
        return left @ whitener(left.T @ left, 1e-8 * len(left))


def _net(basis: Array, values: Array) -> Array:
    return values - basis @ (basis.T @ values)
