"""An estimand is a mean of h at some dose, under a population's weights g.

With α the weight on the residuals that h's equations imply, each row's influence on it is

    θ̂          = Σᵢ wᵢgᵢ h(Wᵢ, Xᵢ, a)
    influenceᵢ = gᵢ (h(Wᵢ, Xᵢ, a) − θ̂)  +  αᵢ (Yᵢ − h(Wᵢ, Xᵢ, Aᵢ))
    αᵢ         = (Σ w g ψ(W, X, a))ᵀ · bread · instrumentsᵢ

and the error of θ̂ is about Σ wᵢ influenceᵢ. Three things add to that:

- For a smoother's weights, θ̂ in the first term is the smoother's fit at the row's own values.
- An arm's curve passes through its observed mean, so g averages Y and h's change from that dose.
- Absorbed labels' intercepts are fitted to the residuals, which adds each label's mean of g to α.

Shapes: J estimates of each of K outcomes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from proxcausal._types import Array
from proxcausal.inference.population import Weights
from proxcausal.passes.matrices import dense, times
from proxcausal.passes.rows import Rows


class RowValues(NamedTuple):
    """What the influence needs of some rows, whatever the question."""

    rows: Rows
    basis: Array  # ψ
    instruments: Array
    outcomes: Array  # (rows, K)
    labels: Array  # the absorbed labels' intercepts, where ψ does not hold them; (rows or 1, K)
    residuals: Array  # (rows, K), scaled up for what fitting took


class Estimand(Protocol):
    def influence(self, values: RowValues) -> Array:
        """(rows, J, K)."""

    def weights(self, values: RowValues) -> tuple[Array, Array]:
        """Each row's g, (rows, J or 1), and the weight on its own noise, (rows, J)."""


@dataclass(frozen=True)
class BridgeEstimand:
    slice: Weights
    at: Array  # the population's features e(v), (1 or J, features)
    loadings: Array  # from ψ to h, (ψ, J, K)
    to_alpha: Array  # breadᵀ times the gradient in h's coefficients, (instruments, J)
    of_outcome: Array  # how much of the outcome's own mean each estimate holds, (J,)
    of_labels: Array  # and how much of the labels' intercepts
    estimates: Array  # θ̂ is e(v) times this, (features, J, K)

    def influence(self, values: RowValues) -> Array:
        rows, shape = values.rows, (len(values.rows), *self.loadings.shape[1:])
        h = times(values.basis, self.loadings.reshape(len(self.loadings), -1)).reshape(shape)
        e = self.slice.smoother.shared(rows.points)
        centred = h - dense(e @ self.estimates.reshape(len(self.estimates), -1)).reshape(shape)
        for share, part in ((self.of_outcome, values.outcomes), (self.of_labels, values.labels)):
            if share.any() and part.any():
                centred += share[:, None] * part[:, None]
        centred *= self.slice(rows, self.at)[:, :, None]
        centred += self._alpha(values)[:, :, None] * values.residuals[:, None]
        return centred

    def weights(self, values: RowValues) -> tuple[Array, Array]:
        g, alpha = self.slice(values.rows, self.at), self._alpha(values)
        return g, alpha + g * self.of_outcome if self.of_outcome.any() else alpha

    def _alpha(self, values: RowValues) -> Array:
        alpha = times(values.instruments, self.to_alpha)
        if self.slice.through_labels is None:
            return alpha
        return alpha + self.slice.through_labels(values.rows.points) @ self.at.T * self.of_labels

    def mixed(self, contrasts: Array) -> "BridgeEstimand":
        """Linear combinations, (J′, J), of estimates that share one population."""
        return replace(
            self,
            loadings=contrasts @ self.loadings,
            to_alpha=self.to_alpha @ contrasts.T,
            of_outcome=contrasts @ self.of_outcome,
            of_labels=contrasts @ self.of_labels,
            estimates=contrasts @ self.estimates,
        )

    def extended(self, to_alpha: Array, means: Array) -> "BridgeEstimand":
        """Then some functions of the coefficients alone, and last the outcomes' own ``means``."""
        added = to_alpha.shape[1] + 1
        after = (0, 0), (0, added), (0, 0)
        estimates = np.pad(self.estimates, after)
        estimates[:, -1] = means
        return replace(
            self,
            loadings=np.pad(self.loadings, after),
            to_alpha=np.column_stack([self.to_alpha, to_alpha, np.zeros(len(to_alpha))]),
            of_outcome=np.append(self.of_outcome, np.eye(added)[-1]),
            of_labels=np.pad(self.of_labels, (0, added)),
            estimates=estimates,
        )
