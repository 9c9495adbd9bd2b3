"""Maximum moment restriction: a ridge fit whose residuals no kernel function can detect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.features.nystrom import Features
from proxcausal.features.penalty import Penalty, best_penalty, for_all_rows
from proxcausal.features.ridge import spectrum
from proxcausal.passes.blocks import add_up
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import cross_sum, gram_sum
from proxcausal.passes.rows import Rows
from proxcausal.study.hashing import uniform

_WHITENING_RIDGE = 3.0
_FOLDS = 4
_FOLD_SALT = 202


class MomentSums(NamedTuple):
    """Sums of test functions g against the features f and the target t."""

    cross: Array  # Σ w g fᵀ, (tests, features)
    target: Array  # Σ w g t, (tests,)
    mass: float

    @staticmethod
    def of(tests: Array, features: Array, target: Array, weight: Array) -> "MomentSums":
        cross = cross_sum(tests, features, weight)
        return MomentSums(cross, cross_sum(tests, target, weight), weight.sum())


@dataclass(frozen=True)
class MomentProblem:
    """Minimise ‖mean of tests × (target − featuresᵀβ)‖² + λ‖β‖² (Mastouri et al. 2021).

    With G and m the means of tests × featuresᵀ and of tests × target, β = (GᵀG + λ)⁻¹ Gᵀm.
    """

    features: Features
    tests: Features
    target: Callable[[Rows], Array]

    def sums(self, rows: Rows) -> MomentSums:
        tests, features = self.tests(rows.points), self.features(rows.points)
        return MomentSums.of(tests, features, self.target(rows), rows.weight)

    def penalty(self, fixed: float | None, data: Dataset) -> Penalty:
        """The fixed penalty, or the one whose cross-validated residuals have the least moments.

        A fold's loss is Σ_{i ≠ j} wᵢwⱼ rᵢrⱼ gᵢᵀgⱼ, for held-out residuals r and whitened tests g.
        """
        if fixed is not None:
            return Penalty(fixed)
        pilot = data.pilot
        tests, features = self.tests(pilot.points), self.features(pilot.points)
        target, weight = self.target(pilot), pilot.weight
        # The loss is unbounded below, so the search stops where the moments are all noise.
        grid = np.geomspace(0.1 / len(pilot) ** 2, 0.1, 29)
        _, draw = np.unique(uniform(pilot.cluster, _FOLD_SALT), return_inverse=True)
        folds = [draw % _FOLDS == fold for fold in range(_FOLDS)]
        parts = [MomentSums.of(tests[f], features[f], target[f], weight[f]) for f in folds]
        whole: MomentSums = add_up(parts)
        # Directions with no moments to speak of would only slow each fold's solve.
        values, vectors = spectrum(whole.cross.T @ whole.cross / whole.mass**2)
        active = vectors[:, values > min(1e-3 * grid[0], values[-1] / 2)]
        # Whitened, the held-out moments show fine misfit too, and not only the broadest.
        values, vectors = spectrum(gram_sum(tests, weight))
        whitener = (vectors / np.sqrt(values + _WHITENING_RIDGE)).T
        # A row's product with itself measures its noise, not misfit, so it is taken out.
        with_itself = weight**2 * np.square(tests @ whitener.T).sum(axis=1)
        loss = np.zeros(len(grid))
        for fold, held in zip(folds, parts, strict=True):
            mass = whole.mass - held.mass
            slopes = (whole.cross - held.cross) @ active / mass
            values, vectors = spectrum(slopes.T @ slopes)
            pulls = (whole.target - held.target) / mass @ slopes @ vectors
            paths = active @ (vectors @ (pulls[:, None] / (values[:, None] + grid)))
            loss += np.square(whitener @ (held.target[:, None] - held.cross @ paths)).sum(axis=0)
            loss -= with_itself[fold] @ np.square(target[fold, None] - features[fold] @ paths)
        return for_all_rows(best_penalty(grid, loss / whole.mass), len(pilot) / data.rows)
