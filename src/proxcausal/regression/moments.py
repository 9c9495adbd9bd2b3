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
from proxcausal.regression.ridge import cross_sum, gram_sum, spectrum

_WHITENING_RIDGE = 3.0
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
        pilot = data.pilot
        # The loss is unbounded below, so the search stops where the moments are all noise.
        grid = np.geomspace(0.1 / len(pilot) ** 2, 0.1, 29)
        _, unit = np.unique(uniform(pilot.unit, _FOLD_SALT), return_inverse=True)
        folds = [pilot[unit % _FOLDS == fold] for fold in range(_FOLDS)]
        parts = [self.sums(fold) for fold in folds]
        cross, target, mass = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        # Directions with no moments to speak of would only slow each fold's solve.
        values, vectors = spectrum(cross.T @ cross / mass**2)
        active = vectors[:, values > min(1e-3 * grid[0], values[-1] / 2)]
        # Whitened, the held-out moments show fine misfit too, and not only the broadest.
        values, vectors = spectrum(gram_sum(self.tests(pilot.points), pilot.weight))
        whitener = (vectors / np.sqrt(values + _WHITENING_RIDGE)).T
        loss = np.zeros(len(grid))
        for fold, (own_cross, own_target, own_mass) in zip(folds, parts, strict=True):
            slopes = (cross - own_cross) @ active / (mass - own_mass)
            values, vectors = spectrum(slopes.T @ slopes)
            pulls = (target - own_target) / (mass - own_mass) @ slopes @ vectors
            paths = active @ (vectors @ (pulls[:, None] / (values[:, None] + grid)))
            loss += np.square(whitener @ (own_target[:, None] - own_cross @ paths)).sum(axis=0)
            # A row's product with itself measures its noise, not misfit, so it is taken out.
            residuals = self.target(fold)[:, None] - self.features(fold.points) @ paths
            own = np.square(self.tests(fold.points) @ whitener.T).sum(axis=1)
            loss -= (fold.weight**2 * own) @ np.square(residuals)
        return for_all_rows(best_penalty(grid, loss / mass), len(pilot) / data.rows)
