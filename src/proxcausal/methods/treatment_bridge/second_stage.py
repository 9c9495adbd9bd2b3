"""Stage 2: the bridge φ(z, a) = φ_Z(z)ᵀ Φ φ_A(a), with Φ of shape (q, p).

Over the m second-stage rows, let sᵢ = μ(w̃ᵢ, ãᵢ) φ_A(ãᵢ)ᵀ. Then Φ minimises

    ⟨Φ, ΣΦ⟩ − 2⟨Φ, g⟩ + λ₂‖Φ‖²        Σ = (1/m) Σᵢ sᵢ ⊗ sᵢ
                                        g = (1/m) Σⱼ Σ_{l ≠ j} θₗ μ(w̃ₗ, ãⱼ) φ_A(ãⱼ)ᵀ

so Φ = (Σ + λ₂)⁻¹ g. With Φ = Σᵢ αᵢsᵢ + αₘ₊₁ g, the three terms are Algorithm 1's αᵀLᵀLα / m,
2αᵀM and λ₂αᵀNα. There θₗ = 1 / (m − 1); in Algorithm 2, θ = (K_ÃÃ + mζI)⁻¹ K_Ãa′.

Σ is held in an orthonormal basis of s dimensions for the span of the sᵢ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.features.ridge import ridge_inverse, spectrum
from proxcausal.methods.treatment_bridge.pairs import PairSums, double_sum
from proxcausal.methods.treatment_bridge.tensors import TensorBasis
from proxcausal.passes.matrices import cross_sum, gram_sum, with_constant


class Sums(NamedTuple):
    """Sums of the sᵢ's coordinates in the basis."""

    gram: Array  # m Σ, (s, s)
    same_row: Array  # Σ w² sᵢ eᵢᵀ, (s, 1 + p): the pairs l = j, which g leaves out

    @staticmethod
    def of(coordinates: Array, dose: Array, weight: Array) -> "Sums":
        same_row = cross_sum(coordinates, with_constant(dose), weight**2)
        return Sums(gram_sum(coordinates, weight), same_row)


@dataclass(frozen=True)
class SecondStage:
    """Σ and the makings of g: one fold's problem, ready for any λ₂ and any population."""

    basis: TensorBasis  # in which Σ is diagonal
    eigenvalues: Array  # of Σ, (s,)
    beyond_basis: float  # the trace of Σ outside the basis; zero at full rank
    embedding_loadings: Array  # P in pairs.py
    by_dose: Array  # as in PairSums
    by_proxy: Array
    same_row: Array  # as in Sums
    everyone: Array  # the t with eₗᵀt = θₗ / m in Algorithm 1, (1 + p,)
    conditioning: Array  # from φ_A(a′) to that t in Algorithm 2, (1 + p, p)

    def target(self, t: Array) -> Array:
        """g, for the population whose θₗ / m is eₗᵀt."""
        every_pair = double_sum(self.embedding_loadings, self.by_dose, self.by_proxy @ t)
        return every_pair - self.basis.expand(self.same_row @ t)

    def inverse(self, lambda2: float) -> tuple[float, Array]:
        """(Σ + λ₂)⁻¹, as a multiple of the identity plus a diagonal within the basis."""
        outside = 1 / (lambda2 + self.beyond_basis)
        return outside, 1 / (self.eigenvalues + lambda2) - outside

    def solve(self, t: Array, lambda2: float) -> Array:
        """Φ = (Σ + λ₂)⁻¹ g."""
        g = self.target(t)
        outside, inside = self.inverse(lambda2)
        return outside * g + self.basis.expand(inside * self.basis.project(g))

    def solve_each(self, left: Array, right: Array, lambda2: float) -> Array:
        """(Σ + λ₂)⁻¹ leftᵢ rightᵢᵀ for each row, of shape (rows, q, p)."""
        outside, inside = self.inverse(lambda2)
        within = [self.basis.expand(each) for each in self.basis(left, right) * inside]
        solved: Array = outside * left[:, :, None] * right[:, None] + within
        return solved


def diagonalise(
    basis: TensorBasis,
    beyond_basis: float,
    embedding_loadings: Array,
    pairs: PairSums,
    sums: Sums,
    zeta: float,
) -> tuple[SecondStage, Array]:
    """The problem, and the (s, s) rotation from ``basis`` to the eigenvectors of Σ."""
    m = pairs.rows
    eigenvalues, rotation = spectrum(sums.gram / m)
    # In features, θₗ = φ_A(ãₗ)ᵀ (Σ φ_A φ_Aᵀ + mζI)⁻¹ φ_A(a′).
    conditioning = ridge_inverse(pairs.dose_gram[1:, 1:], m * zeta)
    stage = SecondStage(
        basis=basis.rotated(rotation),
        eigenvalues=eigenvalues,
        beyond_basis=beyond_basis,
        embedding_loadings=embedding_loadings,
        by_dose=pairs.by_dose,
        by_proxy=pairs.by_proxy,
        same_row=rotation.T @ sums.same_row,
        everyone=np.eye(len(pairs.dose_gram))[0] / pairs.pairs,
        conditioning=np.pad(conditioning, ((1, 0), (0, 0))) / m,
    )
    return stage, rotation
