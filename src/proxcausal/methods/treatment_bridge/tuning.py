"""Choosing λ₂, as in the paper's supplement under "Hyperparameter Selection".

The loss is the second stage's own, on the n first-stage rows, plus a charge for complexity:

    ⟨Φ, Σ₁Φ⟩ − 2⟨Φ, g₁⟩ + (2σ² / m) Σₖ dₖ / (dₖ + λ₂)

Σ₁ and g₁ are Σ and g formed on those rows, and the dₖ are the eigenvalues of Σ. Whatever λ₂ is, Φ
is a multiple of G, the second stage's sum over all pairs, plus something in the basis. So 1 + s
coordinates hold every candidate, and one pass serves the whole grid.
"""

from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.features.penalty import Penalty, best_penalty
from proxcausal.methods.treatment_bridge.pairs import PairSums
from proxcausal.methods.treatment_bridge.plan import Plan
from proxcausal.methods.treatment_bridge.second_stage import SecondStage
from proxcausal.methods.treatment_bridge.tensors import TensorBasis
from proxcausal.passes.matrices import cross_sum, gram_sum, row_dots


class Sums(NamedTuple):
    """Sums of sᵢ = μ(wᵢ, aᵢ) φ_A(aᵢ)ᵀ over the first stage's rows."""

    gram: Array  # n Σ₁ between G and the basis, (1 + s, 1 + s)
    same_row: Array  # Σ w² sᵢ, (q, p)

    @staticmethod
    def of(mu: Array, dose: Array, weight: Array, all_pairs: Array, basis: TensorBasis) -> "Sums":
        products = np.column_stack([row_dots(mu @ all_pairs, dose), basis(mu, dose)])
        return Sums(gram_sum(products, weight), cross_sum(mu, dose, weight**2))


def choose_lambda2(
    plan: Plan, stage: SecondStage, rotation: Array, first: PairSums, second: PairSums, sums: Sums
) -> Penalty:
    """The best of the plan's grid. ``rotation`` leads from the basis of ``sums`` to the stage's."""
    g1 = (first.over_all_pairs(stage.embedding_loadings) - sums.same_row) / first.pairs
    along_all_pairs = np.sum(second.over_all_pairs(stage.embedding_loadings) * g1)
    linear = np.append(along_all_pairs, rotation @ stage.basis.project(g1))
    g = stage.basis.project(stage.target(stage.everyone))
    same_row = stage.same_row @ stage.everyone

    def loss(lambda2: float) -> float:
        outside, inside = stage.inverse(lambda2)
        phi = np.append(outside / second.pairs, rotation @ (inside * g - outside * same_row))
        freedom = np.sum(stage.eigenvalues / (stage.eigenvalues + lambda2))
        held_out = phi @ sums.gram @ phi / first.rows - 2 * linear @ phi
        return float(held_out + 2 * plan.complexity * freedom / second.rows)

    return best_penalty(plan.lambda2_grid, np.array([loss(each) for each in plan.lambda2_grid]))
