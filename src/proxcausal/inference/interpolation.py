"""The errors of a method that has no outcome bridge: their values at some doses, interpolated."""

from dataclasses import dataclass

import numpy as np

from proxcausal._limits import MAX_TREATMENT_LEVELS
from proxcausal._types import Array
from proxcausal.features.design import TOLERANCE, Design
from proxcausal.features.kernels import Factor, KernelFunction
from proxcausal.features.nystrom import Features
from proxcausal.inference.curve import Curve, SeparableCurve, Terms
from proxcausal.inference.errors import (
    Covariance,
    Errors,
    ErrorSource,
    NystromResidual,
    ParameterError,
)
from proxcausal.inference.population import EVERYONE, Means, Population
from proxcausal.inference.units import UnitTable
from proxcausal.passes.steps import Steps

_KNOTS_PER_COLUMN, _MOST_KNOTS, _GIVEN_KNOTS = 80, 240, 10


@dataclass(frozen=True)
class InterpolatedErrors(Errors):
    sources: tuple[ErrorSource, ...]
    table: UnitTable

    def covariance(self, doses: Array, population: Population) -> Covariance:
        return Covariance.of(self.sources, doses, population)

    def units(self, doses: Array, reference: Array | None, population: Population) -> Array:
        return self.table(doses, reference)


@dataclass(frozen=True)
class Interpolation:
    """A *table* is (populations, knots): everyone first, then those given each of some doses."""

    dose: Features  # Its landmarks are the knots.
    received: Features

    @staticmethod
    def of(design: Design) -> "Interpolation":
        count = min(_KNOTS_PER_COLUMN * len(design.data.roles.treatment), _MOST_KNOTS)
        ((gaussian,),) = design["a"].smooth_kernel.products
        dose = design.dose_features(
            KernelFunction(((Factor("matern5", gaussian.inputs),),)), count, 1e-8
        )
        few = len(design.data.distinct_doses) <= MAX_TREATMENT_LEVELS
        return Interpolation(dose, dose if few else dose.leading(_GIVEN_KNOTS))

    @property
    def knots(self) -> Array:
        return self.dose.landmarks["a"]

    @property
    def populations(self) -> list[Population]:
        return [EVERYONE, *(Population(dose[None]) for dose in self.received.landmarks["a"])]

    def table(self, curve: Curve, conditional: bool) -> Array:
        """A curve that is not ``conditional`` has everyone's values in every row."""
        if not conditional:
            return np.tile(curve(self.knots), (len(self.populations), 1))
        return np.array([curve(self.knots, population) for population in self.populations])

    def covariance(self, design: Design, errors: Array) -> Steps[Errors]:
        """From tables of uncorrelated errors, (errors, populations, knots)."""
        overall, (rank, width) = errors[:, :1], (self.dose.rank, 1 + self.received.rank)
        shifts = self.received.loadings.T @ (errors[:, 1:] - overall)
        factor = np.concatenate([overall, shifts], axis=1).reshape(-1, rank) @ self.dose.loadings
        terms = Terms((self.dose,), np.tile(np.arange(rank), width), np.arange(width).repeat(rank))
        means = Means.known(self.received, np.eye(width))
        curve = SeparableCurve(terms, means, np.zeros(rank * width))
        error = ParameterError(curve, factor.reshape(len(errors), -1))
        dose = design.dose_features(design["a"].smooth_kernel, MAX_TREATMENT_LEVELS, TOLERANCE)
        units = yield from UnitTable.of_regression(design.data, dose)
        return InterpolatedErrors((error, NystromResidual(self.dose, 1.0)), units)
