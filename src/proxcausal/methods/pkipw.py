"""PKIPW (Wu et al. 2024): an estimated treatment density, a bridge to its inverse, and weights."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.methods.base import Estimate, KernelMethod, Refit, require_positive
from proxcausal.regression.evidence import independent_rows
from proxcausal.regression.moments import MomentProblem
from proxcausal.regression.penalty import penalty_grid
from proxcausal.regression.ridge import choose_penalty, cross_sum, gram_sum, ridge_solve, row_dots

_KNOTS = 256
_RATIO_LIMIT = 10.0  # on p(a) / p(a | w, x), whose estimate is noisy where doses are rare
_RANK_SHARE = 0.6  # Three sets of features are fitted, where other methods fit two.


@dataclass(frozen=True)
class Window:
    """Epanechnikov weights around each knot. Labels are knots that no window joins."""

    knots: Array
    bandwidth: float

    def __call__(self, doses: Array) -> Array:
        squared = np.square(doses[:, None] - self.knots).sum(axis=2) / self.bandwidth**2
        weights: Array = np.maximum(1 - squared, 0.0)
        return weights

    def read(self, values: Array, doses: Array) -> Array:
        """Values held at the knots, at any doses."""
        if self.knots.shape[1] > 1:
            return self(doses) @ values
        return np.interp(doses[:, 0], self.knots[:, 0], values)


@dataclass(frozen=True)
class WeightedMeans:
    """The curve at a window's knots."""

    window: Window
    values: Array

    def __call__(self, doses: Array, given: Array | None = None) -> Array:
        return self.window.read(self.values, doses)


@dataclass(frozen=True, kw_only=True)
class PKIPW(KernelMethod):
    """Proximal kernel inverse probability weighting, for one treatment column.

    ``lambda1`` is the density's penalty and ``lambda2`` the bridge's. The window's half-width is
    ``bandwidth`` × the treatment's standard deviation × rows^(−1/5). The other settings are as in
    `TreatmentBridge`. It has no conditional curves.
    """

    name: ClassVar[str] = "pkipw"
    _has_conditional: ClassVar[bool] = False

    lambda1: float | None = None
    lambda2: float | None = None
    bandwidth: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("bandwidth", self.bandwidth)

    def _fit(self, data: Dataset) -> Estimate:
        if len(data.schema["a"].columns) > 1:
            raise DataError('pkipw takes one treatment column. Use method="auto" for several.')
        k_a, k_z, k_w, k_x = self._grams(data)
        pilot, rank = data.pilot, max(int(_RANK_SHARE * self._rank(data.rows)), 1)
        half_width = self.bandwidth * independent_rows(data) ** -0.2
        inputs = Features.fit(k_w * k_x, pilot.points, rank)
        ratio = _DensityRatio(inputs, _window(data, 2 * half_width, _KNOTS // 4))

        def density_problem() -> tuple[Array, Array]:
            near = ratio.window(pilot.points["a"])
            return inputs(pilot.points), near - near.mean(axis=0)

        lambda1 = choose_penalty(self.lambda1, penalty_grid(), data, pilot, density_problem)
        problem = MomentProblem(
            features=Features.fit(k_z * k_x * k_a, pilot.points, rank),
            tests=Features.fit(k_w * k_x * k_a, pilot.points, rank),
            target=ratio.fitted(data, data.rows * lambda1.value),
        )
        lambda2 = problem.penalty(self.lambda2, data)
        ridges = data.rows * lambda1.value, data.rows * lambda2.value
        weigh = partial(_weigh, ratio, problem, _window(data, half_width, _KNOTS), ridges)
        return Estimate(weigh(data, 1.0), Refit(weigh), {"lambda1": lambda1, "lambda2": lambda2})


@dataclass(frozen=True)
class _DensityRatio:
    """p(a) / p(a | w, x) − 1, with both densities smoothed by one window."""

    inputs: Features
    window: Window
    marginal: Array | None = None

    def fitted(self, data: Dataset, ridge: float) -> "_DensityRatio":
        gram, cross, inputs, near, mass = data.total(self._sums, "Treatment density")
        slopes = ridge_solve(gram, cross - np.outer(inputs, near / mass), ridge)
        return _DensityRatio(self.inputs.then(slopes), self.window, near / mass)

    def _sums(self, rows: Rows) -> tuple[Array, Array, Array, Array, float]:
        inputs, near, weight = self.inputs(rows.points), self.window(rows.points["a"]), rows.weight
        cross = cross_sum(inputs, near, weight)
        return gram_sum(inputs, weight), cross, weight @ inputs, weight @ near, weight.sum()

    def __call__(self, rows: Rows) -> Array:
        near = self.window(rows.points["a"])
        marginal = np.maximum(near @ np.asarray(self.marginal), 1e-12)
        relative = 1 + row_dots(near, self.inputs(rows.points)) / marginal
        excess: Array = 1 / np.maximum(relative, 1 / _RATIO_LIMIT) - 1
        return excess


def _window(data: Dataset, half_width: float, knots: int) -> Window:
    doses = data.distinct_doses
    if data.schema["a"].labelled or len(doses) == 2:
        return Window(doses, 0.5)
    # Quantiles put knots where the data are, and an even grid covers the tails.
    shares = np.linspace(0, 1, knots // 2)
    spots = np.append(np.quantile(doses, shares[1:-1]), doses[0] + shares * np.ptp(doses))
    return Window(np.unique(spots)[:, None], half_width)


def _weigh(
    ratio: _DensityRatio,
    problem: MomentProblem,
    window: Window,
    ridges: tuple[float, float],
    data: Dataset,
    factor: float,
) -> WeightedMeans:
    problem = replace(problem, target=ratio.fitted(data, factor * ridges[0]))
    cross, target, mass = data.total(problem.sums, "Bridge")
    slopes = ridge_solve(cross.T @ cross / mass, cross.T @ target / mass, factor * ridges[1])
    bridge = problem.features.then(slopes[:, None])
    weighted, weight, plain = data.total(partial(_window_sums, bridge, window), "Weighting")
    seen = plain > 0
    values = weighted[seen] / np.maximum(weight, plain / _RATIO_LIMIT)[seen]
    return WeightedMeans(replace(window, knots=window.knots[seen]), values)


def _window_sums(bridge: Features, window: Window, rows: Rows) -> tuple[Array, Array, Array]:
    near, weight = window(rows.points["a"]), rows.weight * (1 + bridge(rows.points)[:, 0])
    return (weight * rows.y) @ near, weight @ near, rows.weight @ near
