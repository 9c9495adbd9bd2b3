"""For each row, stand-ins for 1(T > tₖ) and min(T, horizon) that censoring does not bias.

Let d and r be a row's event and its time at risk in an interval, h the event's hazard, and G the
chance of being uncensored, both given (A, Z, X). With weights ω of about 1 / G, from S₀ = 1,

    Sₖ = Sₖ₋₁ − ΔFₖ        ΔFₖ = hₖ Sₖ₋₁ + (dₖ − rₖhₖ) ωₖ

This is inverse weighting with an augmentation (Robins and Rotnitzky 1992; Rubin and van der Laan
2007). Without censoring it is 1(T > tₖ) exactly. Its mean is right if either model is, and so has
no first-order dependence on the errors in both: a sandwich on S needs no term for estimating them.
With competing events each cause has its own ΔF, as in Aalen and Johansen's estimate, and S loses
both.

Where G is next to nothing, as for late entrants, no row stands for those that were lost, and h's
error would count in full. So ω = (1 + a + bη) / G, where η is censoring's log relative hazard. In
each arm and interval, a and b make the rows at risk stand for all that survive, by the S of 1 / G:

    Σ w (1, η) rₖ ωₖ = Σ w (1, η) Sₖ₋₁
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.features.design import Design
from proxcausal.outcomes.survival.grid import Grid
from proxcausal.outcomes.survival.hazards import Hazard, Predictors, arm_of, fit_hazards
from proxcausal.passes.matrices import beside
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.study.outcome import AT_RISK

LEAST_CHANCE = 0.02  # of being uncensored; below it, a row counts as one that nobody followed


class Survived(NamedTuple):
    """All are (rows, K), but for the two curves, which begin with a column for time 0."""

    spared: Array  # 1 − F, of the event of interest
    alive: Array  # S; the same, if no other event competes
    events: Array  # d ω, of the event of interest
    standing: Array  # r ω
    followed: Array  # G


@dataclass(frozen=True)
class Censoring:
    grid: Grid
    predictors: Predictors
    events: tuple[Hazard, ...]  # by cause
    loss: Hazard
    view: Callable[[Points], Points]
    calibration: Array | None = None  # 1 + a and b, (2, K, arms)

    @staticmethod
    def of(design: Design, horizon: float) -> "Censoring":
        data, predictors = design.data, Predictors.of(design)
        arm, causes = (
            arm_of(predictors.arms, data.ample.points),
            1 + bool(data.schema.measure.competing),
        )
        grid = Grid.of(data.ample, arm, horizon, causes)
        *events, loss = fit_hazards(design, grid, predictors)
        plain = Censoring(grid, predictors, tuple(events), loss, data.quickly)
        if not loss.baseline.any():
            return plain
        return replace(plain, calibration=plain._calibration(data.ample[:], arm))

    def __call__(self, points: Points) -> Survived:
        return once(points, self, self._recursion)

    def alive(self, rows: Rows) -> Array:
        """Free of the event of interest at each time; and then, if others compete, of any."""
        found = self(rows.points)
        spared = found.spared[:, 1:]
        return beside([spared, found.alive[:, 1:]]) if self.grid.causes > 1 else spared

    def lived(self, rows: Rows) -> Array:
        """The time in each interval that the event of interest did not take, (rows, K)."""
        found, times, time = self(rows.points), self.grid.times, rows.points[AT_RISK][:, 0]
        # The trapezoid puts each event at its interval's middle, so an observed one is moved back.
        late = (time - (times[:-1, None] + times[1:, None]) / 2).T * found.events
        return np.asarray(
            (found.spared[:, :-1] + found.spared[:, 1:]) * (self.grid.widths / 2) + late
        )

    def _recursion(self, points: Points) -> Survived:
        points = self.view(points)
        (features, arm), counts = self.predictors(points), self.grid.events(points)
        h, g = [each(features, arm) for each in self.events], 1 - self.loss(features, arm)
        for k in range(1, g.shape[1]):  # five times as fast as `cumprod`
            g[:, k] *= g[:, k - 1]
        weight = 1 / np.maximum(g, LEAST_CHANCE)
        if self.calibration is not None:
            level, slope = (each.take(arm, axis=1).T for each in self.calibration.astype(g.dtype))
            weight *= level + slope * self.loss.index(features)
        surprises = [(d - r * each) * weight for (d, r), each in zip(counts, h, strict=True)]
        kept, surprise = 1 - reduce(np.add, h), reduce(np.add, surprises)
        s = np.ones((len(g), g.shape[1] + 1), g.dtype, order="F")
        for k in range(g.shape[1]):
            s[:, k + 1] = kept[:, k] * s[:, k] - surprise[:, k]
        spared = s
        if len(h) > 1:
            spared, steps = np.ones_like(s), h[0] * s[:, :-1] + surprises[0]
            for k in range(g.shape[1]):
                spared[:, k + 1] = spared[:, k] - steps[:, k]
        return Survived(spared, s, counts[0].leaving * weight, counts[0].at_risk * weight, g)

    def _calibration(self, rows: Rows, arm: Indices) -> Array:
        found, index = self(rows.points), self.loss.index(self.predictors(rows.points)[0])
        members = np.equal.outer(np.arange(len(self.predictors.arms)), arm) * rows.weight
        short = found.alive[:, :-1] - found.standing
        total, first, second = (members @ (found.standing * index**k) for k in range(3))
        gap, lean = members @ short, members @ (short * index)
        mean = first / np.maximum(total, 1e-300)
        # A ridge of one row keeps a few rows at risk from taking wild weights.
        ridge = members @ found.standing**2 / np.maximum(total, 1e-300) * index.var(axis=0)
        slope = (lean - mean * gap) / np.maximum(second - mean * first + ridge, 1e-12) * (total > 0)
        level = 1 + gap / np.maximum(total, 1e-300) * (total > 0) - slope * mean
        return np.array([level.T, slope.T])
