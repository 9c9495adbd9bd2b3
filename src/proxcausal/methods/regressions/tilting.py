"""From the treatment's coefficient θ to curves, and to the rows' influence on them.

In both models a change of dose multiplies a unit's expected outcome by a factor that the confounder
does not enter. So each row's own outcome can be moved to any dose a:

    Y(a) = Σₖ mₖ exp(τₖ sᵀ(a − A))        s = θ (1, V)

For a log-linear mean there is one k, with m = Y and τ = 1. For a time to an event, mₖ is the
time lived in interval k and −τₖ is its middle. With δθᵢ a row's influence on θ,

    influenceᵢ = gᵢ (Yᵢ(a) − mean of Y(a))  +  (mean of ∂Y(a)/∂θ)ᵀ δθᵢ

The means themselves need no rows. With φ the features of the kernel exp(aᵀb), exp(τsᵀa) =
φ(a)ᵀφ(τs), which makes Y(a) a sum of terms as in `inference/curve.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Array, Indices, Points
from proxcausal.features.algebra import Beside, Constant, FeatureMap
from proxcausal.features.design import Design
from proxcausal.features.kernels import KernelFunction
from proxcausal.features.nystrom import Features
from proxcausal.inference.curve import SeparableCurve, Terms
from proxcausal.inference.errors import Covariance
from proxcausal.inference.estimand import RowValues
from proxcausal.inference.estimator import average_basis
from proxcausal.inference.kept import KeptRows, stands_for
from proxcausal.inference.population import EVERYONE, Means, Population, Slices, Weights
from proxcausal.inference.row_errors import RowErrors, leverages, total_of
from proxcausal.passes.blocks import BLOCK_ROWS
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import dense, row_products, with_constant
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps
from proxcausal.study.hashing import distinct_rows

_MOST_RANK, _MOST_PRODUCTS, _MOST_EFFECTS = 48, 1500, 100
_SLOPES_SEEN, _TOLERANCE = 256, 1e-14
_ON_THETA = "influence on theta"  # its key in a kept row's points


@dataclass(frozen=True)
class Slopes:
    """s = θ (1, V), for the modifiers V."""

    theta: Array  # (dose columns, 1 + modifier columns)
    modifiers: Indices

    @staticmethod
    def of(data: Dataset, theta: Array) -> "Slopes":
        if theta.size > _MOST_EFFECTS:
            raise DataError(
                f"The treatment and modifiers make {theta.size:,} coefficients, and this method's "
                f'limit is {_MOST_EFFECTS}. Merge labels, or use method="auto".'
            )
        return Slopes(theta.reshape(data.schema["a"].width, -1), data.modifier_places)

    def columns(self, points: Points) -> Array:
        return with_constant(points["x"][:, self.modifiers])

    def __call__(self, points: Points) -> Array:
        return self.columns(points) @ self.theta.T

    def dose_features(self, pilot: Rows, spans: Array) -> Features:
        """φ, where ``spans`` holds every τ that will be used."""
        slopes = distinct_rows(self.columns(pilot.points)) @ self.theta.T
        ends = np.append(slopes.argmin(axis=0), slopes.argmax(axis=0))
        seen = np.vstack([slopes[:_SLOPES_SEEN], slopes[ends]])
        kernel = KernelFunction.of("exp", "a", np.ones(len(self.theta)))
        rank = min(_MOST_RANK, _MOST_PRODUCTS // self.theta.size)
        return Features.fit(kernel, {"a": np.vstack([k * seen for k in spans])}, rank, _TOLERANCE)


@dataclass(frozen=True)
class Tilted(FeatureMap):
    """mₖ exp(−τₖsᵀA) φ(τₖs): for each k, or else their sum."""

    slopes: Slopes
    dose: Features  # φ
    spans: Array  # τ
    amounts: FeatureMap  # m
    summed: bool

    @property
    def width(self) -> int:
        return self.dose.rank * (1 if self.summed else len(self.spans))

    def __call__(self, points: Points) -> Array:
        own = self.slopes(points)
        slopes, codes = np.unique(own, axis=0, return_inverse=True)
        tilts = (slopes[:, None] * self.spans[:, None]).reshape(-1, slopes.shape[1])
        features = self.dose({"a": tilts}).reshape(len(slopes), len(self.spans), -1)
        back = np.exp(np.outer(-np.sum(own * points["a"], axis=1), self.spans))
        values = (self.amounts.shared(points) * back)[:, :, None] * features[codes.ravel()]
        return np.asarray(values.sum(axis=1) if self.summed else values.reshape(len(own), -1))


@dataclass(frozen=True)
class TiltedEstimator:
    """Called, it is the curve. With no ``spans`` a row's value is sᵀa, as a hazard's is."""

    slopes: Slopes
    spans: Array | None
    amounts: FeatureMap  # m, of points that hold Y too
    mixing: Array  # from the k to the outcomes, (k, K)
    offset: float  # added to each of those
    terms: Terms
    coefficients: Array
    slices: Slices
    # δθ, until the fit is saved. The kept rows hold their own.
    on_theta: Callable[[Rows], Array] | None = field(default=None, compare=False)

    @property
    def curve(self) -> SeparableCurve:
        return SeparableCurve(self.terms, self.means, self.coefficients)

    @property
    def means(self) -> Means:
        return Means(self.slices)

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return self.curve(doses, population)

    @property
    def width(self) -> int:
        return self.slopes.theta.size + self.amounts.width

    def errors(self, design: Design) -> Steps[RowErrors]:
        return RowErrors(
            self, (yield from KeptRows.of(design, self.width, self._stakes, self._edit))
        )

    def _stakes(self, rows: Rows) -> list[Array]:
        amounts = self.amounts.shared(rows.with_outcome) @ self.mixing + self.offset
        squares = np.square(rows.weight[:, None] * np.hstack([amounts, self._on_theta(rows)]))
        return [np.square(rows.weight[:, None]), leverages(self.slices, rows), squares]

    def _edit(self, rows: Rows) -> Rows:
        on_theta = np.vstack(list(map(self._on_theta, rows.blocks(BLOCK_ROWS))))
        return replace(rows, points=rows.points | {_ON_THETA: on_theta})

    def _on_theta(self, rows: Rows) -> Array:
        if _ON_THETA in rows.points:
            return rows.points[_ON_THETA]
        assert self.on_theta is not None
        return self.on_theta(rows)

    def values(self, rows: Rows) -> RowValues:
        amounts = self.amounts(rows[:].with_outcome)
        none = np.zeros((len(rows), self.mixing.shape[1]))
        return RowValues(rows, amounts, self._on_theta(rows), none, none, none)

    def moved(self, values: RowValues, dose: Array) -> tuple[Array, Array, Array]:
        """Each row's Y(a); its derivative in the exponent; and that exponent's in θ."""
        points = values.rows.points
        change = np.broadcast_to(dose - points["a"] * (self.spans is not None), points["a"].shape)
        exponent = np.sum(self.slopes(points) * change, axis=1, keepdims=True)
        in_theta = row_products(change, self.slopes.columns(points))
        if self.spans is None:
            return exponent, np.ones_like(exponent), in_theta
        tilted = values.basis * np.exp(exponent * self.spans)
        return tilted @ self.mixing + self.offset, tilted * self.spans @ self.mixing, in_theta

    def estimand(self, doses: Array, population: Population, kept: KeptRows) -> "_TiltedEstimand":
        weights, at = self.slices[self.means.slice_for(population)], self.means.features(population)

        def gradients(values: RowValues) -> Array:
            rows = values.rows
            shares = weights(rows, at).T * rows.weight * stands_for(rows)
            moved = (self.moved(values, dose) for dose in doses)
            pairs = zip(moved, np.broadcast_to(shares, (len(doses), len(rows))), strict=True)
            return np.array([(in_theta.T * g) @ rate for (_, rate, in_theta), g in pairs])

        loadings = self.curve.loadings(self.curve.of_dose(doses, population))
        estimates = np.tensordot(weights.coefficients, loadings, 1)
        return _TiltedEstimand(self, doses, weights, at, estimates, total_of(self, kept, gradients))

    def allowance(self, doses: Array, population: Population) -> Covariance:
        return Covariance.of((), doses, population)

    def then(self, matrix: Array) -> "TiltedEstimator":
        return replace(self, mixing=self.mixing @ matrix, coefficients=self.coefficients @ matrix)


@dataclass(frozen=True)
class _TiltedEstimand:
    estimator: TiltedEstimator
    doses: Array
    slice: Weights
    at: Array
    estimates: Array  # (features, J, K)
    gradients: Array  # in θ, (J, θ, K)

    def influence(self, values: RowValues) -> Array:
        moved = np.stack([self.estimator.moved(values, dose)[0] for dose in self.doses], axis=1)
        e = self.slice.smoother.shared(values.rows.points)
        moved -= dense(e @ self.estimates.reshape(len(self.estimates), -1)).reshape(moved.shape)
        g = self.slice(values.rows, self.at)[:, :, None]
        return np.asarray(g * moved + np.tensordot(values.instruments, self.gradients, (1, 1)))

    def weights(self, values: RowValues) -> tuple[Array, Array]:
        """A row's noise is already in δθ, which stands for α."""
        alpha = values.instruments @ self.gradients.sum(axis=2).T
        return self.slice(values.rows, self.at), alpha


def tilted_means(
    design: Design, tilted: Tilted, on_theta: Callable[[Rows], Array]
) -> Steps[TiltedEstimator]:
    """The mean of Y(a), standardised. The amounts are in the outcome's own units."""
    outcome, index = design.data.schema.outcome, np.arange(1 + tilted.dose.rank)
    terms = Terms((Features.constant("a"), tilted.dose), index, index)
    offset, unit = -outcome.centre / outcome.scale, 1 / outcome.scale
    coefficients = np.append(offset, np.full(tilted.dose.rank, unit))
    basis = Beside((Constant(), tilted))
    slices = yield from average_basis(design, terms, basis, coefficients)
    mixing = np.full((len(tilted.spans), 1), unit)
    h = terms, coefficients, slices, on_theta
    return TiltedEstimator(tilted.slopes, tilted.spans, tilted.amounts, mixing, offset, *h)
