"""A curve's uncertainty, in a form that needs no data to evaluate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from proxcausal._types import Array, Points
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.regression.ridge import spectrum
from proxcausal.regression.surface import Surface


@dataclass(frozen=True)
class Wobble:
    """Independent ways in which a surface may be off: one row each, at one standard deviation."""

    surface: Surface
    coefficients: Array
    means: Array

    def covariance(self, doses: Array, given: Array | None) -> Array:
        terms, population = self.surface.terms, self.surface.population
        mean = population(given)
        shifts = self.coefficients * mean[:, terms.unit_index]
        shifts[: len(self.means)] += (
            population.noise_ratio(given)
            * self.means[:, terms.unit_index]
            * self.surface.coefficients
        )
        errors = terms({"a": doses}, np.ones_like(mean)) @ shifts.T
        return errors @ errors.T


@dataclass(frozen=True)
class Unspanned:
    """Prior variance that the features cannot express, as at doses far from the data."""

    features: Features
    variance: float

    def covariance(self, doses: Array, given: Array | None) -> Array:
        points = {"a": doses}
        spanned = self.features(points)
        return self.variance * (self.features.gram(points, points) - spanned @ spanned.T)


@dataclass(frozen=True)
class Spread:
    """Independent sources of error."""

    sources: tuple[Wobble | Unspanned, ...]

    def covariance(self, doses: Array, given: Array | None) -> Array:
        total: Array = np.sum([source.covariance(doses, given) for source in self.sources], axis=0)
        return total


@dataclass(frozen=True)
class Influence:
    """A surface whose error is, to first order, a sum of one score a row.

    The score is the instruments times Y − h(W, X, A). That residual uses W itself and not its
    prediction, which is what brings in the first stage's error.
    """

    surface: Surface
    unit: Callable[[Points], Array]
    instruments: Callable[[Rows], Array]
    bread: Array  # from summed scores to coefficients
    bias: Array  # as Wobble.coefficients: what the penalty may have shrunk away
    others: tuple[Wobble | Unspanned, ...] = ()

    def __call__(self, data: Dataset) -> Spread:
        (sums,) = data.total(partial(self._sums, data.groups), "Standard errors")
        factor = square_root(score_covariance(sums, data.groups))
        scores = self.bread.shape[1]
        coefficients = np.vstack([factor[:, :scores] @ self.bread.T, self.bias])
        wobble = Wobble(self.surface, coefficients, factor[:, scores:] / data.rows)
        return Spread((wobble, *self.others))

    def residual(self, rows: Rows, unit: Array) -> Array:
        return rows.y - self.surface.terms(rows.points, unit) @ self.surface.coefficients

    def _sums(self, groups: int, rows: Rows) -> tuple[Array]:
        unit = self.unit(rows.points)
        residual = self.residual(rows, unit)
        scores = [self.instruments(rows) * residual[:, None], unit - self.surface.population(None)]
        return (score_sums(np.hstack(scores), rows, groups),)


def score_sums(scores: Array, rows: Rows, groups: int) -> Array:
    """A block's share of `score_covariance`: cluster totals, or else the outer products."""
    if not groups:
        weighted = scores * rows.weight[:, None]
        return weighted.T @ weighted
    members = sparse.csr_array(
        (rows.weight, (rows.group, np.arange(len(rows)))), (groups, len(rows))
    )
    return np.asarray(members @ scores)


def score_covariance(sums: Array, groups: int) -> Array:
    """The covariance of the scores' total."""
    return sums.T @ sums * (groups / (groups - 1)) if groups else sums


def square_root(covariance: Array) -> Array:
    """R with RᵀR = covariance, and no more rows than its rank."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = spectrum(covariance / scale / scale[:, None])
    kept = values > 1e-12 * values[-1]
    root: Array = (vectors[:, kept] * np.sqrt(values[kept])).T * scale
    return root
