"""Survival curves by dose, with the same terms and tuning as the curve of mean times.

They are its companions (`scores/companions.py`), with Sₖ, a row's stand-in for 1(T > tₖ), in Y's
place. At a few anchor doses, the scores give the (K, K) covariance over time. Over the variance
that it implies for the area under the curve, it is kept as a root R. With V the mean times' own
covariance in the population that is asked about,

    Cov(S(a), S(a′)) = V(a, a′) R(a) R(a′)ᵀ

which carries V's allowances for smoothing and for few units over to every time. With competing
events, V is that of the event of interest, and the curves of any event are in ratio to it too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from proxcausal._errors import DataError, listing
from proxcausal._types import Array
from proxcausal.answers.answer import answer
from proxcausal.answers.intervals import band_multiplier, pointwise_multiplier
from proxcausal.answers.question import Question, read_numbers
from proxcausal.features.ridge import symmetric_root
from proxcausal.features.subgroups import anchor_weights
from proxcausal.model.bounds import Bounds
from proxcausal.model.copies import spread
from proxcausal.model.model import Model
from proxcausal.outcomes.survival.censoring import FollowUp
from proxcausal.outcomes.survival.stand_ins import Censoring
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.rows import Rows
from proxcausal.passes.shortcuts import Thinning
from proxcausal.passes.steps import Steps
from proxcausal.scores.companions import Companions, ScoreTerms, look_up, tabulate
from proxcausal.scores.concentration import few_anchors
from proxcausal.scores.curve import SeparableCurve
from proxcausal.scores.population import EVERYONE, Population
from proxcausal.scores.score import Score

_STEADYING = 0.02  # added to S (1 − S), which is noisy near 0 and 1
_STEP = 1e-20j  # A complex step gives exact derivatives (Squire and Trapp 1998).
_DEFAULT_TIMES, _MOST_TIMES, _MOST_ROWS = 50, 500, 10_000
_CHANCES = Bounds(high=1.0, margin=0.0, dispersion=1.0)


@dataclass(frozen=True)
class SurvivalCurves:
    times: Array  # (K + 1,), from 0
    centre: Array  # S̄, (K,)
    parts: tuple[SeparableCurve, ...]  # with one column of coefficients a time
    anchors: Array
    roots: dict[str, Array]  # R by slice, (cells, anchors, K, K)
    any_cause: "SurvivalCurves | None" = None  # if other events compete with this one
    # For those curves, by slice: the errors of the mean time and of their area, (cells, anchors, 2)
    area_errors: dict[str, Array] = field(default_factory=dict)

    @staticmethod
    def of_bridge(data: Dataset, score: Score, censoring: Censoring) -> Steps["SurvivalCurves"]:
        found = yield from Companions.of(
            data.in_long_blocks, score, censoring.alive, "Survival curves"
        )
        anchors, times = few_anchors(data), censoring.grid.times
        terms = found.terms(anchors, np.eye(len(anchors)))
        k, causes = len(times) - 1, censoring.grid.causes
        risk = 1 - found.centre[k - 1]
        roots, errors = yield from time_roots(data, score, terms, times, risk, causes)

        def curves(cause: int) -> SurvivalCurves:
            at, whole = slice(cause * k, (cause + 1) * k), found.curve
            levels = {name: each[:, at] for name, each in whole.levels.items()}
            part = replace(whole, coefficients=whole.coefficients[:, at], levels=levels)
            return SurvivalCurves(times, found.centre[at], (part,), anchors, roots[cause])

        any_cause = replace(curves(1), area_errors=errors) if causes > 1 else None
        return replace(curves(0), any_cause=any_cause)

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        """(doses, K + 1), projected on the curves that fall from 1 and stay above 0."""
        return never_rising(self.unconstrained(doses, population))

    def unconstrained(self, doses: Array, population: Population = EVERYONE) -> Array:
        values = self.centre + np.sum([part(doses, population) for part in self.parts], axis=0)
        return np.column_stack([np.ones(len(doses)), values])

    def roots_at(self, doses: Array, population: Population) -> Array:
        """R, (doses, K + 1, K).

        Where it is a wider population's, each time's share of the variance is multiplied by the
        ratio of their S (1 − S).
        """
        wider, name, cell = look_up(self.roots, self.parts[0].means, population)
        roots = np.tensordot(anchor_weights(self.anchors, doses), self.roots[name][cell], 1)
        if name != population.slice:
            narrow, wide = (self(doses, each)[:, 1:] for each in (population, wider))
            ratio = (narrow * (1 - narrow) + _STEADYING) / (wide * (1 - wide) + _STEADYING)
            roots *= np.sqrt(ratio)[:, :, None]
        sizes = np.linalg.norm(_area_weights(self.times) @ roots, axis=1)
        return np.pad(roots / np.maximum(sizes, 1e-300)[:, None, None], ((0, 0), (1, 0), (0, 0)))

    def area_error(self, doses: Array, population: Population, of_mean_time: Array) -> Array:
        """The area under the curves of any cause errs in ratio to the mean time.

        That says nothing where the event of interest never comes, so its own error is a floor.
        """
        if not self.area_errors:
            return of_mean_time
        _, name, cell = look_up(self.roots, self.parts[0].means, population)
        theirs, own = (anchor_weights(self.anchors, doses) @ self.area_errors[name][cell]).T
        return np.asarray(own * np.maximum(of_mean_time / np.maximum(theirs, own / 10 + 1e-300), 1))


def time_roots(
    data: Dataset,
    score: Score,
    terms: Callable[[str, Rows], ScoreTerms],
    times: Array,
    risk: float,
    causes: int = 1,
) -> Steps[tuple[list[dict[str, Array]], dict[str, Array]]]:
    """R by cause and slice; and by slice, the errors of the areas, (cells, anchors, causes).

    The variances rest on the events, so the lower their ``risk``, the more rows.
    """
    thinning = Thinning.of(data, partial(_stakes, score), 1.5 / max(risk, 1e-9))
    blocks, area = len(few_anchors(data)) * causes, _area_weights(times)
    tables = yield from tabulate(data.in_long_blocks, score.slices, terms, blocks, thinning)
    sizes = {name: np.maximum(table @ area @ area, 1e-300) for name, table in tables.items()}
    roots = {k: symmetric_root(table / sizes[k][..., None, None]) for k, table in tables.items()}
    errors = {name: np.sqrt(each).reshape(len(each), -1, causes) for name, each in sizes.items()}
    return [{k: roots[k][:, cause::causes] for k in roots} for cause in range(causes)], errors


def interpolation(grid: Array, times: Array) -> Array:
    """From values on the grid to those at the times, (grid, times)."""
    return np.array([np.interp(times, grid, each) for each in np.eye(len(grid))])


def _stakes(score: Score, rows: Rows) -> list[Array]:
    return [score.rarity(rows)]


def never_rising(curves: Array) -> Array:
    """Each row's nearest falling curve, by least squares, within 0 and 1."""
    falling = [optimize.isotonic_regression(each, increasing=False).x for each in curves]
    return np.clip(falling, 0.0, 1.0)


def _area_weights(times: Array) -> Array:
    """The trapezoid's, for every time but 0."""
    widths = np.diff(times)
    weights: Array = (widths + np.append(widths[1:], 0.0)) / 2
    return weights


def read_times(horizon: float, times: Any, argument: str = "times") -> Array:
    """By default, evenly spaced up to the horizon."""
    if times is None:
        return np.arange(1, _DEFAULT_TIMES + 1) * horizon / _DEFAULT_TIMES
    values = read_numbers(times, argument, _MOST_TIMES)
    if (values < 0).any():
        raise DataError(
            f"{argument} cannot be negative: {listing(values[values < 0].tolist(), 5)}."
        )
    if (late := values > horizon * (1 + 1e-12)).any():
        raise DataError(
            f"{argument} has {listing(values[late].tolist(), 5)}, past the horizon {horizon:g}. "
            "Fit again with a later horizon= (--horizon)."
        )
    return values


_CurvesOf = Callable[[Model], SurvivalCurves]


def _on_grid(
    model: Model, curves_of: _CurvesOf, question: Question, grid: Array
) -> tuple[Array, Array]:
    """The curves as they come, (doses, K + 1), and roots of their covariances over time."""
    if model.copies:
        found = [_on_grid(k.model, curves_of, question.of_copy(k), grid) for k in model.copies]
        values, roots = np.array([each[0] for each in found]), [each[1] for each in found]
        between = spread(values).transpose(1, 2, 0)
        return values.mean(axis=0), np.dstack([np.dstack(roots) / len(roots) ** 0.5, between])
    curves, asked = curves_of(model), (question.doses.encoded, question.population)
    errors = curves.area_error(*asked, answer(model, question).std_error)[:, None, None]
    between = interpolation(curves.times, grid)
    return curves.unconstrained(*asked) @ between, errors * (between.T @ curves.roots_at(*asked))


def survival_table(
    model: Model, curves_of: _CurvesOf, follow_up: FollowUp, question: Question, times: Array
) -> pd.DataFrame:
    """One row a dose and time. The band holds for all the rows at once."""
    doses, population, grid = question.doses, question.population, follow_up.times
    if (rows := len(doses.encoded) * len(times)) > _MOST_ROWS:
        raise DataError(
            f"Those doses and times make {rows:,} rows, and the limit is {_MOST_ROWS:,}."
        )
    mean_times, (raw, roots) = answer(model, question), _on_grid(model, curves_of, question, grid)
    errors, between = np.linalg.norm(roots, axis=2), interpolation(grid, times)
    estimate = never_rising(raw)
    local_rows = model.overlap.effective_rows(doses.encoded, population)

    def limits(multiplier: float) -> list[Array]:
        """Worked out on the grid, so that they do not depend on which times were asked for."""
        z = mean_times.multipliers(multiplier)[:, None] * (grid > 0)
        lower, upper = map(never_rising, _CHANCES.limits(raw, errors, z, local_rows[:, None]))
        return [np.minimum(lower, estimate), np.maximum(upper, estimate)]

    at_times, level, clusters = between.T @ roots, question.level, mean_times.clusters
    areas = np.linalg.norm(_area_weights(grid) @ roots[:, 1:], axis=1)
    at_times /= np.maximum(areas, 1e-150)[:, None, None]
    over_time = np.mean(at_times @ at_times.mT, axis=0)
    band = band_multiplier(mean_times.covariance, level, clusters, mean_times.seed, over_time)
    values = [estimate, errors, *limits(pointwise_multiplier(level, clusters)), *limits(band)]
    names = ["estimate", "std_error", "lower", "upper", "band_lower", "band_upper"]
    columns: dict[str, Any] = {"time": np.tile(times, len(estimate))}
    for name, on_grid in zip(names, values, strict=True):
        columns[name] = np.concatenate([np.interp(times, grid, each) for each in on_grid])
    supported = mean_times.supported[:, None] & follow_up.supports(doses.encoded, times)
    columns["supported"] = supported.ravel()
    return doses[np.arange(len(estimate)).repeat(len(times))].beside(columns)


def average_hazard_differences(
    curves: SurvivalCurves, doses: Array, population: Population, v: Array, end: float
) -> tuple[Array, Array]:
    """From the first dose to each other one, and their covariance; ``v`` is the mean times'.

    Each is the average of λ₁ − λ₀ up to the ``end``, weighted by how many are at risk under both:

        ∫ (S₀ dF₁ − S₁ dF₀) / (S₀ + S₁)  /  ∫ S₀S₁ / (S₀ + S₁) dt        F = 1 − S

    That is what Lin and Ying's regression would find in a trial of equal arms with no censoring.
    """
    times = np.append(curves.times[curves.times < end], end)
    between = interpolation(curves.times, times)
    reference, *others = curves(doses, population) @ between
    root, *roots = between.T @ curves.roots_at(doses, population)
    widths, nudges = np.diff(times), _STEP * np.eye(len(reference))
    # Each difference's error, in terms of those of the mean times at the reference and at its dose.
    pulls = np.empty((2, len(others), root.shape[1]))
    for i, (other, other_root) in enumerate(zip(others, roots, strict=True)):
        pulls[0, i] = (_difference(reference + nudges, other, widths) / _STEP).real @ root
        pulls[1, i] = (_difference(reference, other + nudges, widths) / _STEP).real @ other_root
    mixed = v[0, 1:] * (pulls[0] @ pulls[1].T)
    covariance = (
        v[0, 0] * pulls[0] @ pulls[0].T + v[1:, 1:] * (pulls[1] @ pulls[1].T) + mixed + mixed.T
    )
    return _difference(reference, np.array(others), widths), covariance


def _difference(s0: Array, s1: Array, widths: Array) -> Array:
    m0, m1 = ((s[..., :-1] + s[..., 1:]) / 2 for s in (s0, s1))
    both = m0 + m1 + 1e-4  # Once nobody is left, there is nothing to compare.
    excess = np.sum((m1 * np.diff(s0) - m0 * np.diff(s1)) / both, axis=-1)
    ratio: Array = excess / np.sum(m0 * m1 / both * widths, axis=-1)
    return ratio
