"""PMMR (Mastouri et al. 2021): the outcome bridge from one kernel moment restriction.

h = φ(w, x, a)ᵀβ, where β minimises ‖mean of g(Z, X, A) (Y − h)‖² + λ₁‖β‖² for the features g of a
second kernel. With G the (rank, rank) mean of g φᵀ, that is ridge with the instruments Gᵀg.
"""

from dataclasses import dataclass
from operator import attrgetter
from typing import ClassVar

from proxcausal.features.design import Design
from proxcausal.features.moments import MomentProblem
from proxcausal.features.nystrom import Features, Similarity
from proxcausal.methods.base import KernelMethod, Solution, averaged
from proxcausal.methods.kernel_regression import (
    RidgeSystem,
    fit_for_every_time,
    kernel_bridge,
)
from proxcausal.passes.steps import Steps


@dataclass(frozen=True, kw_only=True)
class PMMR(KernelMethod):
    """Proximal maximum moment restriction.

    ``lambda1`` is the bridge's penalty and ``zeta`` that of conditional curves. The other settings
    are as in `TreatmentBridge`.
    """

    name: ClassVar[str] = "pmmr"

    lambda1: float | None = None
    zeta: float | None = None

    def _steps(self, design: Design) -> Steps[Solution]:
        data, (k_a, k_z, k_w, k_x) = design.data, self._kernels(design)
        pilot, rank = data.pilot, self._rank(data.rows)
        features = Features.fit(k_w * k_x * k_a, pilot.points, rank)
        tests = Features.fit(k_z * k_x * k_a, pilot.points, rank)
        problem = MomentProblem(features, tests, attrgetter("y"))
        lambda1 = fit_for_every_time(problem.penalty(self.lambda1, data), design, moments=True)
        sums = yield from data.sums(problem.sums, "Moments")
        slopes = sums.cross / sums.mass
        ridge = sums.mass * lambda1.value
        system = RidgeSystem.of(slopes.T @ sums.cross, slopes.T @ sums.target, ridge)
        # Moments have no one noise level, so β's prior variance is read off its size.
        noise = ridge * float(system.beta @ system.beta) / max(system.freedom, 1.0)
        dose, basis = design.dose_features(k_a, rank), Similarity(k_w * k_x, features.landmarks)
        bridge = kernel_bridge(features, dose, basis, tests.then(slopes), system, noise)
        return (yield from averaged(design, bridge, {"lambda1": lambda1}, self.zeta))
