"""The last stage that the kernel outcome methods share: ridge on instruments, then averaging.

With φ the features of a product kernel k_A × k_ψ, the bridge is h = φᵀβ, and

    β = (gram + ridge I)⁻¹ cross

Each method has its own gram, (rank, rank), and cross, (rank,). Since φ is the kernel against
landmarks times its loadings, h(w, x, a) = Σⱼ cⱼ k_A(a, aⱼ) ψⱼ(w, x) with c = loadings β, where the
basis function ψⱼ is k_ψ against landmark j.
"""

from dataclasses import dataclass, replace

import numpy as np

from proxcausal._types import Array
from proxcausal.features.algebra import FeatureMap
from proxcausal.features.design import Design
from proxcausal.features.fixed_effects import Regression
from proxcausal.features.nystrom import Features
from proxcausal.features.penalty import Penalty
from proxcausal.features.ridge import spectrum
from proxcausal.inference.bridge import EstimatedBridge
from proxcausal.inference.curve import Terms
from proxcausal.inference.errors import NystromResidual
from proxcausal.passes.precision import shortened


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


def fit_for_every_time(penalty: Penalty, design: Design, *, moments: bool = False) -> Penalty:
    """Survival curves may differ where the mean times, on which a penalty is tuned, do not.

    So there a tuned penalty is held to a prior as wide as the noise. A regression on kernel
    ``moments`` has squared eigenvalues, and so needs that penalty squared.
    """
    if design.data.schema.measure.kind != "time" or not len(penalty.grid):
        return penalty
    return replace(penalty, value=min(penalty.value, design.independent_rows ** -(1 + moments)))


def regress(design: Design, regression: Regression, penalty: Penalty) -> tuple[RidgeSystem, float]:
    """Ridge regression of Y on the instruments, and the noise variance σ² that it leaves.

    σ² = (yᵀy − crossᵀβ) / n, times the design effect of any weights and clusters.
    """
    sums = regression.sums
    system = RidgeSystem.of(sums.gram, sums.cross[:, 0], sums.mass * penalty.value)
    residual = max(float(sums.squares[0] - system.cross @ system.beta), 0.0)
    noise = residual / (sums.mass - regression.absorbed)
    return system, noise * design.data.rows / design.independent_rows


def kernel_bridge(
    features: Features,
    dose: Features,
    basis: FeatureMap,
    instruments: FeatureMap,
    system: RidgeSystem,
    noise: float,
) -> EstimatedBridge:
    """h, for the features φ and for ``dose``, those of k_A alone.

    The ridge stands for a prior β ~ N(0, σ² / ridge). It shrinks away ridge (gram + ridge I)⁻¹ β,
    whose prior covariance is σ² ridge (gram + ridge I)⁻².
    """
    to_terms = features.loadings @ system.vectors / (system.values + system.ridge)
    index, at_landmarks = np.arange(features.rank), dose.then(dose(features.landmarks).T)
    return EstimatedBridge(
        terms=Terms((at_landmarks,), index, index),
        basis=basis,
        coefficients=to_terms @ system.cross,
        instruments=instruments,
        bread=shortened(to_terms @ system.vectors.T),
        shrinkage=np.full(features.rank, np.sqrt(noise * system.ridge)),
        others=(NystromResidual(dose, min(noise / system.ridge, 1.0)),),
    )
