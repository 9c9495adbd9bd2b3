"""The outcome bridge as a method of its own."""

from dataclasses import dataclass
from typing import ClassVar

from proxcausal._errors import DataError
from proxcausal.features.design import Design
from proxcausal.methods.base import LowRankMethod, Solution
from proxcausal.methods.outcome_bridge.layout import PROXY_CAP
from proxcausal.methods.outcome_bridge.second_stage import fit_outcome_bridge
from proxcausal.passes.steps import Steps


@dataclass(frozen=True, kw_only=True)
class OutcomeBridge(LowRankMethod):
    """The default without its correction. The settings are those of `Auto`."""

    name: ClassVar[str] = "outcome-bridge"
    _about: ClassVar[str] = "predicts the outcome from the proxies, and allows curves"
    _absorbs: ClassVar[bool] = True
    _biases_shape: ClassVar[bool] = False
    _rules: ClassVar[bool] = True
    _keeps_bounds: ClassVar[bool] = True
    _corrects: ClassVar[bool] = False

    proxy_variance_cap: float = PROXY_CAP

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.proxy_variance_cap > 0:
            raise DataError(
                f"proxy_variance_cap must be positive, not {self.proxy_variance_cap!r}."
            )

    def _steps(self, design: Design) -> Steps[Solution]:
        rank = self._rank(design.data.rows)
        found = yield from fit_outcome_bridge(
            design, rank, self.proxy_variance_cap, correct=self._corrects
        )
        return Solution(found.estimator, found.estimator, cap_shift=found.cap_shift)
