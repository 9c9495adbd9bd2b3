"""The score: each row's part in the error of the curve, at any dose and in any population.

With a population's weights g, an outcome bridge h, and a weight α on each residual,

    θ̂(a)   = Σᵢ wᵢgᵢ h(Wᵢ, Xᵢ, a)
    scoreᵢ = gᵢ (h(Wᵢ, Xᵢ, a) − θ̂)  +  αᵢ (Yᵢ − h(Wᵢ, Xᵢ, Aᵢ))

and every covariance is a sum of products of scores, by cluster. For a smoother, θ̂ there is the
fit at the row's own values. α is the one that h's equations imply, with two more parts:

- An arm's curve passes through its observed mean, which adds g to α.
- Absorbed labels' intercepts are fitted to the residuals, which adds each label's mean of g.

A fit must answer without its rows, so the score is summed in parts that no dose or population
enters. Those are the instruments times the residual, and for each slice

    δᵢ = G⁻¹eᵢ ⊗ (uᵢ − ûᵢ)

where u holds the few directions in which h differs between rows: h(Wᵢ, Xᵢ, a) = b(a)ᵀuᵢ.
`covariance.py` puts the parts together, and `companions.py` has the same score for other outcomes.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Matrix, Points
from proxcausal.features.design import Design
from proxcausal.features.ridge import spectrum
from proxcausal.features.sandwich import score_covariance, score_sums, square_root
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import by_row, cross_sum, dense, row_products, times
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.passes.shortcuts import Thinning
from proxcausal.passes.steps import Steps
from proxcausal.scores.bridge import EstimatedBridge
from proxcausal.scores.concentration import Concentration, ShareSums, anchor_doses
from proxcausal.scores.covariance import AveragingError, CurveCovariance, ParameterError, SliceError
from proxcausal.scores.curve import SeparableCurve
from proxcausal.scores.population import EVERYONE, Means, Population, SliceMeans, Weights, average

_FEW_TERMS = 100  # With fewer, the scores of all rows cost little.
_DOSES_SEEN, _ROWS_SEEN, _NEGLIGIBLE = 64, 512, 1e-9
_SLIGHT = 1e-3  # Beside the residuals' variance, a direction this small moves no subgroup's error.
_MOST_ARMS = 6  # that each have their own effective units, and influential rows
_MOST_PARTS, _FEWEST_DIRECTIONS = 4096, 3  # of all the slices' δ, and of each


@dataclass(frozen=True)
class Score:
    bridge: EstimatedBridge
    slices: dict[str, Weights]
    anchored: tuple[str, ...]

    @staticmethod
    def of(
        design: Design,
        bridge: EstimatedBridge,
        *,
        zeta: float | None = None,
        known: dict[str, Weights] | None = None,
        subgroups: bool = True,
    ) -> Steps["Score"]:
        """``known`` saves a pass, if the adjusters were averaged beside the bridge's regression."""
        known = {} if bridge.fixed.labels else known or {}  # Labels add adjusters.
        smoothers = {} if known else design.smoothers(zeta)[0]
        if subgroups and design.slices:
            targets = _level_and_rise(design.data, bridge)
            smoothers |= {name: each.smoother(targets) for name, each in design.slices.items()}
        found = yield from average(design.data, smoothers, bridge.adjusters_at, bridge.fixed)
        slices = known | found
        return Score(bridge, slices, tuple(k for k in slices if slices[k].smoother.is_arm))

    @cached_property
    def curve(self) -> SeparableCurve:
        bridge, slices = self.bridge, self.slices
        means = Means({k: SliceMeans(each.smoother, each.means) for k, each in slices.items()})
        observed = {name: slices[name].outcome for name in self.anchored}
        return SeparableCurve(bridge.terms, means, bridge.coefficients, observed, self.anchored)

    @property
    def arms(self) -> list[Population]:
        """Those who received each dose, if the doses are very few."""
        doses = self.slices["a"].smoother.cells.arms if "a" in self.anchored else None
        if doses is None or len(doses) > _MOST_ARMS:
            return []
        return [Population(dose[None]) for dose in doses]

    def to_alpha(self, doses: Array, population: Population = EVERYONE) -> Array:
        """What `EstimatedBridge.alpha` takes, for the curve at these doses."""
        return (self.curve.gradient(doses, population) @ self.bridge.bread).T

    def rarity(self, rows: Rows) -> Array:
        """Each row's leverage in each slice, which is large in a small population."""
        pairs = ((each(rows), each.smoother.shared(rows.points)) for each in self.slices.values())
        return np.column_stack([rows.weight * np.abs((g * e).sum(axis=1)) for g, e in pairs])

    def __call__(self, design: Design) -> Steps[CurveCovariance]:
        data, bridge, curve = design.data, self.bridge, self.curve
        anchors, groups = anchor_doses(data), data.groups
        parts = _Parts.of(data, self, anchors)
        # A subgroup's α is not among the stakes, so with subgroups every row counts.
        costly = bridge.bread.shape[1] >= _FEW_TERMS and set(self.slices) <= {"", "a"}
        thinning = Thinning.of(data, parts.stakes) if costly else Thinning()
        sums = yield from data.sums(partial(parts.sums, thinning, groups), "Standard errors")

        errors = {}
        for name, (of_delta, both) in zip(self.slices, sums.slices, strict=True):
            factor = groups / (groups - 1) if groups else 1.0
            cross = bridge.bread @ (sums.scores.T @ of_delta * factor if both is None else both)
            is_root = 0 < groups < of_delta.shape[1]
            covariance = of_delta * factor**0.5 if is_root else score_covariance(of_delta, groups)
            errors[name] = SliceError(parts.counts[name], covariance, cross, is_root)
        root = square_root(score_covariance(sums.scores, groups)) @ bridge.bread.T
        sampling = ParameterError(curve, root).compact(), AveragingError(curve, parts.basis, errors)
        rest = ParameterError(curve, bridge.bias_factor, is_bias=True).compact(), *bridge.others

        # Rows of a cluster that err together weigh more against the prior than separate ones.
        clustering = data.effective_rows / design.independent_rows
        noise = max(sums.squared_residual / data.rows * clustering, 1e-300)
        everyone, *arms = (
            Concentration.of(data, anchors, shares, CurveCovariance(rest)(anchors, each) / noise)
            for shares, each in zip(sums.shares, (EVERYONE, *self.arms), strict=True)
        )
        return CurveCovariance((*sampling, *rest), replace(everyone, arms=tuple(arms)))


def _level_and_rise(data: Dataset, bridge: EstimatedBridge) -> Array:
    """Of h between two doses, at each row of the pilot: what a subgroup's smoother must follow."""
    terms, anchors = bridge.terms, anchor_doses(data)
    ends = terms.of_dose({"a": anchors[[len(anchors) // 4, -1 - len(anchors) // 4]]})
    adjusters = bridge.adjusters_at(data.pilot)[:, terms.adjuster_index]
    low, high = ends * bridge.coefficients @ adjusters.T
    return np.column_stack([(low + high) / 2, high - low])


class _Sums(NamedTuple):
    scores: Array  # of the instruments times the residual
    slices: tuple[tuple[Matrix, Array | None], ...]  # of δ; and without clusters, of both
    shares: tuple[ShareSums, ...]  # for everyone, and then for each of a few arms
    squared_residual: float


@dataclass(frozen=True)
class _Parts:
    """The score's parts at any rows."""

    score: Score
    to_alpha: Array  # at the anchor doses, for everyone and then for each of a few arms
    to_u: Array  # (adjusters, directions), those that vary most first
    basis: Array  # from the terms' dose features to b
    counts: dict[str, int]  # the directions that each slice has room for

    @staticmethod
    def of(data: Dataset, score: Score, anchors: Array) -> "_Parts":
        curve, distinct = score.curve, data.distinct_doses
        doses = np.vstack([anchors, distinct[:: -(-len(distinct) // _DOSES_SEEN)]])
        span, sizes, _ = np.linalg.svd(curve.loadings(doses), full_matrices=False)
        span, sizes = (each[..., sizes > 1e-7 * sizes[0]] for each in (span, sizes))
        u = score.bridge.adjusters_at(data.pilot[:_ROWS_SEEN]) @ (span * sizes)
        variances, order = (
            each[..., ::-1] for each in spectrum(np.cov(u.T).reshape(len(sizes), -1))
        )
        basis = curve.coefficients[:, None] * (span / sizes @ order)[curve.terms.adjuster_index]
        varying, counts = max(int(np.sum(variances > _NEGLIGIBLE * len(doses))), 1), {}
        noise = np.mean(score.bridge.residual(data.pilot[:_ROWS_SEEN]) ** 2) * len(doses)
        telling = min(max(int(np.sum(variances > _SLIGHT * noise)), _FEWEST_DIRECTIONS), varying)
        share = _MOST_PARTS // max(len(score.slices), 4)
        for name, weights in score.slices.items():
            room = max(share // len(weights.means), _FEWEST_DIRECTIONS)
            counts[name] = min(varying if name == "a" else telling, room) if name else len(sizes)
        to_alpha = np.hstack([score.to_alpha(anchors, each) for each in (EVERYONE, *score.arms)])
        return _Parts(score, to_alpha, span * sizes @ order, basis, counts)

    def stakes(self, rows: Rows) -> list[Array]:
        """Every row alike; rare doses, more with a large residual; the anchors' variances."""
        (alpha, *_), residual = self._alpha_and_residual(rows)
        squares, rarity = np.square(rows.weight * residual)[:, None], self.score.rarity(rows)[:, 1:]
        return [np.ones_like(squares), np.hstack([rarity, rarity * squares]), squares * alpha**2]

    def sums(self, thinning: Thinning, groups: int, rows: Rows) -> _Sums:
        bridge, (alphas, residual) = self.score.bridge, self._alpha_and_residual(rows)
        shares = tuple(ShareSums.of(alpha, rows, groups) for alpha in alphas)
        squares = float(rows.weight @ residual**2)
        values = bridge.instruments_at(rows), bridge.adjusters_at(rows), residual
        rows, (instruments, adjusters, residual) = thinning(rows, *values)
        scores, u, slices = by_row(instruments, residual), times(adjusters, self.to_u), []
        for name in self.score.slices:
            delta = self._delta(name, rows, u[:, : self.counts[name]], residual)
            cross = None if groups else cross_sum(scores, delta, rows.weight**2)
            slices.append((score_sums(delta, rows, groups), cross))
        return _Sums(score_sums(scores, rows, groups), tuple(slices), shares, squares)

    def _alpha_and_residual(self, rows: Rows) -> tuple[list[Array], Array]:
        def work(_: Points) -> tuple[list[Array], Array]:
            residual = bridge.residual(rows) * bridge.residual_scale(rows)
            everyone, *arms = np.hsplit(bridge.alpha(self.to_alpha, rows), 1 + len(self.score.arms))
            g = dense(self.score.slices["a"](rows)) if arms else everyone
            return [everyone, *(alpha + g[:, [k]] for k, alpha in enumerate(arms))], residual

        bridge = self.score.bridge
        return once(rows.points, self, work)

    def _delta(self, name: str, rows: Rows, u: Array, residual: Array) -> Matrix:
        weights = self.score.slices[name]
        precision, g, means = u.dtype, weights(rows), weights.means @ self.to_u[:, : u.shape[1]]
        if name in self.score.anchored:
            u, means = np.column_stack([u, rows.y]), np.column_stack([means, weights.outcome])
        left = u - weights.smoother.shared(rows.points) @ means
        delta = row_products(g.astype(precision), left.astype(precision))
        if weights.through_labels is None:
            return delta
        level = weights.through_labels(rows.points) * residual[:, None]
        return np.dstack([dense(delta).reshape(*level.shape, -1), level]).reshape(len(rows), -1)
