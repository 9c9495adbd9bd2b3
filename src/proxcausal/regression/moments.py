"""Maximum moment restriction: a ridge fit whose residuals no kernel function can detect."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.data.hashing import uniform
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.regression.penalty import Penalty, best_penalty, for_all_rows
from proxcausal.regression.ridge import cross_sum, spectrum

_FOLDS = 4
_FOLD_SALT = 202


@dataclass(frozen=True)
class MomentProblem:
    """Minimise ‖mean of tests × (target − featuresᵀβ)‖² + λ‖β‖²."""

    features: Features
    tests: Features
    target: Callable[[Rows], Array]

    def sums(self, rows: Rows) -> tuple[Array, Array, float]:
        tests = self.tests(rows.points)
        cross = cross_sum(tests, self.features(rows.points), rows.weight)
        return cross, cross_sum(tests, self.target(rows), rows.weight), rows.weight.sum()

    def penalty(self, fixed: float | None, data: Dataset) -> Penalty:
        """The fixed penalty, or the one whose cross-validated residuals have the least moments."""
        if fixed is not None:
            return Penalty(fixed)
        pilot, grid = data.pilot, np.geomspace(1e-9, 1e-1, 33)
        _, unit = np.unique(uniform(pilot.unit, _FOLD_SALT), return_inverse=True)
        folds = [pilot[unit % _FOLDS == fold] for fold in range(_FOLDS)]
        parts = [self.sums(fold) for fold in folds]
        cross, target, mass = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        # Directions with no moments to speak of would only slow each fold's solve.
        values, vectors = spectrum(cross.T @ cross / mass**2)
        active = vectors[:, values > min(1e-3 * grid[0], values[-1] / 2)]
        loss = np.zeros(len(grid))
        for own_cross, own_target, own_mass in parts:
            slopes = (cross - own_cross) @ active / (mass - own_mass)
            values, vectors = spectrum(slopes.T @ slopes)
            pulls = (target - own_target) / (mass - own_mass) @ slopes @ vectors
            paths = active @ (vectors @ (pulls[:, None] / (values[:, None] + grid)))
            loss += np.square(own_target[:, None] - own_cross @ paths).sum(axis=0)
        return for_all_rows(best_penalty(grid, loss / mass**2), len(pilot) / data.rows)
