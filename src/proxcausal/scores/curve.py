"""A curve is a function of doses and of the population to average over.

Most come from an outcome bridge that is a sum of products:

    h(w, x, a) = Σₜ cₜ · dose(a)[iₜ] · ψ(w, x)[jₜ]

The functions ψ are the *adjusters*. The curve is the mean of h over (W, X) (Miao, Geng and
Tchetgen Tchetgen 2018), so it needs only their means, and not the rows.
"""

from dataclasses import dataclass, field
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from proxcausal._types import Array, Indices, Points
from proxcausal.features.nystrom import Features
from proxcausal.passes.matrices import beside, columns_of
from proxcausal.passes.sharing import once
from proxcausal.scores.population import EVERYONE, Means, Population


class Curve(Protocol):
    """f(a) = E[Y(a) | population], on the standardised scale (the paper's Definition 3.1)."""

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        """From encoded doses of shape (doses, columns) to means of shape (doses,)."""


@dataclass(frozen=True)
class Terms:
    """Which dose feature and which adjuster each term multiplies."""

    dose: tuple[Features, ...]  # side by side
    dose_index: Indices  # iₜ
    adjuster_index: Indices  # jₜ
    second_index: Indices | None = None  # of a second dose feature that multiplies the first

    def dose_features(self, points: Points) -> Array:
        return once(points, self, lambda rows: beside(part(rows) for part in self.dose))

    def of_dose(self, points: Points) -> Array:
        """Each term's dose feature, of shape (rows, terms)."""
        features = self.dose_features(points)
        first = columns_of(features, self.dose_index)
        return first if self.second_index is None else first * features[:, self.second_index]

    def __call__(self, points: Points, adjusters: Array) -> Array:
        """The products, of shape (rows, terms). ``adjusters`` may be one row for all."""
        return self.of_dose(points) * columns_of(adjusters, self.adjuster_index)

    def factorised(self, coefficients: Array) -> tuple[Array, Array] | None:
        """L and an orthonormal Q of few columns, with h = (dose features L) · (ψ Q).

        Q has a row for each adjuster up to the last in use. None if each term has its own dose
        feature, since the columns would then be no fewer than the terms.
        """
        if self.second_index is not None or len(set(self.dose_index)) == len(coefficients):
            return None
        table = np.zeros((self.adjuster_index.max() + 1, sum(part.rank for part in self.dose)))
        np.add.at(table, (self.adjuster_index, self.dose_index), coefficients)
        basis, sizes, _ = np.linalg.svd(table, full_matrices=False)
        basis = basis[:, sizes >= 1e-12 * sizes[0]]
        return table.T @ basis, basis


@dataclass(frozen=True)
class SeparableCurve:
    """f(a) = Σₜ cₜ · dose(a)[iₜ] · E[ψ(W, X)[jₜ] | population], plus the population's level.

    An arm's outcome at the dose a′ that it received was observed. So in an *anchored* slice the
    level is that mean, and h gives only the change from a′ to a.
    """

    terms: Terms
    means: Means
    coefficients: Array  # cₜ; or one column an outcome, which gives one curve an outcome
    levels: dict[str, Array] = field(default_factory=dict)  # by slice, on its features
    anchored: tuple[str, ...] = ()

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        values = self.gradient(doses, population) @ self.coefficients
        if (name := self.means.slice_for(population)) in self.levels:
            values += self.means.features(population) @ self.levels[name]
        return values

    def of_dose(self, doses: Array, population: Population) -> Array:
        """(doses, terms)."""
        values = self.terms.of_dose({"a": doses})
        if population.given is None or self.means.slice_for(population) not in self.anchored:
            return values
        return values - self.terms.of_dose({"a": population.given})

    def gradient(self, doses: Array, population: Population = EVERYONE) -> Array:
        """In the coefficients, of shape (doses, terms)."""
        means = self.means(population)[:, self.terms.adjuster_index]
        return self.of_dose(doses, population) * means

    def by_feature(self, doses: Array, name: str) -> tuple[Array, Array]:
        """The gradients and the curves that e(v) combines, each (features, doses, ...)."""
        found, of_dose = self.means.slices[name], self.terms.of_dose({"a": doses})[None]
        if name in self.anchored:
            cells = found.smoother.cells
            received = self.terms.of_dose({"a": cast(Array, cells.arms)})
            of_dose = of_dose - np.tile(received, (len(cells.keys), 1))[:, None]
        gradients = of_dose * found.coefficients[:, None, self.terms.adjuster_index]
        levels = self.levels[name][:, None] if name in self.levels else 0.0
        return gradients, gradients @ self.coefficients + levels

    def loadings(self, doses: Array) -> Array:
        """From the adjusters to h at each dose, of shape (adjusters, doses, ...)."""
        index, width = self.terms.adjuster_index, self.means.slices[""].coefficients.shape[1]
        places = index, np.arange(len(index))
        gathered = [
            sparse.csr_array((each, places), (width, len(index))) @ self.coefficients
            for each in self.terms.of_dose({"a": doses})
        ]
        return np.stack(gathered, axis=1)


@dataclass(frozen=True)
class CorrectedCurve:
    """A curve plus its correction."""

    curve: Curve
    correction: Curve

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return self.curve(doses, population) + self.correction(doses, population)


def means_of(curve: Curve) -> Means | None:
    """Those of its adjusters, if it has any."""
    return getattr(curve.curve if isinstance(curve, CorrectedCurve) else curve, "means", None)
