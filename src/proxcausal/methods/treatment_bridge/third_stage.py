"""Stage 3: E[Y φ_Z(Z) | A = a] = Tᵀ φ_A(a), by ridge regression on all n rows.

    T = (Σᵢ φ_Aᵢ φ_Aᵢᵀ + nλ₃I)⁻¹ Σᵢ yᵢ φ_Aᵢ φ_Zᵢᵀ        of shape (p, q)

In Algorithm 1's terms, D K_Aa holds the inner products of Tᵀφ_A(a) with each φ_Z(zᵢ). The same
regression with every yᵢ = 1 gives E[φ_Z(Z) | A = a], for normalising.
"""

from typing import NamedTuple

from proxcausal._types import Array
from proxcausal.features.ridge import ridge_inverse
from proxcausal.methods.treatment_bridge.plan import Plan
from proxcausal.passes.matrices import cross_sum, gram_sum
from proxcausal.passes.rows import Rows


class Sums(NamedTuple):
    """As in the first stage, φ_Z's loadings wait until the sums are done."""

    gram: Array  # Σ φ_A φ_Aᵀ, (p, p)
    with_outcome: Array  # Σ y k_Z(landmarks, z) φ_Aᵀ, (q, p)
    with_one: Array  # the same without y
    n: float

    @staticmethod
    def of(dose: Array, k_z: Array, rows: Rows) -> "Sums":
        return Sums(
            gram=gram_sum(dose, rows.weight),
            with_outcome=cross_sum(k_z, dose, rows.weight * rows.y),
            with_one=cross_sum(k_z, dose, rows.weight),
            n=rows.weight.sum(),
        )


def solve(plan: Plan, sums: Sums) -> tuple[Array, Array | None]:
    """T, and its twin without y if the plan normalises."""
    inverse, loadings = ridge_inverse(sums.gram, sums.n * plan.lambda3.value), plan.proxy.loadings
    with_one = inverse @ sums.with_one.T @ loadings if plan.normalize else None
    return inverse @ sums.with_outcome.T @ loadings, with_one
