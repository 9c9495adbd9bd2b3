"""The fitted treatment bridge, and the curve that it gives.

The bridge is φ(z, a) = proxy(z)ᵀ Φ dose(a). The second stage minimises ⟨Φ, ΣΦ⟩ − 2⟨Φ, g⟩ +
λ₂‖Φ‖², where Σ is the mean outer product of sᵢ = μ(wᵢ, aᵢ) ⊗ dose(aᵢ), and g is the mean of
μ(wⱼ, aᵢ) ⊗ dose(aᵢ) over pairs i ≠ j. So Φ = (Σ + λ₂)⁻¹ g.
"""

from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.kernels.features import Features
from proxcausal.regression.products import ProductBasis
from proxcausal.regression.ridge import row_dots

# Dividing by a mean weight below this would only magnify noise.
_LEAST_MEAN_WEIGHT = 0.1


@dataclass(frozen=True)
class Bridge:
    """One direction's second stage, ready to be solved for any target population."""

    embedding: Array  # from similarity with the first stage's landmarks to μ
    dose_sums: Array
    proxy_sums: Array  # first column: over all rows; the rest: against dose features
    own_sums: Array  # the pairs i = j, in the same columns
    population: Array  # weights on those columns for the whole population
    conditioning: Array  # from dose features to such weights
    basis: ProductBasis
    eigenvalues: Array
    lambda2: float
    unexplained: float  # bounds Σ outside the basis; zero at full rank

    def target(self, weights: Array) -> Array:
        """g, with its pairs weighted for one population."""
        every_pair = self.embedding.T @ (self.dose_sums * (self.proxy_sums @ weights)[:, None])
        return every_pair - self.basis.expand(self.own_sums @ weights)

    def gains(self, lambda2: float) -> tuple[float, Array]:
        """(Σ + λ₂)⁻¹, as a multiple of the identity plus a diagonal within the basis."""
        outside = 1 / (lambda2 + self.unexplained)
        return outside, 1 / (self.eigenvalues + lambda2) - outside

    def solve(self, weights: Array, lambda2: float) -> Array:
        target = self.target(weights)
        outside, inside = self.gains(lambda2)
        return outside * target + self.basis.expand(inside * self.basis.project(target))


@dataclass(frozen=True)
class BridgeCurve:
    """f(a) = E[Y φ(Z, a) | A = a]."""

    dose: Features
    proxy: Features
    bridges: tuple[Bridge, ...]
    outcome_embedding: Array  # from dose features to E[Y proxy(Z) | A]
    plain_embedding: Array | None  # and to E[proxy(Z) | A], when normalising

    def coefficients(self, given: Array | None) -> Array:
        """Φ, averaged over the directions."""
        if given is None:
            solved = [bridge.solve(bridge.population, bridge.lambda2) for bridge in self.bridges]
        else:
            features = self.dose({"a": given})[0]
            norm = max(self.dose.gram({"a": given}, {"a": given})[0, 0], 1e-12)
            solved = [b.solve(b.conditioning @ features, b.lambda2 / norm) for b in self.bridges]
        mean: Array = np.mean(solved, axis=0)
        return mean

    def weights(self, points: Points, given: Array | None = None) -> Array:
        """The bridge function itself, at each row."""
        return row_dots(self.proxy(points) @ self.coefficients(given), self.dose(points))

    def _mean_weight(self, dose: Array, bridge: Array) -> Array:
        """The guarded estimate of E[φ | A = a], from dose(a) and Φ dose(a)."""
        if self.plain_embedding is None:
            return np.ones(len(dose))
        return np.maximum(row_dots(dose @ self.plain_embedding, bridge), _LEAST_MEAN_WEIGHT)

    def __call__(self, doses: Array, given: Array | None = None) -> Array:
        dose = self.dose({"a": doses})
        bridge = dose @ self.coefficients(given).T
        return row_dots(dose @ self.outcome_embedding, bridge) / self._mean_weight(dose, bridge)
