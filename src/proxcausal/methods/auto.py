"""The default: the outcome bridge, corrected by the treatment bridge as far as noise allows."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from proxcausal._errors import DataError
from proxcausal.curves.curve import CorrectedCurve
from proxcausal.features.bank import (
    FeatureBank,
)
from proxcausal.methods.base import LowRankMethod, Solution
from proxcausal.methods.correction import correct
from proxcausal.methods.outcome_bridge import fit_outcome_bridge
from proxcausal.methods.treatment_bridge.method import TreatmentBridge


@dataclass(frozen=True, kw_only=True)
class Auto(LowRankMethod):
    """The doubly robust default. It needs no settings.

    Parameters
    ----------
    proxy_variance_cap : float
        The most prior variance of the outcome bridge's coefficients on W, with the outcome
        standardised. The cap keeps a weak proxy from magnifying noise.
    treatment_bridge : TreatmentBridge
        The bridge behind the correction.
    rank : int or "full", optional
        The budget of features for both bridges. By default it is chosen from the data.
    """

    name: ClassVar[str] = "auto"

    proxy_variance_cap: float = 0.3
    treatment_bridge: TreatmentBridge = field(default_factory=TreatmentBridge)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.proxy_variance_cap > 0:
            raise DataError(
                f"proxy_variance_cap must be positive, not {self.proxy_variance_cap!r}."
            )

    def _pilot_rows(self, rows: int) -> int:
        return max(super()._pilot_rows(rows), self.treatment_bridge._pilot_rows(rows))

    def _solve(self, bank: FeatureBank) -> Solution:
        rank = self._rank(bank.data.rows)
        outcome, capped = fit_outcome_bridge(bank, rank, self.proxy_variance_cap)
        method = replace(self.treatment_bridge, rank=self.treatment_bridge.rank or self.rank)
        treatment = method._solve(bank)
        assert treatment.bridge is not None
        error = correct(bank.data, outcome, treatment.bridge, treatment.penalties["lambda3"].value)
        return Solution(
            curve=CorrectedCurve(outcome.curve, error.curve),
            covariance=replace(outcome, others=(*outcome.others, error)),
            penalties=treatment.penalties,
            components={"outcome-bridge": outcome.curve, "treatment-bridge": treatment.curve},
            bridge=treatment.bridge,
            capped=capped,
        )
