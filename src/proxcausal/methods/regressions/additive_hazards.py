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
from proxcausal.censoring.pseudo_outcomes import Censoring, Survived, TimeLived
from proxcausal.features.algebra import NONE, Beside, Columns, Constant
from proxcausal.features.design import Design
from proxcausal.features.nystrom import Features
from proxcausal.inference.curve import Terms
from proxcausal.inference.estimator import average_basis
from proxcausal.methods.base import Method, Solution
from proxcausal.methods.regressions.stages import Equations, Stages, pseudo_inverse
from proxcausal.methods.regressions.tilting import Slopes, Tilted, TiltedEstimator, tilted_means
from proxcausal.passes.matrices import gram_sum
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps
from proxcausal.study.encoding import Schema
from proxcausal.study.outcome import AT_RISK

_COPIES_HELD = 7  # of a (rows, p) matrix, at the peak


@dataclass(frozen=True, kw_only=True)
class HazardSolution(Solution):
    survival: Callable[[], Steps[TiltedEstimator]]  # to each time of the grid
    hazard: Callable[[], Steps[TiltedEstimator]]  # what each dose adds to it


@dataclass(frozen=True, kw_only=True)
class AdditiveHazards(Method):
    """The hazard is straight in A, X and the predicted W, with the same slopes at all times."""

    name: ClassVar[str] = "additive-hazards"
    _about: ClassVar[str] = "uses the proxies, and takes the hazard to be a straight line"
    _has_outcome_bridge: ClassVar[bool] = False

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
        on_theta = stages.influence(data, fitted.beta, fitted)
        slopes = Slopes.of(data, fitted.beta[: stages.effects])
        censoring = Censoring.of(design, horizon)
        ends = censoring.grid.times
        dose, middles = slopes.dose_features(data.pilot, -ends), (ends[:-1] + ends[1:]) / 2
        lived = Tilted(slopes, dose, -middles, TimeLived(censoring), summed=True)
        alive = Tilted(slopes, dose, -ends[1:], Survived(censoring), summed=False)
        found = yield from tilted_means(design, lived, on_theta)
        return HazardSolution(
            found,
            found.errors,
            survival=partial(_survival, design, found, alive),
            hazard=partial(_hazard, design, found),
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


def _hazard(design: Design, mean: TiltedEstimator) -> Steps[TiltedEstimator]:
    """aᵀθ E[(1, V)]."""
    slopes, (doses, modifiers) = mean.slopes, np.indices(mean.slopes.theta.shape)
    terms = Terms((Features.identity("a", len(slopes.theta)),), doses.ravel(), modifiers.ravel())
    basis = Beside.of([Constant(), Columns("x", design["x"].width)[slopes.modifiers]])
    slices = yield from average_basis(design, terms, basis, slopes.theta.ravel())
    h = terms, slopes.theta.ravel(), slices, mean.on_theta
    return TiltedEstimator(slopes, None, NONE, np.ones((1, 1)), 0.0, *h)


def _survival(design: Design, mean: TiltedEstimator, alive: Tilted) -> Steps[TiltedEstimator]:
    """The mean of 1(T > t) exp(−t sᵀ(a − A))."""
    each = np.eye(len(alive.spans))
    time, feature = (k.ravel() for k in np.indices((len(each), alive.dose.rank)))
    return replace(
        mean,
        spans=alive.spans,
        amounts=alive.amounts,
        mixing=each,
        offset=0.0,
        terms=Terms((alive.dose,), feature, np.arange(len(time))),
        coefficients=each[time],
        slices=(yield from mean.slices.averaging(design.data, alive)),
    )
