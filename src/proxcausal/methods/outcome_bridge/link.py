"""One bend in the confounders, for a risk, a count or a time.

Such a mean flattens as it nears its bound, so it is never straight in the confounders, and a
straight adjustment overshoots. The proxies seldom show that bend clearly enough for marginal
likelihood to keep it. So the core gets exp(2s) too, where s is the standardised straight line in W
and X along which the outcome moves away from its nearer bound.
"""

from dataclasses import dataclass, replace

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.features.design import NEGLIGIBLE, Design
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
class Link:
    """With no bend, every matrix here has no columns."""

    on_proxy: Array  # from W's linear components to s
    on_covariates: Features
    centre: float = 0.0
    scale: float = 1.0

    @staticmethod
    def of(design: Design, observed: Array, predicted: Array, strong: Array) -> "Link":
        """From W's linear components on the pilot, and the directions that Z predicts well."""
        pilot, schema = design.data.pilot, design.data.schema
        covariates, doses = (design[role].components() for role in "xa")
        if not (has_link(design) and strong.size):
            return Link(strong[:, :0], covariates.columns(0))
        parts = [predicted @ strong, covariates(pilot.points), doses(pilot.points)]
        sums = RegressionSums.of(with_constant(np.hstack(parts)), pilot.y[:, None], pilot.weight)
        b, c, _ = np.split(
            sums.ridge(NEGLIGIBLE)[1:], np.cumsum([strong.shape[1], covariates.rank])
        )
        away = 1 if schema.outcome.centre < schema.measure.range[1] / 2 else -1
        size = away * max(float(np.std(observed @ strong @ b + parts[1] @ c)), 1e-12)
        link = Link(strong @ b / size, covariates.then(c / size))
        bend = link(pilot.points, observed)
        return replace(link, centre=float(bend.mean()), scale=max(float(bend.std()), 1e-12))

    def __call__(self, points: Points, linear: Array) -> Array:
        bend: Array = np.exp(_STEEPNESS * self._index(points, linear))
        return (bend - self.centre) / self.scale

    def predictors(self, points: Points, predicted: Array) -> Array:
        """Powers of the predicted s, for stage 1."""
        s = self._index(points, predicted)
        return np.hstack([s, s**2 - 1, s**3 / 3])

    def _index(self, points: Points, linear: Array) -> Array:
        if not self.on_proxy.size:
            return linear[:, :0]
        return np.clip(linear @ self.on_proxy + self.on_covariates(points), -_CLIP, _CLIP)
