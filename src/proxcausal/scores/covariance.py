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
from proxcausal.scores.curve import SeparableCurve, Terms
from proxcausal.scores.population import Means, Population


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

    def compact(self) -> "ParameterError":
        """The same error in fewer numbers, if the adjusters far outnumber the populations.

        The terms of one dose feature are seen only through the means of their adjusters. So they
        give way to one term for each row of the tables of means.
        """
        terms, slices = self.curve.terms, self.curve.means.slices
        table = np.vstack([each.coefficients for each in slices.values()])
        wide = np.flatnonzero(np.bincount(terms.dose_index) > 2 * len(table))
        if terms.second_index is not None or not len(wide):
            return self
        kept, rows = ~np.isin(terms.dose_index, wide), np.eye(len(table))
        groups = (terms.dose_index == each for each in wide)
        merged = [self.factor[:, at] @ table[:, terms.adjuster_index[at]].T for at in groups]
        factor = np.asarray(np.linalg.qr(np.hstack([self.factor[:, kept], *merged]), mode="r"))
        used, places = np.unique(terms.adjuster_index[kept], return_inverse=True)
        added = np.tile(len(used) + np.arange(len(table)), len(wide))
        doses = np.append(terms.dose_index[kept], wide.repeat(len(table)))
        ends = np.cumsum([len(each.coefficients) for each in slices.values()])
        parts = zip(
            slices.items(), np.split(np.hstack([table[:, used], rows]), ends[:-1]), strict=True
        )
        means = Means({name: replace(each, coefficients=part) for (name, each), part in parts})
        fewer = Terms(terms.dose, doses, np.append(places, added))
        curve = SeparableCurve(fewer, means, np.zeros(len(doses)), anchored=self.curve.anchored)
        return replace(self, curve=curve, factor=factor)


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
