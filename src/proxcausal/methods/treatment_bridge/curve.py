"""The fitted treatment bridge, and the curve that it gives."""

from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.curves.curve import EVERYONE, Population
from proxcausal.kernels.nystrom import Features
from proxcausal.methods.treatment_bridge.second_stage import SecondStage
from proxcausal.regression.ridge import row_dots

# Dividing by a mean weight below this would only magnify noise.
_LEAST_MEAN_WEIGHT = 0.1


@dataclass(frozen=True)
class BridgeCurve:
    """f(a) = E[Y φ(Z, a) | A = a] = (Tᵀφ_A(a))ᵀ Φ φ_A(a), which is the algorithms' αᵀE."""

    dose: Features  # φ_A
    proxy: Features  # φ_Z
    stages: tuple[SecondStage, ...]  # one a fold
    lambda2: tuple[float, ...]
    with_outcome: Array  # T, (p, q)
    with_one: Array | None  # the same for E[φ_Z(Z) | A], when normalising

    def coefficients(self, population: Population) -> Array:
        """Φ, of shape (q, p), averaged over the folds."""
        folds = zip(self.stages, self.lambda2, strict=True)
        if population.given is None:
            solved = [stage.solve(stage.everyone, lambda2) for stage, lambda2 in folds]
        else:
            # Algorithm 2's factors of k_A(a′, a′) cancel, but for one that divides λ₂.
            given = {"a": population.given}
            features, k = self.dose(given)[0], max(self.dose.kernel(given, given)[0, 0], 1e-12)
            solved = [
                stage.solve(stage.conditioning @ features, lambda2 / k) for stage, lambda2 in folds
            ]
        mean: Array = np.mean(solved, axis=0)
        return mean

    def weights(self, points: Points, population: Population) -> Array:
        """φ(z, a) = φ_Z(z)ᵀ Φ φ_A(a) at each row."""
        return row_dots(self.proxy(points) @ self.coefficients(population), self.dose(points))

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        dose = self.dose({"a": doses})
        bridge = dose @ self.coefficients(population).T
        curve = row_dots(dose @ self.with_outcome, bridge)
        if self.with_one is None:
            return curve
        # Not in the paper: E[φ(Z, a) | A = a] is 1 in truth, and dividing by it undoes shrinkage.
        return curve / np.maximum(row_dots(dose @ self.with_one, bridge), _LEAST_MEAN_WEIGHT)
