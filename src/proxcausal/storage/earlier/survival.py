"""Survival curves whose errors were kept in ratio to the mean time's.

At a few doses, R is a root of the covariance over time, for a mean time of variance 1. With V the
mean times' own covariance, Cov(S(a), S(a′)) = V(a, a′) R(a) R(a′)ᵀ.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from proxcausal._types import Array
from proxcausal.answers.answer import answer
from proxcausal.answers.intervals import BAND_DRAWS, band_quantile, correlation_root
from proxcausal.answers.question import Question
from proxcausal.answers.survival import OnGrid, on_grid
from proxcausal.answers.times import curves_of
from proxcausal.censoring.curves import SurvivalCurves, never_rising
from proxcausal.censoring.grid import interpolation
from proxcausal.features.subgroups import interpolation_weights
from proxcausal.inference.curve import SeparableCurve
from proxcausal.inference.errors import Covariance, Errors
from proxcausal.inference.population import EVERYONE, Population
from proxcausal.model.model import Model
from proxcausal.storage.earlier.errors import look_up
from proxcausal.storage.earlier.model import EarlierModel

_STEADYING = 0.02  # added to S (1 − S), which is noisy near 0 and 1


@dataclass(frozen=True)
class TabulatedSurvival:
    times: Array  # (K + 1,), from 0
    centre: Array  # S̄, (K,)
    parts: tuple[SeparableCurve, ...]  # with one column of coefficients a time
    doses: Array
    roots: dict[str, Array]  # R by slice, (cells, doses, K, K)
    any_cause: "TabulatedSurvival | None" = None
    # For those curves, by slice: the errors of the mean time and of their area, (cells, doses, 2)
    area_errors: dict[str, Array] = field(default_factory=dict)

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return np.asarray(self.centre + np.sum([k(doses, population) for k in self.parts], axis=0))

    def curves(self, of_mean_times: Errors, scale: float) -> SurvivalCurves:
        errors = _BorrowedErrors(self, of_mean_times, scale * np.eye(len(self.centre)))
        any_cause = self.any_cause.curves(of_mean_times, scale) if self.any_cause else None
        return SurvivalCurves(self.times, self, errors, any_cause)

    def roots_at(self, doses: Array, population: Population) -> Array:
        """R, (doses, K + 1, K). A wider population's is scaled by the ratio of their S (1 − S)."""
        wider, name, cell = look_up(self.roots, self.parts[0].means, population)
        roots = np.tensordot(interpolation_weights(self.doses, doses), self.roots[name][cell], 1)
        if name != population.slice:
            both = (np.insert(self(doses, each), 0, 1.0, axis=1) for each in (population, wider))
            narrow, wide = (never_rising(each)[:, 1:] for each in both)
            ratio = (narrow * (1 - narrow) + _STEADYING) / (wide * (1 - wide) + _STEADYING)
            roots *= np.sqrt(ratio)[:, :, None]
        sizes = np.linalg.norm(_area_weights(self.times) @ roots, axis=1)
        return np.pad(roots / np.maximum(sizes, 1e-300)[:, None, None], ((0, 0), (1, 0), (0, 0)))

    def area_error(self, doses: Array, population: Population, of_mean_time: Array) -> Array:
        if not self.area_errors:
            return of_mean_time
        _, name, cell = look_up(self.roots, self.parts[0].means, population)
        theirs, own = (interpolation_weights(self.doses, doses) @ self.area_errors[name][cell]).T
        return np.asarray(own * np.maximum(of_mean_time / np.maximum(theirs, own / 10 + 1e-300), 1))


@dataclass(frozen=True)
class _BorrowedErrors(Errors):
    survival: TabulatedSurvival
    of_mean_times: Errors
    mixing: Array  # from survival at the K times, and the mean time's scale, to the outcomes

    def covariance(self, doses: Array, population: Population) -> Covariance:
        roots = self.mixing.T @ self.survival.roots_at(doses, population)[:, 1:]
        flat, ones = roots.reshape(-1, roots.shape[2]), np.ones((roots.shape[1],) * 2)
        found = self.of_mean_times.covariance(doses, population)
        return Covariance(*(np.kron(each, ones) * (flat @ flat.T) for each in found[:2]))

    def units(self, doses: Array, reference: Array | None, population: Population) -> Array | None:
        return self.of_mean_times.units(doses, reference, population)

    def combined(self, weights: Array) -> Errors:
        return replace(self, mixing=self.mixing @ weights[:, None])


def _area_weights(times: Array) -> Array:
    """The trapezoid's, for every time but 0."""
    widths = np.diff(times)
    return np.asarray((widths + np.append(widths[1:], 0.0)) / 2)


def _of_one(model: Model, kind: str, question: Question, grid: Array) -> tuple[Array, Array]:
    """The curves, and roots of their covariances over time."""
    curves, asked = curves_of(model, kind), (question.doses.encoded, question.population)
    own = curves.curve
    assert isinstance(own, TabulatedSurvival)
    if look_up(own.roots, own.parts[0].means, question.population)[1] != question.population.slice:
        model.warn_if_outdated("time")
    errors = own.area_error(*asked, answer(model, question).std_error)[:, None, None]
    between = interpolation(curves.times, grid)
    return curves.unconstrained(*asked) @ between, errors * (between.T @ own.roots_at(*asked))


@on_grid.register
def _on_grid(model: EarlierModel, kind: str, question: Question, times: Array) -> OnGrid:
    assert model.survival is not None
    grid, mean_times, m = model.survival.follow_up.times, answer(model, question), len(model.parts)
    found = [_of_one(part, kind, question.recoded(to), grid) for part, to in model.parts]
    values, roots = np.array([k[0] for k in found]), np.dstack([k[1] for k in found]) / m**0.5
    if m > 1:
        between = (values - values.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1))
        roots = np.dstack([roots, between.transpose(1, 2, 0)])
    areas = np.linalg.norm(_area_weights(grid) @ roots[:, 1:], axis=1)
    at_times = interpolation(grid, times).T @ roots / np.maximum(areas, 1e-150)[:, None, None]
    # The band took the correlations over doses and over time to multiply.
    by_dose, by_time = map(
        correlation_root, (mean_times.covariance, np.mean(at_times @ at_times.mT, axis=0))
    )
    random, shape = np.random.default_rng(mean_times.seed), (1000, len(by_time), len(by_dose))
    draws = (random.standard_normal(shape) @ by_dose for _ in range(BAND_DRAWS // 1000))
    largest = np.concatenate([np.abs(np.tensordot(k, by_time, (1, 0))).max((1, 2)) for k in draws])
    pivot = mean_times.pivot
    band = band_quantile(largest, question.level, pivot.design_freedom, random)
    multipliers = pivot.pointwise(question.level)[:, None], pivot.multipliers(band)[:, None]
    return OnGrid(values.mean(axis=0), np.linalg.norm(roots, axis=2), *multipliers)
