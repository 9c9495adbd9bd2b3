"""A curve that is a sum of terms, each a function of the dose times a population mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxcausal._limits import MAX_TREATMENT_LEVELS
from proxcausal._types import Array, Indices, Points
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.binding import bind, dose_features
from proxcausal.kernels.features import Features
from proxcausal.regression.penalty import Penalty, penalty_grid
from proxcausal.regression.ridge import (
    choose_penalty,
    cross_sum,
    gram_sum,
    ridge_inverse,
    with_constant,
)


def stack(parts: tuple[Features, ...], points: Points) -> Array:
    return np.hstack([part(points) for part in parts])


@dataclass(frozen=True)
class Terms:
    """h(w, x, a) = Σₜ cₜ · dose(a)[dose_indexₜ] · unit(w, x)[unit_indexₜ]."""

    dose: tuple[Features, ...]
    dose_index: Indices
    unit_index: Indices

    def __call__(self, points: Points, unit: Array) -> Array:
        """Each row's terms, before their coefficients. ``unit`` may be one row for all."""
        return stack(self.dose, points)[:, self.dose_index] * unit[:, self.unit_index]


@dataclass(frozen=True)
class Population:
    """The mean of the unit functions, overall and among those at a given dose."""

    given: Features
    means: Array  # the overall mean, then its slope in each given feature
    noise: Array  # its quadratic form is how much noisier a conditional mean is

    def __call__(self, given: Array | None) -> Array:
        if given is None:
            return self.means[:1]
        return with_constant(self.given({"a": given})) @ self.means

    def noise_ratio(self, given: Array | None) -> float:
        if given is None:
            return 1.0
        features = with_constant(self.given({"a": given}))[0]
        return float(np.sqrt(max(features @ self.noise @ features, 1.0)))


@dataclass(frozen=True)
class Surface:
    """f(a, a′) = E[h(W, X, a) | A = a′]."""

    terms: Terms
    population: Population
    coefficients: Array

    def __call__(self, doses: Array, given: Array | None = None) -> Array:
        return self.terms({"a": doses}, self.population(given)) @ self.coefficients


def fit_population(
    data: Dataset, unit: Callable[[Points], Array], zeta: float | None = None
) -> tuple[Population, Penalty]:
    """Regress the unit functions on the dose, shrinking towards their overall mean."""
    given, pilot = dose_features(data, bind(data, "a"), MAX_TREATMENT_LEVELS), data.pilot

    def problem() -> tuple[Array, Array]:
        values = unit(pilot.points)
        return given(pilot.points), values - np.average(values, axis=0, weights=pilot.weight)

    penalty = choose_penalty(zeta, penalty_grid(), data, pilot, problem)
    gram, cross = data.total(partial(_population_sums, given, unit), "Averaging")
    mass = gram[0, 0]
    smoother = np.zeros_like(gram)
    smoother[0, 0] = 1 / mass
    slopes = ridge_inverse(gram[1:, 1:], mass * penalty.value)
    smoother[1:] = slopes @ np.column_stack([-gram[1:, 0] / mass, np.eye(given.rank)])
    return Population(given, smoother @ cross, mass * smoother @ gram @ smoother.T), penalty


def _population_sums(
    given: Features, unit: Callable[[Points], Array], rows: Rows
) -> tuple[Array, Array]:
    features = with_constant(given(rows.points))
    return gram_sum(features, rows.weight), cross_sum(unit(rows.points), features, rows.weight).T
