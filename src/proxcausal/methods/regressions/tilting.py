"""From the treatment's coefficient θ to curves.

In both models a change of dose multiplies a unit's expected outcome by a factor that the confounder
does not enter. So each row's own outcome can be moved to any dose a:

    Y(a) = Σₖ mₖ exp(τₖ sᵀ(a − A))        s = θ (1, V)

For a log-linear mean there is one k, with m = Y and τ = 1. For a time to an event, mₖ is the
time lived in interval k and −τₖ is its middle.

With φ the features of the kernel exp(aᵀb), exp(τsᵀa) = φ(a)ᵀφ(τs). That makes Y(a) a sum of terms
as in `scores/curve.py`. Its derivatives in θ join them, with coefficients of zero, so that
`scores/score.py` gives the covariance in any population.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Array, Indices, Points
from proxcausal.features.design import Design
from proxcausal.features.kernels import KernelFunction
from proxcausal.features.nystrom import Features
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import row_products, with_constant
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps
from proxcausal.scores.bridge import EstimatedBridge
from proxcausal.scores.curve import Terms
from proxcausal.scores.score import Score
from proxcausal.study.hashing import distinct_rows

_MOST_RANK, _MOST_DERIVATIVES, _MOST_EFFECTS = 48, 1500, 100
_SLOPES_SEEN, _TOLERANCE = 256, 1e-14


@dataclass(frozen=True)
class Tilting:
    theta: Array  # (dose columns, 1 + modifier columns)
    modifiers: Indices
    features: Features  # φ

    @staticmethod
    def of(data: Dataset, theta: Array, spans: Array) -> "Tilting":
        """``spans`` holds every τ that will be used."""
        if theta.size > _MOST_EFFECTS:
            raise DataError(
                f"The treatment and modifiers make {theta.size:,} coefficients, and this method's "
                f'limit is {_MOST_EFFECTS}. Merge labels, or use method="auto".'
            )
        width, modifiers = data.schema["a"].width, data.modifier_places
        theta = theta.reshape(width, -1)
        slopes = distinct_rows(modifier_columns(modifiers, data.pilot.points)) @ theta.T
        ends = np.append(slopes.argmin(axis=0), slopes.argmax(axis=0))
        tilts = np.vstack(
            [span * np.vstack([slopes[:_SLOPES_SEEN], slopes[ends]]) for span in spans]
        )
        rank = min(_MOST_RANK, _MOST_DERIVATIVES // theta.size)
        kernel = KernelFunction.of("exp", "a", np.ones(width))
        return Tilting(theta, modifiers, Features.fit(kernel, {"a": tilts}, rank, _TOLERANCE))

    def exponents(self, points: Points, doses: Array) -> Array:
        """sᵀ(a − A), for one dose a or one a row."""
        return np.asarray(np.sum(self._slopes(points) * (doses - points["a"]), axis=1))

    def __call__(self, points: Points, spans: Array) -> Array:
        """exp(−τₖsᵀA) φ(τₖs), of shape (rows, K, rank)."""
        slopes, codes = np.unique(self._slopes(points), axis=0, return_inverse=True)
        tilts = (slopes[:, None] * spans[:, None]).reshape(-1, slopes.shape[1])
        features = self.features({"a": tilts}).reshape(len(slopes), len(spans), -1)
        back = np.exp(np.outer(self.exponents(points, np.zeros(1)), spans))
        values: Array = back[:, :, None] * features[codes.ravel()]
        return values

    def _slopes(self, points: Points) -> Array:
        return modifier_columns(self.modifiers, points) @ self.theta.T


@dataclass(frozen=True)
class Coefficients(EstimatedBridge):
    """Its instruments are already each row's part in the error of θ."""

    is_linear: ClassVar[bool] = False

    def residual(self, rows: Rows) -> Array:
        return np.ones(len(rows))


def modifier_columns(modifiers: Indices, points: Points) -> Array:
    return with_constant(points["x"][:, modifiers])


def tilted_curve(
    design: Design,
    tilting: Tilting,
    spans: Array,
    amounts: Callable[[Rows], Array],
    moves: Callable[[Rows], Array],
) -> Steps[Score]:
    """``amounts`` gives m, (rows, K), in the outcome's units, and ``moves`` each row's δθ."""
    width, modifiers = tilting.theta.shape
    rank = tilting.features.rank
    outcome = design.data.schema.outcome
    # The dose's features are 1, φ and a. The adjusters are 1, the level, and two kinds of slope.
    d, m, r = (each.ravel() for each in np.indices((width, modifiers, rank)))
    levels, slopes = np.arange(1 + rank), 1 + rank + m * rank + r
    terms = Terms(
        dose=(Features.constant("a"), tilting.features, Features.identity("a", width)),
        dose_index=np.concatenate([levels, 1 + r, 1 + r]),
        adjuster_index=np.concatenate([levels, slopes, slopes + (1 + d) * modifiers * rank]),
        second_index=np.concatenate([0 * levels, 1 + rank + d, 0 * d]),
    )
    by_theta = np.eye(tilting.theta.size)[d * modifiers + m]
    bread = np.vstack([np.zeros((1 + rank, tilting.theta.size)), by_theta, -by_theta])
    coefficients = np.concatenate(
        [[-outcome.centre / outcome.scale], np.ones(rank), np.zeros(2 * len(d))]
    )
    bridge = Coefficients(
        terms=terms,
        adjusters=partial(_adjusters, tilting, spans, amounts, outcome.scale),
        coefficients=coefficients,
        instruments=moves,
        bread=bread,
        bias_factor=np.empty((0, len(bread))),
    )
    # Each row's own outcome is what is moved, so an arm's curve already passes through its mean.
    return replace((yield from Score.of(design, bridge)), anchored=())


def _adjusters(
    tilting: Tilting, spans: Array, amounts: Callable[[Rows], Array], scale: float, rows: Rows
) -> Array:
    points = rows.points
    tilts, m = tilting(points, spans), amounts(rows) / scale
    level, slope = np.einsum("jik,ikr->jir", np.array([m, m * spans]), tilts)
    slopes = row_products(modifier_columns(tilting.modifiers, points), slope)
    return with_constant(np.hstack([level, row_products(with_constant(points["a"]), slopes)]))
