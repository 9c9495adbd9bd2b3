"""Kernel regression with no proxies: Kernel-ATE and Kernel-ATT of Singh, Xu and Gretton."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from proxcausal.data.dataset import Dataset
from proxcausal.kernels.binding import MEDIAN_GAUSSIAN, bind, dose_features
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Gram
from proxcausal.kernels.settings import Kernel
from proxcausal.methods.base import Estimate, LowRankMethod
from proxcausal.methods.kernel_regression import KernelOutcome, of_rows, similarity_to
from proxcausal.regression.penalty import penalty_grid
from proxcausal.regression.ridge import choose_penalty


@dataclass(frozen=True, kw_only=True)
class _Regression(LowRankMethod):
    _uses_proxies: ClassVar[bool] = False

    lambda1: float | None = None
    treatment_kernel: Kernel = MEDIAN_GAUSSIAN

    def _regress(self, data: Dataset, k_x: Gram, zeta: float | None) -> Estimate:
        k_a, pilot, rank = bind(data, "a", self.treatment_kernel), data.pilot, self._rank(data.rows)
        features = Features.fit(k_a * k_x, pilot.points, rank)
        penalty = choose_penalty(
            self.lambda1, penalty_grid(), data, pilot, lambda: (features(pilot.points), pilot.y)
        )
        dose, unit = dose_features(data, k_a, rank), similarity_to(k_x, features)
        outcome = KernelOutcome(features, dose, unit, partial(of_rows, features))
        return outcome.regress(data, penalty, {"lambda1": penalty}, zeta)


@dataclass(frozen=True, kw_only=True)
class Backdoor(_Regression):
    """Adjusts for the covariates alone. Given the confounder itself, it is the paper's oracle.

    ``lambda1`` is the regression's penalty and ``zeta`` that of conditional curves. The other
    settings are as in `TreatmentBridge`.
    """

    name: ClassVar[str] = "backdoor"

    zeta: float | None = None
    covariate_kernel: Kernel = MEDIAN_GAUSSIAN

    def _fit(self, data: Dataset) -> Estimate:
        return self._regress(data, bind(data, "x", self.covariate_kernel), self.zeta)


@dataclass(frozen=True, kw_only=True)
class Unadjusted(_Regression):
    """The outcome regressed on the treatment alone: association, not effect."""

    name: ClassVar[str] = "unadjusted"

    def _fit(self, data: Dataset) -> Estimate:
        # With nothing to average over, ζ has no effect.
        return self._regress(data, Gram.constant("a"), zeta=1.0)
