"""A curve's covariance, in a form that needs no data to evaluate.

Each class maps doses of shape (doses, columns) and a population to a (doses, doses) matrix.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from proxcausal._types import Array, Indices, Matrix
from proxcausal.features.nystrom import Features
from proxcausal.passes.matrices import dense
from proxcausal.scores.concentration import Concentration
from proxcausal.scores.curve import SeparableCurve
from proxcausal.scores.population import Population


class ErrorSource(Protocol):
    def __call__(self, doses: Array, population: Population) -> Array: ...

    @property
    def sampling(self) -> "ErrorSource | None":
        """What is left without any allowance for smoothing bias."""


@dataclass(frozen=True)
class ParameterError:
    """The delta method, for coefficients whose error is Σₖ εₖ δcₖ with independent unit εₖ."""

    curve: SeparableCurve
    factor: Array  # δc, (k, terms)
    is_bias: bool = False  # whether it stands for what a penalty shrinks away

    def __call__(self, doses: Array, population: Population) -> Array:
        errors = self.curve.gradient(doses, population) @ self.factor.T
        return errors @ errors.T

    @property
    def sampling(self) -> "ParameterError | None":
        return None if self.is_bias else self


@dataclass(frozen=True)
class SliceError:
    directions: int  # how many of b it has. One more in δ is the level, for which b is 1.
    covariance: Matrix  # of δ, flattened from (features, directions and any level)
    cross: Array  # with the coefficients, (terms, size of δ)
    is_root: bool = False  # whether that is R with RᵀR the covariance, which may be far smaller

    def among(self, places: Indices) -> Array:
        columns = self.covariance[:, places]
        return dense(columns.T @ columns if self.is_root else columns[places])


@dataclass(frozen=True)
class AveragingError:
    """The error Σᵣ bᵣ(a) e(v)ᵀδᵣ from averaging over rows, with its covariance with δc.

    See `score.py`.
    """

    curve: SeparableCurve
    basis: Array  # from the terms' dose features to b, (terms, directions)
    slices: dict[str, SliceError]

    def __call__(self, doses: Array, population: Population) -> Array:
        curve, name = self.curve, self.curve.means.slice_for(population)
        if name not in self.slices:
            return np.zeros((len(doses), len(doses)))
        error, e = self.slices[name], curve.means.features(population)
        b = curve.of_dose(doses, population) @ self.basis[:, : error.directions]
        b = np.column_stack([b, np.ones(len(b))])[:, : error.cross.shape[1] // e.shape[1]]
        in_delta = (e[:, :, None] * b[:, None]).reshape(len(doses), -1)
        used = np.flatnonzero(in_delta.any(axis=0))  # of thousands of cells, a few
        in_delta, covariance = in_delta[:, used], error.among(used)
        cross = curve.gradient(doses, population) @ error.cross[:, used] @ in_delta.T
        total: Array = in_delta @ covariance @ in_delta.T + cross + cross.T
        return total

    @property
    def sampling(self) -> "AveragingError":
        return self


@dataclass(frozen=True)
class NystromResidual:
    """τ² (k(a, a′) − φ(a)ᵀφ(a′)): the prior variance that the features φ cannot express.

    It is zero at the landmarks, and grows to τ² far from the data.
    """

    features: Features
    variance: float  # τ²
    sampling = None

    def __call__(self, doses: Array, population: Population) -> Array:
        points = {"a": doses}
        spanned = self.features(points)
        return self.variance * (self.features.kernel(points, points) - spanned @ spanned.T)


@dataclass(frozen=True)
class CurveCovariance:
    """The sum over independent sources of error."""

    sources: tuple[ErrorSource, ...]
    concentration: Concentration | None = None  # None in a fit saved in format 1

    def __call__(self, doses: Array, population: Population) -> Array:
        total: Array = np.sum([source(doses, population) for source in self.sources], axis=0)
        return total

    @property
    def sampling(self) -> "CurveCovariance":
        """Without the allowance for smoothing bias, which a test of no shape does not need."""
        return replace(self, sources=tuple(filter(None, (each.sampling for each in self.sources))))
