"""Stage 1: the conditional mean embedding μ(w, a) = E[φ_Z(Z) | W = w, A = a].

    C = (Σᵢ φ_WAᵢ φ_WAᵢᵀ + nλ₁I)⁻¹ Σᵢ φ_WAᵢ φ_Zᵢᵀ        μ(w, a) = Cᵀ φ_WA(w, a)

The sums run over the n first-stage rows. In Algorithm 1's terms, μ(w̃ⱼ, ãⱼ) = Σᵢ Bᵢⱼ φ_Z(zᵢ).
"""

from typing import NamedTuple

from proxcausal._types import Array
from proxcausal.features.nystrom import Features
from proxcausal.features.ridge import ridge_solve
from proxcausal.methods.treatment_bridge.plan import Fold, Plan
from proxcausal.passes.matrices import cross_sum, gram_sum


class Sums(NamedTuple):
    """φ_Z is linear in k_Z(landmarks, z), so its loadings can wait until the sums are done."""

    gram: Array  # Σ φ_WA φ_WAᵀ, (r, r)
    cross: Array  # Σ φ_WA k_Z(landmarks, z)ᵀ, (r, q)
    n: float

    @staticmethod
    def of(inputs: Array, k_z: Array, weight: Array) -> "Sums":
        return Sums(gram_sum(inputs, weight), cross_sum(inputs, k_z, weight), weight.sum())


def solve(plan: Plan, fold: Fold, sums: Sums) -> Features:
    """μ, as a function from rows of (w, a) to (rows, q)."""
    c = ridge_solve(sums.gram, sums.cross @ plan.proxy.loadings, sums.n * fold.lambda1.value)
    return fold.inputs.then(c)
