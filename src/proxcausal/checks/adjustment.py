"""The method itself: how far it adjusted, how its bridges agree, and where its tuning ended."""

from collections.abc import Iterator

from proxcausal.checks.finding import Finding, Yardstick
from proxcausal.scores.curve import Curve


def judge_adjustment(
    plain: Curve, capped: bool, cap_shift: float | None, yardstick: Yardstick
) -> Iterator[Finding]:
    before, after = yardstick.of(plain), yardstick.estimate
    message = (
        f"Adjusting moves the effect from {yardstick.text(before)} to {yardstick.text(after)}, "
        f"which is {yardstick.errors(after - before)}."
    )
    shift = None if cap_shift is None else cap_shift * yardstick.scale
    concern = capped and (shift is None or yardstick.matters(shift))
    if capped:
        message += " The data ask for more than the proxies can safely bear, so it was capped."
    if capped and shift is not None:
        message += f" A wider cap would give {yardstick.text(after + shift)}."
    remedy = " Some confounding may remain: compare a fit with a larger proxy_variance_cap."
    yield Finding("Adjustment", concern, message + remedy * concern)


def judge_correction(
    weight: float | None, curve: Curve, uncorrected: Curve | None, yardstick: Yardstick
) -> Iterator[Finding]:
    """The two bridges' disagreement counts only as far as it moved the answer."""
    if weight is None or uncorrected is None:
        return
    shift = yardstick.of(curve) - yardstick.of(uncorrected)
    message = f"A second estimate, by weighting, corrects the first with a weight of {weight:.2f}."
    if weight:
        message += f" That moves the effect by {yardstick.errors(shift)}."
    remedy = ' The truth may be nearer either: report method="outcome-bridge" beside this.'
    yield Finding(
        "Correction", yardstick.matters(shift), message + remedy * yardstick.matters(shift)
    )


def judge_tuning(at_edge: int, penalties: int) -> Iterator[Finding]:
    if at_edge:
        message = (
            f"For {at_edge} of {penalties} settings of smoothness, the search ended at "
            "the edge of its range, so that limit set the value. fit.penalties lists them."
        )
        yield Finding("Tuning", False, message)
