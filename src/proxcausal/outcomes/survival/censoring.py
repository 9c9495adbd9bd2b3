"""For each row, stand-ins for 1(T > tₖ) and min(T, horizon) that censoring does not bias.

Let d and r be a row's event and its time at risk in an interval, h the event's hazard, and G the
chance of being uncensored, both given (A, Z, X). From S₀ = 1,

    Sₖ = (1 − hₖ) Sₖ₋₁ − (dₖ − rₖhₖ) / Gₖ

This is inverse weighting by G with an augmentation (Robins and Rotnitzky 1992; Rubin and van der
Laan 2007). Without censoring it is 1(T > tₖ) exactly. Its mean is right if either model is, and so
has no first-order dependence on the errors in both: a sandwich on S needs no term for estimating G.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from proxcausal._decimals import as_typed
from proxcausal._errors import DataError
from proxcausal._text import series
from proxcausal._types import Array, Points
from proxcausal.features.design import Design
from proxcausal.outcomes.survival.hazards import Grid, Hazard, Predictors, arm_of, fit_hazards
from proxcausal.passes.blocks import BLOCK_ROWS
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.study.encoding import Encoding
from proxcausal.study.outcome import AT_RISK
from proxcausal.study.profile import Moments

_LEAST_CHANCE = 0.02  # of being uncensored; below it, the event's model takes over
FEWEST_AT_RISK = 10
_AT_RISK_SHARE, _SMALLEST_ARM = 0.1, 30
_MOST_REMEMBERED = 12_000_000  # rows of a file; for more, each pass works the outcome out again


class Survived(NamedTuple):
    """Both are (rows, K)."""

    alive: Array  # Sₖ
    lived: Array  # the time lived in each interval


@dataclass(frozen=True)
class Censoring:
    grid: Grid
    predictors: Predictors
    event: Hazard
    loss: Hazard
    view: Callable[[Points], Points]

    @staticmethod
    def of(design: Design, horizon: float) -> "Censoring":
        grid, predictors = Grid.of(design.data.pilot, horizon), Predictors.of(design)
        event, loss = fit_hazards(design, grid, predictors)
        return Censoring(grid, predictors, event, loss, design.data.quickly)

    def __call__(self, points: Points) -> Survived:
        s, weighted_events = self._recursion(points)
        # The trapezoid puts each event at its interval's middle, so an observed one is moved back.
        times, time = self.grid.times, points[AT_RISK][:, 0]
        late = (time - (times[:-1, None] + times[1:, None]) / 2).T * weighted_events
        return Survived(s[:, 1:], (s[:, :-1] + s[:, 1:]) * (self.grid.widths / 2) + late)

    def alive(self, rows: Rows) -> Array:
        return once(rows.points, self, self._recursion)[0][:, 1:]

    def lived(self, rows: Rows) -> Array:
        return self(rows.points).lived

    def _recursion(self, points: Points) -> tuple[Array, Array]:
        """S from S₀ on, and d / G."""
        points = self.view(points)
        inputs, (d, r) = self.predictors(points), self.grid.events(points)
        h, g = self.event(*inputs), 1 - self.loss(*inputs)
        for k in range(1, g.shape[1]):  # five times as fast as `cumprod`
            g[:, k] *= g[:, k - 1]
        weight = 1 / np.maximum(g, _LEAST_CHANCE)
        kept, surprise = 1 - h, (d - r * h) * weight
        s = np.ones((len(h), h.shape[1] + 1), h.dtype, order="F")
        for k in range(h.shape[1]):
            s[:, k + 1] = kept[:, k] * s[:, k] - surprise[:, k]
        return s, d * weight


@dataclass(frozen=True)
class FollowUp:
    """Counts of rows, by arm. A graded treatment has one."""

    times: Array  # the grid, (K + 1,)
    arms: Array  # encoded
    at_risk: Array  # followed to each time, and with no earlier event; (arms, K + 1)
    events: Array  # up to the horizon, (arms,)
    censored: Array  # before it
    surviving: Array  # how many would have reached it but for censoring
    stated: bool  # whether the user chose the horizon

    def at_risk_at(self, doses: Array, times: Array) -> Array:
        """(doses, times), in each dose's arm."""
        in_arm = self.at_risk[arm_of(self.arms, {"a": doses})]
        return np.array([np.interp(times, self.times, each) for each in in_arm])

    def few_at_risk(self, treatment: Encoding) -> str:
        """The warning, or nothing."""
        arm = self.at_risk[:, -1].argmin()
        if (count := self.at_risk[arm, -1]) >= FEWEST_AT_RISK:
            return ""
        dose = treatment.decode(self.arms[[arm]]).iloc[0].to_dict()
        where = f" with {series([f'{k} = {v!r}' for k, v in dose.items()])}" * (len(self.arms) > 1)
        rows = {0: "No rows", 1: "Only 1 row"}.get(int(count), f"Only {count:.0f} rows")
        return (
            f"{rows}{where} {'is' if count == 1 else 'are'} still at risk at the horizon "
            f"{self.times[-1]:g}, so the last part of the curve is uncertain. Consider an earlier "
            "horizon= (--horizon)."
        )


def check_horizon(horizon: object, censored: bool) -> None:
    if horizon is None:
        return
    if not censored:
        raise DataError(
            "horizon is for a censored time. Name the column that says whether each time ended in "
            "the event with event= (--event)."
        )
    if isinstance(horizon, bool) or not (isinstance(horizon, Real) and 0 < float(horizon) < np.inf):
        raise DataError(
            f"horizon must be a positive number, in the outcome's unit, not {horizon!r}."
        )


def restrict(design: Design, stated: float | None) -> tuple[Design, Censoring, FollowUp]:
    """The design again, with the time up to the horizon as its outcome."""
    data, outcome = design.data, design.data.schema.outcome
    horizon = _usual_horizon(data) if stated is None else as_typed(np.array([float(stated)])).item()
    if horizon > outcome.high:
        raise DataError(
            f"The horizon {horizon:g} is past all follow-up: the longest time in {outcome.name!r} "
            f"is {outcome.high:g}. Choose an earlier one, or leave it out to have one chosen."
        )
    censoring = Censoring.of(design, horizon)
    fits = data.in_memory or (data.source.local and data.table_rows <= _MOST_REMEMBERED)
    memory = np.empty(data.table_rows) if fits else None
    sums = data.in_long_blocks.total(partial(_sums, censoring, memory), "Censoring weights")
    centre = sums.moments.mean.item()
    scale = float(np.sqrt(sums.moments.squares.item() / sums.moments.mass))
    if not sums.events.any() or scale < 1e-7 * horizon:
        raise DataError(f"There are no events before the horizon {horizon:g}. Choose a later one.")
    schema = replace(
        data.schema,
        outcome=replace(outcome, centre=centre, scale=scale, low=0.0, high=horizon),
        measure=replace(data.schema.measure, limit=horizon),
    )
    time = partial(_worked_out, censoring) if memory is None else partial(_recalled, memory)
    restricted = replace(data.edited(partial(_with_time, time, centre, scale)), schema=schema)
    grid, arms = censoring.grid.times, censoring.predictors.arms
    follow_up = FollowUp(grid, arms, *sums[1:], stated=stated is not None)
    return design.on(restricted, "y"), censoring, follow_up


def _usual_horizon(data: Dataset) -> float:
    """The last round time at which a tenth of every arm is still at risk."""
    (time, event), arms = data.pilot.points[AT_RISK].T, data.distinct_doses
    arm = arm_of(arms[: None if data.few_doses else 1], data.pilot.points)
    groups = [in_arm for k in np.unique(arm) if len(in_arm := time[arm == k]) >= _SMALLEST_ARM]
    last = min(
        np.quantile(in_arm, 1 - _AT_RISK_SHARE, method="lower") for in_arm in [time, *groups]
    )
    if not event[time < last].any():
        return data.schema.outcome.high
    if np.mean(time == last) > 0.01 and np.sum(time == last) > 2:  # as at the end of a study
        return float(last)
    step = 10 ** (np.floor(np.log10(last)) - 1)
    return min(float(f"{np.floor(last / step) * step:.2g}"), float(last))


class _Sums(NamedTuple):
    moments: Moments
    at_risk: Array
    events: Array
    censored: Array
    surviving: Array


def _sums(censoring: Censoring, memory: Array | None, rows: Rows) -> _Sums:
    (alive, lived), (time, event) = censoring(rows.points), rows.points[AT_RISK].T
    total, arms, times = lived.sum(axis=1), censoring.predictors.arms, censoring.grid.times
    if memory is not None:
        memory[rows.position] = total
    members = 1.0 * np.equal.outer(np.arange(len(arms)), arm_of(arms, rows.points))
    return _Sums(
        moments=Moments.of(total[:, None], rows.weight),
        at_risk=members @ (time[:, None] >= times),
        events=members @ (event * (time <= times[-1])),
        censored=members @ ((1 - event) * (time < times[-1])),
        surviving=members @ alive[:, -1],
    )


def _worked_out(censoring: Censoring, rows: Rows) -> Array:
    return np.asarray(censoring.lived(rows).sum(axis=1))


def _recalled(memory: Array, rows: Rows) -> Array:
    return memory[rows.position]


def _with_time(time: Callable[[Rows], Array], centre: float, scale: float, rows: Rows) -> Rows:
    values = np.concatenate([np.empty(0), *map(time, rows.blocks(BLOCK_ROWS))])
    return replace(rows, y=(values - centre) / scale)
