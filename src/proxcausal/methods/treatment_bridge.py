"""The treatment bridge of Bozkurt, Deaner, Meunier, Xu and Gretton (2025): settings and tuning.

Covariates travel with both proxies: the bridge sees (Z, X), and (W, X) is decoupled from A.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.kernels.binding import dose_features
from proxcausal.kernels.features import Features
from proxcausal.kernels.lengths import MEDIAN_ROWS
from proxcausal.methods.base import Estimate, KernelMethod, Refit, as_split
from proxcausal.methods.bridge_curve import BridgeCurve
from proxcausal.methods.bridge_stages import BridgePlan, Direction, solve_bridge
from proxcausal.regression.evidence import independent_rows
from proxcausal.regression.penalty import Penalty, penalty_grid
from proxcausal.regression.ridge import choose_penalty
from proxcausal.regression.splits import Split

_BOOTSTRAP_RANK = 160


@dataclass(frozen=True, kw_only=True)
class TreatmentBridge(KernelMethod):
    """Weights that undo the confounding, learnt without estimating a density.

    Parameters
    ----------
    lambda1, lambda2, lambda3, zeta : float, optional
        The penalties of the three stages, and of the regression behind conditional curves.
        A number fixes one and None tunes it.
    split : float or array of bool, shape (rows,)
        The share of rows in the first stage, or which rows those are.
    cross_fit : bool
        Swap the two stages' rows and average the two bridges.
    normalize : bool
        Divide by the estimate of E[φ | A = a], which is 1 in truth.
    floor_lambda2 : bool
        Search λ₂ no lower than 1 / rows. Its tuning loss is unbounded below.
    complexity : float
        σ², the weight of the complexity penalty in λ₂'s tuning loss.
    grid_points : int
        How many values of each penalty are tried, from 1e-7 to 1.
    treatment_kernel, treatment_proxy_kernel, outcome_proxy_kernel, covariate_kernel : Kernel
        By default Gaussian, with the median heuristic.
    rank : int or "full", optional
        The most features a kernel. By default it is chosen from the data.

    Examples
    --------
    >>> TreatmentBridge(lambda2=0.005, cross_fit=False).lambda2
    0.005
    """

    name: ClassVar[str] = "treatment-bridge"

    lambda1: float | None = None
    lambda2: float | None = None
    lambda3: float | None = None
    zeta: float | None = None
    split: float | Sequence[bool] | NDArray[np.bool_] = 0.5
    cross_fit: bool = True
    normalize: bool = True
    floor_lambda2: bool = True
    complexity: float = 1.0
    grid_points: int = 29

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "split", as_split(self.split))
        if not 0 <= self.complexity < np.inf:
            raise DataError(f"complexity must be zero or more, not {self.complexity!r}.")
        if not 2 <= self.grid_points <= 1000:
            raise DataError(f"grid_points must be from 2 to 1,000, not {self.grid_points!r}.")

    @classmethod
    def published(cls, **settings: Any) -> "TreatmentBridge":
        """The paper's protocol, tuning included. Keyword arguments change single settings."""
        protocol = cls(cross_fit=False, normalize=False, floor_lambda2=False, grid_points=150)
        return replace(protocol, **settings)

    def _rank(self, rows: int) -> int:
        untuned = None not in (self.lambda1, self.lambda2, self.lambda3)
        exact = self.rank is None and untuned and rows <= MEDIAN_ROWS
        return rows if exact else super()._rank(rows)

    def _fit(self, data: Dataset) -> Estimate:
        plan, curve = self._fit_bridge(data)
        refit = Refit(partial(_refit, plan, data.rows))
        return Estimate(curve, refit, named_penalties(plan))

    def _fit_bridge(self, data: Dataset) -> tuple[BridgePlan, BridgeCurve]:
        return solve_bridge(self._plan(data), data)

    def _plan(self, data: Dataset) -> BridgePlan:
        """Choose the features and the three leave-one-out penalties, on the pilot."""
        k_a, k_z, k_w, k_x = self._grams(data)
        pilot, rank, grid = data.pilot, self._rank(data.rows), penalty_grid(self.grid_points)
        dose = dose_features(data, k_a, rank)
        proxy = Features.fit(k_z * k_x, pilot.points, rank)
        a, z = dose(pilot.points), proxy(pilot.points)
        outcome_proxy = cache(lambda: Features.fit(k_w * k_x, pilot.points, rank)(pilot.points))

        def direction(split: Split) -> Direction:
            first = split.is_first(pilot)
            early, late = pilot[first], pilot[~first]
            inputs = Features.fit(k_w * k_x * k_a, early.points, rank)

            def first_stage() -> tuple[Array, Array]:
                return inputs(early.points), z[first]

            def conditioning() -> tuple[Array, Array]:
                return a[~first], outcome_proxy()[~first]

            return Direction(
                split=split,
                inputs=inputs,
                lambda1=choose_penalty(self.lambda1, grid, data, early, first_stage),
                lambda2=None if self.lambda2 is None else Penalty(self.lambda2),
                zeta=choose_penalty(self.zeta, grid, data, late, conditioning),
            )

        split = Split.of(data, as_split(self.split))
        splits = (split, split.swap()) if self.cross_fit else (split,)
        floor = 1 / independent_rows(data) if self.floor_lambda2 else grid[0]
        return BridgePlan(
            dose=dose,
            proxy=proxy,
            outcome_gram=k_w * k_x,
            directions=tuple(map(direction, splits)),
            lambda3=choose_penalty(
                self.lambda3, grid, data, pilot, lambda: (a, z * pilot.y[:, None])
            ),
            lambda2_grid=penalty_grid(self.grid_points, floor),
            complexity=self.complexity * data.rows / independent_rows(data),
            normalize=self.normalize,
            rank=rank,
        )


def named_penalties(plan: BridgePlan) -> dict[str, Penalty]:
    penalties = {"lambda3": plan.lambda3}
    for direction in plan.directions:
        for name in ("lambda1", "lambda2", "zeta"):
            penalties[name + "_swapped" * direction.split.swapped] = getattr(direction, name)
    return dict(sorted(penalties.items()))


def _refit(plan: BridgePlan, tuned_rows: int, data: Dataset, factor: float) -> BridgeCurve:
    factor *= tuned_rows / data.rows

    def scaled(penalty: Penalty) -> Penalty:
        return Penalty(penalty.value * factor)

    directions = tuple(
        replace(
            direction,
            inputs=direction.inputs.leading(_BOOTSTRAP_RANK),
            lambda1=scaled(direction.lambda1),
            lambda2=direction.lambda2 and scaled(direction.lambda2),
            zeta=scaled(direction.zeta),
        )
        for direction in plan.directions
    )
    lighter = replace(
        plan,
        dose=plan.dose.leading(_BOOTSTRAP_RANK),
        proxy=plan.proxy.leading(_BOOTSTRAP_RANK),
        directions=directions,
        lambda3=scaled(plan.lambda3),
        rank=min(plan.rank, _BOOTSTRAP_RANK),
    )
    return solve_bridge(lighter, data)[1]
