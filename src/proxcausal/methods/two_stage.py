"""KPV (Mastouri et al. 2021) and KNC (Singh 2020): the outcome bridge by two ridge regressions.

Stage 1 learns μ(z, x, a) = E[features(W) | z, x, a]. Stage 2 regresses Y on μ ⊗ features(x, a).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from proxcausal._types import Array, Points
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.binding import dose_features
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Gram
from proxcausal.methods.base import Estimate, KernelMethod, as_split
from proxcausal.methods.kernel_regression import KernelOutcome
from proxcausal.regression.evidence import independent_rows
from proxcausal.regression.penalty import Penalty, penalty_grid
from proxcausal.regression.ridge import choose_penalty, cross_sum, gram_sum, ridge_solve
from proxcausal.regression.splits import Split


@dataclass(frozen=True, kw_only=True)
class _TwoStage(KernelMethod):
    lambda1: float | None = None
    lambda2: float | None = None
    zeta: float | None = None

    def _fit_stages(self, data: Dataset, split: Split | None) -> Estimate:
        k_a, k_z, k_w, k_x = self._grams(data)
        pilot, rank, grid = data.pilot, self._rank(data.rows), penalty_grid()
        first = pilot[split.is_first(pilot)] if split else pilot
        second = pilot[~split.is_first(pilot)] if split else pilot

        proxy = Features.fit(k_w, pilot.points, rank)
        inputs = Features.fit(k_z * k_x * k_a, first.points, rank)
        lambda1 = choose_penalty(
            self.lambda1, grid, data, first, lambda: (inputs(first.points), proxy(first.points))
        )
        gram, cross, mass = data.total(partial(_first_sums, inputs, proxy, split), "First stage")
        embedding = inputs.then(ridge_solve(gram, cross, mass * lambda1.value))

        k_unit = Gram.of("linear", "w", np.ones(proxy.rank)) * k_x
        embedded = _replacing_w(embedding, second.points)
        features = Features.fit(k_unit * k_a, embedded, rank)
        lambda2 = choose_penalty(
            self.lambda2, grid, data, second, lambda: (features(embedded), second.y)
        )
        lambda2 = _steadied(lambda2, 1 / independent_rows(data), len(np.unique(second.unit)))
        outcome = KernelOutcome(
            features=features,
            dose=dose_features(data, k_a, rank),
            unit=partial(_unit, k_unit, proxy, features),
            instruments=partial(_instruments, features, embedding, split),
        )
        return outcome.regress(data, lambda2, {"lambda1": lambda1, "lambda2": lambda2}, self.zeta)


@dataclass(frozen=True, kw_only=True)
class KPV(_TwoStage):
    """Kernel proxy variable: each stage has its own rows. Settings as in `TreatmentBridge`."""

    name: ClassVar[str] = "kpv"

    split: float | Sequence[bool] | NDArray[np.bool_] = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "split", as_split(self.split))

    def _fit(self, data: Dataset) -> Estimate:
        return self._fit_stages(data, Split.of(data, as_split(self.split)))


@dataclass(frozen=True, kw_only=True)
class KNC(_TwoStage):
    """Kernel negative control: both stages use every row. Settings as in `TreatmentBridge`."""

    name: ClassVar[str] = "knc"

    def _fit(self, data: Dataset) -> Estimate:
        return self._fit_stages(data, None)


def _steadied(penalty: Penalty, ceiling: float, rows: int) -> Penalty:
    """Raise a tuned penalty towards ``ceiling``, while its loss stays within a standard error.

    Leave-one-out rewards predicting Y, which a wild bridge can do as well as a calm one.
    """
    near_best = penalty.loss <= penalty.loss.min(initial=np.inf) * (1 + np.sqrt(2 / rows))
    allowed = penalty.grid[near_best & (penalty.grid <= ceiling)]
    return replace(penalty, value=float(allowed.max(initial=penalty.value)))


def _first_sums(
    inputs: Features, proxy: Features, split: Split | None, rows: Rows
) -> tuple[Array, Array, float]:
    rows = rows[split.is_first(rows)] if split else rows
    features = inputs(rows.points)
    cross = cross_sum(features, proxy(rows.points), rows.weight)
    return gram_sum(features, rows.weight), cross, rows.weight.sum()


def _replacing_w(features: Features, points: Points) -> Points:
    return {**points, "w": features(points)}


def _unit(k_unit: Gram, proxy: Features, features: Features, points: Points) -> Array:
    return k_unit(_replacing_w(proxy, points), features.landmarks)


def _instruments(features: Features, embedding: Features, split: Split | None, rows: Rows) -> Array:
    second = ~split.is_first(rows) if split else np.ones(len(rows), dtype=bool)
    instruments = np.zeros((len(rows), features.rank))
    instruments[second] = features(_replacing_w(embedding, rows[second].points))
    return instruments
