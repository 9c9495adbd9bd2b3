"""The last stage that the kernel outcome methods share: ridge on instruments, then averaging."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Gram
from proxcausal.methods.base import Estimate
from proxcausal.regression.evidence import independent_rows
from proxcausal.regression.penalty import Penalty
from proxcausal.regression.ridge import cross_sum, gram_sum, ridge_solve, spectrum
from proxcausal.regression.spread import Influence, Unspanned
from proxcausal.regression.surface import Surface, Terms, fit_population


@dataclass(frozen=True)
class KernelOutcome:
    """h(w, x, a) = Σⱼ cⱼ unit(w, x)ⱼ k(a, aⱼ), over the landmarks of ``features``."""

    features: Features
    dose: Features  # of the treatment's kernel alone
    unit: Callable[[Points], Array]
    instruments: Callable[[Rows], Array]

    def estimate(
        self,
        data: Dataset,
        gram: Array,
        cross: Array,
        ridge: float,
        noise: float | None,
        penalties: dict[str, Penalty],
        zeta: float | None,
    ) -> Estimate:
        """Solve (gram + ridge) β = cross.

        The ridge stands for a prior variance of ``noise`` / ridge. Where there is no one noise
        level, that variance is read off the size of β.
        """
        values, vectors = spectrum(gram)
        if noise is None:
            size = np.square(cross @ vectors / (values + ridge)).sum()
            noise = float(ridge * size / max(np.sum(values / (values + ridge)), 1.0))
        to_terms = self.features.whitener @ vectors / (values + ridge)
        population, conditioning = fit_population(data, self.unit, zeta)
        index = np.arange(self.features.rank)
        at_landmarks = self.dose.then(self.dose(self.features.landmarks).T)
        surface = Surface(
            Terms((at_landmarks,), index, index), population, to_terms @ (cross @ vectors)
        )
        influence = Influence(
            surface=surface,
            unit=self.unit,
            instruments=self.instruments,
            bread=to_terms @ vectors.T,
            bias=np.sqrt(noise * ridge) * to_terms.T,
            others=(Unspanned(self.dose, min(noise / ridge, 1.0)),),
        )
        return Estimate(surface, influence, penalties | {"zeta": conditioning})

    def regress(
        self, data: Dataset, last: Penalty, penalties: dict[str, Penalty], zeta: float | None
    ) -> Estimate:
        """Ridge regression of the outcome on the instruments, over the rows that have any."""
        gram, cross, squares, mass = data.total(self._regression_sums, "Outcome regression")
        ridge = mass * last.value
        explained = float(cross @ ridge_solve(gram, cross, ridge))
        noise = max(squares - explained, 0.0) / mass * data.rows / independent_rows(data)
        return self.estimate(data, gram, cross, ridge, noise, penalties, zeta)

    def _regression_sums(self, rows: Rows) -> tuple[Array, Array, float, float]:
        instruments = self.instruments(rows)
        weight = rows.weight * instruments.any(axis=1)
        cross = cross_sum(instruments, rows.y, rows.weight)
        return gram_sum(instruments, rows.weight), cross, float(weight @ rows.y**2), weight.sum()


def similarity_to(gram: Gram, features: Features) -> Callable[[Points], Array]:
    """One factor of a product kernel, against the landmarks of that product's features."""
    return partial(gram, right=features.landmarks)


def of_rows(features: Callable[[Points], Array], rows: Rows) -> Array:
    return features(rows.points)
