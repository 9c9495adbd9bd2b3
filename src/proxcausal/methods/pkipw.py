"""PKIPW (Wu et al. 2024): an estimated treatment density, a bridge to its inverse, and weights.

The bridge q = 1 + φ(z, x, a)ᵀβ makes the kernel moments of p(A) / p(A | W, X) − q vanish against
(W, X, A). With K an Epanechnikov window, f(a) = Σᵢ K(Aᵢ − a) qᵢ Yᵢ / Σᵢ K(Aᵢ − a) qᵢ.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.features.design import Design
from proxcausal.features.moments import MomentProblem
from proxcausal.features.nystrom import Features
from proxcausal.features.penalty import penalty_grid
from proxcausal.features.ridge import RegressionSums, choose_penalty, ridge_solve
from proxcausal.inference.bootstrap import Bootstrap
from proxcausal.inference.population import EVERYONE, Population
from proxcausal.methods.base import KernelMethod, Solution, require_positive
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import row_dots
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps

_KNOTS = 256
_RATIO_LIMIT = 10.0  # on p(a) / p(a | w, x), whose estimate is noisy where doses are rare
_RANK_SHARE = 0.6  # Three sets of features are fitted, where other methods fit two.


@dataclass(frozen=True, kw_only=True)
class PKIPW(KernelMethod):
    """Proximal kernel inverse probability weighting, for one treatment column.

    ``lambda1`` is the density's penalty and ``lambda2`` the bridge's. The window's half-width is
    ``bandwidth`` × the treatment's standard deviation × rows^(−1/5). The other settings are as in
    `TreatmentBridge`. It has no conditional curves.
    """

    name: ClassVar[str] = "pkipw"
    _answers: ClassVar[frozenset[str]] = frozenset()
    _bootstraps: ClassVar[bool] = True
    _has_outcome_bridge: ClassVar[bool] = False
    _has_influence: ClassVar[bool] = False

    lambda1: float | None = None
    lambda2: float | None = None
    bandwidth: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("bandwidth", self.bandwidth)

    def _steps(self, design: Design) -> Steps[Solution]:
        if len(design.data.schema["a"].columns) > 1:
            raise DataError('pkipw takes one treatment column. Use method="auto" for several.')
        data, (k_a, k_z, k_w, k_x) = design.data, self._kernels(design)
        pilot, rank = data.pilot, max(int(_RANK_SHARE * self._rank(data.rows)), 1)
        half_width = self.bandwidth * design.independent_rows**-0.2
        inputs = Features.fit(k_w * k_x, pilot.points, rank)
        density = _DensityRegression(inputs, _window(data, 2 * half_width, _KNOTS // 4))

        def density_problem() -> tuple[Array, Array]:
            near = density.window(pilot.points["a"])
            return inputs(pilot.points), near - near.mean(axis=0)

        lambda1 = choose_penalty(self.lambda1, penalty_grid(), data, pilot, density_problem)
        problem = MomentProblem(
            features=Features.fit(k_z * k_x * k_a, pilot.points, rank),
            tests=Features.fit(k_w * k_x * k_a, pilot.points, rank),
            target=(yield from density.ratio(data, data.rows * lambda1.value)),
        )
        lambda2 = problem.penalty(self.lambda2, data)
        ridges = data.rows * lambda1.value, data.rows * lambda2.value
        weigh = partial(_weigh, density, problem, _window(data, half_width, _KNOTS), ridges)
        penalties = {"lambda1": lambda1, "lambda2": lambda2}
        return Solution(weigh(data, 1.0), Bootstrap(weigh, conditional=False), penalties)


@dataclass(frozen=True)
class Window:
    """Epanechnikov weights around each knot. Labels are knots that no window joins."""

    knots: Array  # (knots, columns)
    bandwidth: float

    def __call__(self, doses: Array) -> Array:
        """max(1 − (distance / bandwidth)², 0), of shape (doses, knots)."""
        squared = np.square(doses[:, None] - self.knots).sum(axis=2) / self.bandwidth**2
        weights: Array = np.maximum(1 - squared, 0.0)
        return weights

    def read(self, values: Array, doses: Array) -> Array:
        """Values held at the knots, at any doses."""
        if self.knots.shape[1] > 1:
            return self(doses) @ values
        return np.interp(doses[:, 0], self.knots[:, 0], values)


@dataclass(frozen=True)
class KnotCurve:
    """Everyone's curve at a window's knots, and straight lines between them."""

    window: Window
    values: Array

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return self.window.read(self.values, doses)


class _DensitySums(NamedTuple):
    regression: RegressionSums
    inputs: Array  # Σ w φ(w, x)
    near: Array  # Σ w K(A − knot), (knots,)


@dataclass(frozen=True)
class _DensityRegression:
    """Ridge regression of the centred K(A − knot) on features of (W, X), for every knot."""

    inputs: Features
    window: Window

    def ratio(self, data: Dataset, ridge: float) -> Steps["_DensityRatio"]:
        sums = yield from data.sums(self._sums, "Treatment density")
        marginal = sums.near / sums.regression.mass
        cross = sums.regression.cross - np.outer(sums.inputs, marginal)
        slopes = ridge_solve(sums.regression.gram, cross, ridge)
        return _DensityRatio(self.window, marginal, self.inputs.then(slopes))

    def _sums(self, rows: Rows) -> _DensitySums:
        inputs, near, weight = self.inputs(rows.points), self.window(rows.points["a"]), rows.weight
        return _DensitySums(RegressionSums.of(inputs, near, weight), weight @ inputs, weight @ near)


@dataclass(frozen=True)
class _DensityRatio:
    """p(a) / p(a | w, x) − 1, with both densities smoothed by one window."""

    window: Window
    marginal: Array  # p at each knot
    departure: Features  # from (w, x) to p(knot | w, x) − p(knot)

    def __call__(self, rows: Rows) -> Array:
        near = self.window(rows.points["a"])
        marginal = np.maximum(near @ self.marginal, 1e-12)
        relative = 1 + row_dots(near, self.departure(rows.points)) / marginal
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
    density: _DensityRegression,
    problem: MomentProblem,
    window: Window,
    ridges: tuple[float, float],
    data: Dataset,
    factor: float,
) -> KnotCurve:
    problem = replace(problem, target=data.run(density.ratio(data, factor * ridges[0])))
    moments = data.total(problem.sums, "Bridge")
    gram, cross = moments.cross.T @ moments.cross, moments.cross.T @ moments.target
    beta = ridge_solve(gram / moments.mass, cross / moments.mass, factor * ridges[1])
    bridge = problem.features.then(beta[:, None])
    sums = data.total(partial(_window_sums, bridge, window), "Weighting")
    seen = sums.plain > 0
    values = sums.outcome[seen] / np.maximum(sums.bridge, sums.plain / _RATIO_LIMIT)[seen]
    return KnotCurve(replace(window, knots=window.knots[seen]), values)


class _WindowSums(NamedTuple):
    """One sum a knot."""

    outcome: Array  # Σ K q Y
    bridge: Array  # Σ K q
    plain: Array  # Σ K


def _window_sums(bridge: Features, window: Window, rows: Rows) -> _WindowSums:
    near, weight = window(rows.points["a"]), rows.weight * (1 + bridge(rows.points)[:, 0])
    return _WindowSums((weight * rows.y) @ near, weight @ near, rows.weight @ near)
