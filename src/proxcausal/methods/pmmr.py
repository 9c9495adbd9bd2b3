"""PMMR (Mastouri et al. 2021): the outcome bridge from one kernel moment restriction."""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import ClassVar

from proxcausal.data.dataset import Dataset
from proxcausal.kernels.binding import dose_features
from proxcausal.kernels.features import Features
from proxcausal.methods.base import Estimate, KernelMethod
from proxcausal.methods.kernel_regression import KernelOutcome, of_rows, similarity_to
from proxcausal.regression.moments import MomentProblem


@dataclass(frozen=True, kw_only=True)
class PMMR(KernelMethod):
    """Proximal maximum moment restriction.

    ``lambda1`` is the bridge's penalty and ``zeta`` that of conditional curves. The other settings
    are as in `TreatmentBridge`.
    """

    name: ClassVar[str] = "pmmr"

    lambda1: float | None = None
    zeta: float | None = None

    def _fit(self, data: Dataset) -> Estimate:
        k_a, k_z, k_w, k_x = self._grams(data)
        pilot, rank = data.pilot, self._rank(data.rows)
        features = Features.fit(k_w * k_x * k_a, pilot.points, rank)
        tests = Features.fit(k_z * k_x * k_a, pilot.points, rank)
        problem = MomentProblem(features, tests, attrgetter("y"))
        penalty = problem.penalty(self.lambda1, data)
        cross, target, mass = data.total(problem.sums, "Moments")
        slopes = cross / mass
        instruments = partial(of_rows, tests.then(slopes))
        unit = similarity_to(k_w * k_x, features)
        outcome = KernelOutcome(features, dose_features(data, k_a, rank), unit, instruments)
        return outcome.estimate(
            data,
            gram=slopes.T @ cross,
            cross=slopes.T @ target,
            ridge=mass * penalty.value,
            noise=None,
            penalties={"lambda1": penalty},
            zeta=self.zeta,
        )
