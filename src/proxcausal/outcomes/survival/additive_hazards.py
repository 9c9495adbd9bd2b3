"""Proximal two-stage additive hazards (Li, Linderman, Shi and Tchetgen Tchetgen 2025).

The hazard is λ₀(t) + Sβ, with S as in `methods/regressions/stages.py`. With S̄(t) the mean of S
among those at risk, and δ the event, Lin and Ying's (1994) estimate is:

    β = (Σ w R Sᵀ)⁻¹ Σ w δ (S − S̄(T))        R = ∫₀ᵀ (S − S̄(t)) dt

It uses all the follow-up. The horizon bounds only the curves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from proxcausal._errors import DataError
from proxcausal._limits import MAX_HELD_CELLS, require_memory
from proxcausal._types import Array
from proxcausal.features.design import Design
from proxcausal.features.nystrom import Features
from proxcausal.methods.base import Method, Solution
from proxcausal.methods.regressions.stages import Equations, Stages, pseudo_inverse
from proxcausal.methods.regressions.tilting import (
    Coefficients,
    Tilting,
    modifier_columns,
    tilted_curve,
)
from proxcausal.outcomes.survival.curves import SurvivalCurves, time_roots
from proxcausal.outcomes.survival.stand_ins import Censoring
from proxcausal.passes.matrices import dense, gram_sum
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.passes.steps import Steps
from proxcausal.scores.companions import ScoreTerms, with_tables
from proxcausal.scores.concentration import few_anchors
from proxcausal.scores.covariance import CurveCovariance
from proxcausal.scores.curve import SeparableCurve, Terms
from proxcausal.scores.population import Means, SliceMeans, average
from proxcausal.scores.score import Score
from proxcausal.study.encoding import Schema
from proxcausal.study.outcome import AT_RISK

_COPIES_HELD = 7  # of a (rows, p) matrix, at the peak

_Moves = Callable[[Rows], Array]


@dataclass(frozen=True)
class HazardCurve:
    """What each dose adds to the hazard, for a method that takes that to be constant in time."""

    curve: SeparableCurve
    covariance: CurveCovariance


@dataclass(frozen=True, kw_only=True)
class HazardSolution(Solution):
    survival: Callable[[], Steps[SurvivalCurves]]
    hazard: Callable[[], HazardCurve]


@dataclass(frozen=True, kw_only=True)
class AdditiveHazards(Method):
    """The hazard is straight in A, X and the predicted W, with the same slopes at all times."""

    name: ClassVar[str] = "additive-hazards"
    _about: ClassVar[str] = "uses the proxies, and takes the hazard to be a straight line"

    def _check(self, schema: Schema) -> None:
        if schema.measure.kind != "time":
            raise DataError(
                "additive-hazards needs a time as the outcome, and event= (--event): the column "
                "that says whether each time ended in the event."
            )
        if schema.measure.competing:
            raise DataError(
                "additive-hazards models one hazard, and an incidence depends on that of every "
                'cause. Use method="auto"; or for the event\'s own hazard, leave out competing=.'
            )

    def _steps(self, design: Design) -> Steps[Solution]:
        data, horizon = design.data, design.data.schema.measure.limit
        assert horizon is not None
        _check_size(design)
        stages = yield from Stages.of(data, self.name)
        fitted = _LinYing.of(np.vstack(data.total(partial(_held, stages), "Risk sets")))
        moves, theta = stages.influence(data, fitted.beta, fitted), fitted.beta[: stages.effects]

        censoring = Censoring.of(design, horizon)
        ends = censoring.grid.times
        tilting, middles = Tilting.of(data, theta, -ends), (ends[:-1] + ends[1:]) / 2
        score = yield from tilted_curve(design, tilting, -middles, censoring.lived, moves)
        return HazardSolution(
            score.curve,
            score,
            survival=partial(_survival, design, score, tilting, censoring, moves),
            hazard=partial(_hazard, design, tilting, moves),
        )


def _check_size(design: Design) -> None:
    data = design.data
    columns = (
        design["a"].width * (1 + len(data.modifier_places)) + design["x"].width + design["w"].width
    )
    remedy = 'Use method="auto", which reads the rows in parts.'
    if data.rows * columns > MAX_HELD_CELLS:
        raise DataError(
            f"additive-hazards sorts the rows in memory, and takes at most {MAX_HELD_CELLS:,} rows "
            f"times columns: here are {data.rows:,} and {columns:,}. {remedy}"
        )
    require_memory(8.0 * _COPIES_HELD * data.rows * (columns + 4), "additive-hazards", remedy)


def _held(stages: Stages, rows: Rows) -> list[Array]:
    return [np.column_stack([rows.points[AT_RISK], rows.weight, stages.regressors(rows.points)])]


@dataclass(frozen=True)
class _LinYing:
    """β, and at each of the J distinct times what a row's equations need."""

    beta: Array
    times: Array
    means: Array  # S̄, (J, p)
    areas: Array  # ∫ S̄ dt
    baseline: Array  # Λ₀, (J,)
    expected: Array  # ∫ S̄ dΛ₀

    @staticmethod
    def of(held: Array) -> "_LinYing":
        """From the columns time, event, weight and S."""
        held = held[np.argsort(held[:, 0], kind="stable")]
        (time, event, weight), s = held[:, :3].T, held[:, 3:]
        times, first, place = np.unique(time, return_index=True, return_inverse=True)
        at_risk = np.cumsum(weight[::-1])[::-1][first]
        means = np.cumsum((s * weight[:, None])[::-1], axis=0)[::-1][first] / at_risk[:, None]
        widths, events = np.diff(times, prepend=0.0), np.bincount(place, weight * event)
        information = gram_sum(s, weight * time) - gram_sum(means, at_risk * widths)
        beta = pseudo_inverse(information) @ (weight * event @ s - events @ means)
        jumps = events / at_risk - means @ beta * widths
        areas, expected = (np.cumsum(means * by[:, None], axis=0) for by in (widths, jumps))
        return _LinYing(beta, times, means, areas, np.cumsum(jumps), expected)

    def __call__(self, rows: Rows, s: Array) -> Equations:
        """u = ∫ (S − S̄) dM, where dM = dN − (dΛ₀ + Sβ dt) while at risk."""
        time, event = rows.points[AT_RISK].T
        j, added = np.searchsorted(self.times, time), s @ self.beta
        residuals = event - self.baseline[j] - added * time
        centring = (
            event[:, None] * self.means[j] - self.expected[j] - added[:, None] * self.areas[j]
        )
        return Equations(
            s * residuals[:, None] - centring, residuals, s * time[:, None] - self.areas[j]
        )


def _hazard(design: Design, tilting: Tilting, moves: _Moves) -> HazardCurve:
    """aᵀθ E[(1, V)]."""
    theta, (d, m) = tilting.theta, np.indices(tilting.theta.shape)
    bridge = Coefficients(
        terms=Terms((Features.identity("a", len(theta)),), d.ravel(), m.ravel()),
        adjusters=partial(_modifiers, tilting),
        coefficients=theta.ravel(),
        instruments=moves,
        bread=np.eye(theta.size),
        bias_factor=np.empty((0, theta.size)),
    )
    score = replace(design.data.run(Score.of(design, bridge)), anchored=())
    return HazardCurve(score.curve, design.data.run(score(design)))


def _modifiers(tilting: Tilting, rows: Rows) -> Array:
    return modifier_columns(tilting.modifiers, rows.points)


def _survival(
    design: Design, score: Score, tilting: Tilting, censoring: Censoring, moves: _Moves
) -> Steps[SurvivalCurves]:
    """The mean of 1(T > t) exp(−t sᵀ(a − A))."""
    data, times, rank = design.data, censoring.grid.times, tilting.features.rank
    k, r = (each.ravel() for each in np.indices((len(times) - 1, rank)))
    smoothers = {name: each.smoother for name, each in score.slices.items()}
    found = yield from average(data, smoothers, partial(_tilted_survival, tilting, censoring))
    means = Means({name: SliceMeans(each.smoother, each.means) for name, each in found.items()})
    terms = Terms((tilting.features,), r, np.arange(len(k)))
    curve, anchors = SeparableCurve(terms, means, np.eye(len(times) - 1)[k]), few_anchors(data)
    pilot, moved, by_slice = data.pilot, partial(_moved, tilting, censoring, anchors), {}
    changes = anchors - pilot.points["a"][:, None]
    slopes = np.einsum("ijd,im->idmj", changes, _modifiers(tilting, pilot))
    slopes, rates = slopes.reshape(len(pilot), -1, len(anchors)), -moved(pilot) * times[1:]
    for name in with_tables(found):
        members = dense(smoothers[name](pilot.points)).T * pilot.weight
        shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1e-300)
        gradients = np.array([np.einsum("i,ipj,ijk->pjk", g, slopes, rates) for g in shares])
        by_slice[name] = curve.by_feature(anchors, name)[1], gradients
    scores = _Terms(moved, moves, by_slice)
    risk = 1 - curve(anchors)[:, -1].mean()
    (roots,), _ = yield from time_roots(data, score, scores, times, risk)
    return SurvivalCurves(times, np.zeros(len(times) - 1), (curve,), anchors, roots)


def _tilted_survival(tilting: Tilting, censoring: Censoring, rows: Rows) -> Array:
    values = censoring.alive(rows)[:, :, None] * tilting(rows.points, -censoring.grid.times[1:])
    return values.reshape(len(values), -1)


def _moved(tilting: Tilting, censoring: Censoring, doses: Array, rows: Rows) -> Array:
    """Each row's survival had it received each dose, of shape (rows, doses, K)."""
    exponents = np.column_stack([tilting.exponents(rows.points, dose) for dose in doses])
    tilts = np.exp(-exponents[:, :, None] * censoring.grid.times[1:])
    return np.asarray(censoring.alive(rows)[:, None] * tilts)


@dataclass(frozen=True)
class _Terms:
    """Of the score of survival. What takes the place of α times the residual is δθ's part."""

    moved: Callable[[Rows], Array]
    moves: _Moves
    by_slice: dict[str, tuple[Array, Array]]  # each cell's estimates, and their gradients in θ

    def __call__(self, name: str, rows: Rows) -> ScoreTerms:
        values, moves = once(rows.points, self, lambda _: (self.moved(rows), self.moves(rows)))
        estimates, gradients = self.by_slice[name]
        return ScoreTerms(values, estimates, (np.tensordot(moves, each, 1) for each in gradients))
