"""Sums over all pairs of rows, at the cost of sums over rows.

B̄ and B̃ join row l's outcome proxy to row j's dose. The first stage's kernel is a product, so
μ(w, a) = Pᵀ (k_W(landmarks, w) ⊙ k_A(landmarks, a)), with P its (r, q) loadings. The double sum
then factorises:

    Σⱼ Σₗ θₗ μ(wₗ, aⱼ) φ_A(aⱼ)ᵀ = Pᵀ diag(Σₗ θₗ k_W(landmarks, wₗ)) Σⱼ k_A(landmarks, aⱼ) φ_A(aⱼ)ᵀ

Every θ that is needed is linear in eₗ = (1, φ_A(aₗ)): constant in Algorithm 1, and a ridge
regression on the dose in Algorithm 2. So θₗ = eₗᵀt, and a vector t names the population.
"""

from typing import NamedTuple

from proxcausal._types import Array
from proxcausal.passes.matrices import cross_sum, gram_sum, with_constant


class PairSums(NamedTuple):
    """Weighted sums over one stage's rows."""

    dose_gram: Array  # Σ e eᵀ, (1 + p, 1 + p)
    squared_weight: float
    by_dose: Array  # Σ k_A(landmarks, a) φ_A(a)ᵀ, (r, p)
    by_proxy: Array  # Σ k_W(landmarks, w) eᵀ, (r, 1 + p)

    @staticmethod
    def of(k_a: Array, k_w: Array, dose: Array, weight: Array) -> "PairSums":
        e = with_constant(dose)
        return PairSums(
            dose_gram=gram_sum(e, weight),
            squared_weight=float(weight @ weight),
            by_dose=cross_sum(k_a, dose, weight),
            by_proxy=cross_sum(k_w, e, weight),
        )

    @property
    def rows(self) -> float:
        """m, or with weights their total."""
        return float(self.dose_gram[0, 0])

    @property
    def pairs(self) -> float:
        """m (m − 1), or with weights the total of their products over l ≠ j."""
        return self.rows**2 - self.squared_weight

    def over_all_pairs(self, loadings: Array) -> Array:
        """The double sum with every θₗ = 1, the pairs l = j included."""
        return double_sum(loadings, self.by_dose, self.by_proxy[:, 0])


def double_sum(loadings: Array, by_dose: Array, by_proxy: Array) -> Array:
    """Pᵀ diag(by_proxy) by_dose, of shape (q, p)."""
    return loadings.T @ (by_dose * by_proxy[:, None])
