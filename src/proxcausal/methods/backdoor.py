"""Kernel regression with no proxies: Kernel-ATE and Kernel-ATT of Singh, Xu and Gretton.

With Φ the (rows, rank) features of k_A × k_X, β = (ΦᵀΦ + nλ₁)⁻¹ Φᵀy. The curve is the mean of
φ(a, X)ᵀβ over the population's X.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from proxcausal.curves.averaging import AdjusterMeans, average
from proxcausal.features.bank import (
    FeatureBank,
)
from proxcausal.kernels.function import KernelFunction
from proxcausal.kernels.nystrom import Features
from proxcausal.kernels.settings import MEDIAN_GAUSSIAN, Kernel
from proxcausal.methods.base import LowRankMethod, Solution
from proxcausal.methods.kernel_regression import KernelBridge, similarity_to
from proxcausal.regression.penalty import Penalty, penalty_grid
from proxcausal.regression.ridge import choose_penalty


@dataclass(frozen=True, kw_only=True)
class _Regression(LowRankMethod):
    lambda1: float | None = None
    treatment_kernel: Kernel = MEDIAN_GAUSSIAN

    def _bridge(self, bank: FeatureBank, k_x: KernelFunction) -> tuple[KernelBridge, Penalty]:
        data, k_a = bank.data, bank["a"].kernel(self.treatment_kernel)
        pilot, rank = data.pilot, self._rank(data.rows)
        features = Features.fit(k_a * k_x, pilot.points, rank)
        lambda1 = choose_penalty(
            self.lambda1, penalty_grid(), data, pilot, lambda: (features(pilot.points), pilot.y)
        )
        dose, adjusters = bank.dose_features(k_a, rank), similarity_to(k_x, features)
        return KernelBridge(features, dose, adjusters, instruments=features), lambda1


@dataclass(frozen=True, kw_only=True)
class Backdoor(_Regression):
    """Adjusts for the covariates alone. Given the confounder itself, it is the paper's oracle.

    ``lambda1`` is the regression's penalty and ``zeta`` that of conditional curves. The other
    settings are as in `TreatmentBridge`.
    """

    name: ClassVar[str] = "backdoor"
    _adjusts_for: ClassVar[str] = "x"

    zeta: float | None = None
    covariate_kernel: Kernel = MEDIAN_GAUSSIAN

    def _solve(self, bank: FeatureBank) -> Solution:
        bridge, lambda1 = self._bridge(bank, bank["x"].kernel(self.covariate_kernel))
        means, zeta = average(bank, bridge.adjusters, self.zeta)
        penalties = {"lambda1": lambda1, "zeta": zeta}
        return bridge.solution(*bridge.regress(bank, lambda1), means, penalties)


@dataclass(frozen=True, kw_only=True)
class Unadjusted(_Regression):
    """The outcome regressed on the treatment alone: association, not effect."""

    name: ClassVar[str] = "unadjusted"
    _adjusts_for: ClassVar[str] = ""

    def _solve(self, bank: FeatureBank) -> Solution:
        bridge, lambda1 = self._bridge(bank, KernelFunction.constant("a"))
        # Every adjuster is the constant 1, in any population. So ζ, though listed, has no effect.
        means = AdjusterMeans.known(
            Features.constant("a"), np.outer([1.0, 0.0], np.ones(bridge.features.rank))
        )
        penalties = {"lambda1": lambda1, "zeta": Penalty(1.0)}
        return bridge.solution(*bridge.regress(bank, lambda1), means, penalties)
