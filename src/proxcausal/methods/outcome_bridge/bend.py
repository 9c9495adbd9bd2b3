"""One bend in the confounders, for a risk, a count or a time.

Such a mean flattens as it nears its bound, so it is never straight in the confounders, and a
straight adjustment overshoots. The proxies seldom show that bend clearly enough for marginal
likelihood to keep it. So the core gets exp(2s) too, where s is the standardised straight line in W
and X along which the outcome moves away from its nearer bound.
"""

from dataclasses import dataclass, replace

import numpy as np

from proxcausal._types import Array
from proxcausal.features.algebra import (
    NONE,
    Beside,
    Clipped,
    Elementwise,
    FeatureMap,
    Products,
    Standardised,
    Sum,
)
from proxcausal.features.design import TOLERANCE, Design
from proxcausal.features.nystrom import Features
from proxcausal.features.ridge import RegressionSums
from proxcausal.passes.matrices import with_constant

_STEEPNESS, _CLIP = 2.0, 2.5
_NEAR_ZERO = 2.0  # standard deviations


def has_link(design: Design) -> bool:
    """An amount has one if it piles up on zero, as a small count does."""
    kind, outcome = design.data.schema.measure.kind, design.data.schema.outcome
    if kind == "amount":
        return outcome.low < 1e-9 * outcome.scale and outcome.centre < _NEAR_ZERO * outcome.scale
    return kind != "number"


@dataclass(frozen=True)
class Bend:
    """With no bend, every matrix here has no columns."""

    on_proxy: Array  # from W's linear components to s
    on_covariates: Features
    centre: float = 0.0
    scale: float = 1.0

    @staticmethod
    def of(design: Design, observed: FeatureMap, predicted: FeatureMap, strong: Array) -> "Bend":
        """From W's linear components, and the directions of them that Z predicts well."""
        pilot, schema = design.data.pilot, design.data.schema
        covariates, doses = (design[role].components() for role in "xa")
        if not (has_link(design) and strong.size):
            return Bend(strong[:, :0], covariates.columns(0))
        parts = [predicted(pilot.points) @ strong, covariates(pilot.points), doses(pilot.points)]
        sums = RegressionSums.of(with_constant(np.hstack(parts)), pilot.y[:, None], pilot.weight)
        b, c, _ = np.split(sums.ridge(TOLERANCE)[1:], np.cumsum([strong.shape[1], covariates.rank]))
        away = 1 if schema.outcome.centre < schema.measure.range[1] / 2 else -1
        size = away * max(float(np.std(observed(pilot.points) @ strong @ b + parts[1] @ c)), 1e-12)
        bend = Bend(strong @ b / size, covariates.then(c / size))
        values = bend(observed)(pilot.points)
        return replace(bend, centre=float(values.mean()), scale=max(float(values.std()), 1e-12))

    def __call__(self, linear: FeatureMap) -> FeatureMap:
        if not self.on_proxy.size:
            return NONE
        steep = Standardised.of(self._index(linear), 0.0, 1 / _STEEPNESS)
        return Standardised.of(Elementwise("exp", steep), self.centre, self.scale)

    def predictors(self, predicted: FeatureMap) -> FeatureMap:
        """s, s² − 1 and s³ / 3 of the predicted s, for stage 1."""
        if not self.on_proxy.size:
            return NONE
        s = self._index(predicted)
        powers = Beside((s, square := Products.of(s, s), Products.of(square, s)))
        return Standardised(powers, np.array([0.0, 1.0, 0.0]), np.array([1.0, 1.0, 3.0]))

    def _index(self, linear: FeatureMap) -> FeatureMap:
        return Clipped.within(Sum(linear.then(self.on_proxy), self.on_covariates), _CLIP)
