"""The default: the outcome bridge, corrected by the treatment bridge."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

from proxcausal.features.design import Design
from proxcausal.features.kernels import KernelFunction
from proxcausal.inference.curve import CorrectedCurve, Curve
from proxcausal.methods.base import Solution
from proxcausal.methods.correction import Correction, correct, hints_at_bias
from proxcausal.methods.outcome_bridge.method import OutcomeBridge
from proxcausal.methods.outcome_bridge.second_stage import Fitted, fit_outcome_bridge
from proxcausal.methods.treatment_bridge.method import TreatmentBridge
from proxcausal.passes.steps import Steps, together

_TRIAL_RANK, _TRIAL_ABOVE_ROWS = 128, 400


@dataclass(frozen=True, kw_only=True)
class Auto(OutcomeBridge):
    """The doubly robust default. It needs no settings.

    Parameters
    ----------
    proxy_variance_cap : float
        The most prior variance of the outcome bridge's coefficients on W, with the outcome
        standardised. The cap keeps a weak proxy from magnifying noise. Directions of W that Z
        predicts well are exempt, unless the cap is set below its default.
    treatment_bridge : TreatmentBridge
        The bridge behind the correction. With its default settings, the correction comes from
        plain features, and a kernel bridge adds to it only if a cheap trial finds a need.
    rank : int or "full", optional
        The budget of features for both bridges. By default it is chosen from the data.
    """

    name: ClassVar[str] = "auto"
    _about: ClassVar[str] = (
        "uses the proxies and allows curves, and a second estimate corrects the first"
    )

    treatment_bridge: TreatmentBridge = field(default_factory=TreatmentBridge)

    def _pilot_rows(self, rows: int) -> int:
        return max(super()._pilot_rows(rows), self.treatment_bridge._pilot_rows(rows))

    def _for_refits(self) -> OutcomeBridge:
        kind = _Plain if self._is_plain else OutcomeBridge
        return kind(rank=self.rank, proxy_variance_cap=self.proxy_variance_cap)

    @property
    def _is_plain(self) -> bool:
        return self.treatment_bridge == TreatmentBridge()

    def _steps(self, design: Design) -> Steps[Solution]:
        data, method, cap = design.data, self.treatment_bridge, self.proxy_variance_cap
        first = fit_outcome_bridge(design, self._rank(data.rows), cap, correct=self._is_plain)
        if data.schema.absorbed:  # The kernel bridge has no way to adjust for those.
            return _combined((yield from first), None, None)
        whole = replace(method, rank=method.rank or self.rank)
        if not self._is_plain or self.rank == "full" or data.rows <= _TRIAL_ABOVE_ROWS:
            outcome, treatment = yield from together(first, whole._steps(design))
        else:
            # The kernel bridge seldom adds anything, so a cheap one first looks for a need of it.
            trial = _Trial()._steps(design.on(data.rough))
            outcome, treatment = yield from together(first, trial)
            # With covariates or images it is itself a plain one, or else sees too little.
            if design["x"].width or design["a"].is_wide:
                return _combined(outcome, treatment, None)
            if not (yield from hints_at_bias(data, outcome.estimator, treatment, data.rough.rows)):
                return _combined(outcome, treatment, None)
            treatment = yield from whole._steps(design)
        return _combined(
            outcome, treatment, (yield from correct(design, outcome.estimator, treatment))
        )


@dataclass(frozen=True, kw_only=True)
class _Plain(OutcomeBridge):
    """The default without its kernel bridge."""

    _corrects: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class _Trial(TreatmentBridge):
    """A treatment bridge on few features."""

    def _rank(self, rows: int) -> int:
        return _TRIAL_RANK

    def _kernels(self, design: Design) -> tuple[KernelFunction, ...]:
        return tuple(design[role].smooth_kernel for role in "azwx")


def _combined(found: Fitted, treatment: Solution | None, correction: Correction | None) -> Solution:
    outcome, uncorrected, weight, shift = found
    components: dict[str, Curve] = {OutcomeBridge.name: uncorrected}
    solution = Solution(outcome, outcome, {}, components, None, shift, weight)
    if treatment:
        components[TreatmentBridge.name] = treatment.curve
        solution = replace(solution, penalties=treatment.penalties, bridge=treatment.bridge)
    if not correction:
        return solution
    bridge = replace(outcome.bridge, others=(*outcome.bridge.others, correction.error))
    return replace(
        solution,
        curve=CorrectedCurve(outcome, correction.curve),
        errors=replace(outcome, bridge=bridge),
        correction_weight=1 - (1 - weight) * (1 - correction.weight),
    )
