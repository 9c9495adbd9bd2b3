"""The last stage that the kernel outcome methods share: ridge on instruments, then averaging.

With φ the features of a product kernel k_A × k_ψ, the bridge is h = φᵀβ, and

    β = (gram + ridge I)⁻¹ cross

Each method has its own gram, (rank, rank), and cross, (rank,). Since φ is the kernel against
landmarks times its loadings, h(w, x, a) = Σⱼ cⱼ k_A(a, aⱼ) ψⱼ(w, x) with c = loadings β, where the
adjuster ψⱼ is k_ψ against landmark j.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.curves.averaging import AdjusterMeans, Adjusters
from proxcausal.curves.covariance import NystromResidual
from proxcausal.curves.influence import Influence
from proxcausal.curves.separable import SeparableCurve, Terms
from proxcausal.data.rows import Rows
from proxcausal.features.bank import FeatureBank
from proxcausal.kernels.function import KernelFunction
from proxcausal.kernels.nystrom import Features
from proxcausal.methods.base import Solution
from proxcausal.regression.penalty import Penalty
from proxcausal.regression.ridge import RegressionSums, spectrum
from proxcausal.regression.splits import Split


@dataclass(frozen=True)
class RidgeSystem:
    """(gram + ridge I) β = cross, in the eigenvectors of gram."""

    values: Array
    vectors: Array
    cross: Array  # rotated
    ridge: float

    @staticmethod
    def of(gram: Array, cross: Array, ridge: float) -> "RidgeSystem":
        values, vectors = spectrum(gram)
        return RidgeSystem(values, vectors, cross @ vectors, ridge)

    @property
    def beta(self) -> Array:
        """Rotated, as ``cross`` is."""
        return self.cross / (self.values + self.ridge)

    @property
    def freedom(self) -> float:
        return float(np.sum(self.values / (self.values + self.ridge)))


@dataclass(frozen=True)
class KernelBridge:
    """The form of h, before its coefficients are known."""

    features: Features  # φ
    dose: Features  # of k_A alone
    adjusters: Adjusters
    instruments: Callable[[Points], Array]  # to (rows, rank)
    split: Split | None = None  # if given, only its second stage's rows enter

    def regress(self, bank: FeatureBank, penalty: Penalty) -> tuple[RidgeSystem, float]:
        """Ridge regression of Y on the instruments, and the noise variance σ² that it leaves.

        σ² = (yᵀy − crossᵀβ) / n, times the design effect of any weights and clusters.
        """
        sums = bank.data.total(self._regression_sums, "Outcome regression")
        system = RidgeSystem.of(sums.gram, sums.cross, sums.mass * penalty.value)
        noise = max(float(sums.squares - system.cross @ system.beta), 0.0) / sums.mass
        return system, noise * bank.data.rows / bank.independent_rows

    def solution(
        self,
        system: RidgeSystem,
        noise: float,
        means: AdjusterMeans,
        penalties: dict[str, Penalty],
    ) -> Solution:
        """The curve, with what its covariance needs.

        The ridge stands for a prior β ~ N(0, σ² / ridge). It shrinks away
        ridge (gram + ridge I)⁻¹ β, whose prior covariance is σ² ridge (gram + ridge I)⁻².
        """
        to_terms = self.features.loadings @ system.vectors / (system.values + system.ridge)
        index = np.arange(self.features.rank)
        at_landmarks = self.dose.then(self.dose(self.features.landmarks).T)
        curve = SeparableCurve(Terms((at_landmarks,), index, index), means, to_terms @ system.cross)
        influence = Influence(
            curve=curve,
            adjusters=self.adjusters,
            instruments=self._instruments_or_zero,
            bread=to_terms @ system.vectors.T,
            bias_factor=np.sqrt(noise * system.ridge) * to_terms.T,
            others=(NystromResidual(self.dose, min(noise / system.ridge, 1.0)),),
        )
        return Solution(curve, influence, penalties)

    def _regression_sums(self, rows: Rows) -> RegressionSums:
        rows = rows[~self.split.is_first(rows)] if self.split else rows
        return RegressionSums.of(self.instruments(rows.points), rows.y, rows.weight)

    def _instruments_or_zero(self, rows: Rows) -> Array:
        if self.split is None:
            return self.instruments(rows.points)
        second, instruments = ~self.split.is_first(rows), np.zeros((len(rows), self.features.rank))
        instruments[second] = self.instruments(rows[second].points)
        return instruments


def similarity_to(kernel: KernelFunction, features: Features) -> Adjusters:
    """One factor of a product kernel, against the landmarks of that product's features."""
    return partial(kernel, right=features.landmarks)
