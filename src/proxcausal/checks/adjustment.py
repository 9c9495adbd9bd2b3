"""The method itself: how far it adjusted, how its bridges agree, and where its tuning ended."""

from collections.abc import Iterator

from proxcausal.checks.finding import Finding, Yardstick
from proxcausal.inference.curve import Curve


def judge_adjustment(
    plain: Curve, capped: bool, cap_shift: float | None, yardstick: Yardstick
) -> Iterator[Finding]:
    before, after = yardstick.of(plain), yardstick.estimate
    moves = f"from {yardstick.text(before)} to {yardstick.text(after)}"
    message = f"Adjusting moves the effect {moves}, which is {yardstick.errors(after - before)}."
    remark = f"Adjusting reverses the sign, {moves}." * reverses(plain, yardstick)
    message += " That reverses its sign." * bool(remark)
    shift = None if cap_shift is None else cap_shift * yardstick.scale
    concern = capped and (shift is None or yardstick.matters(shift))
    if capped:
        message += " The data ask for more than the proxies can safely bear, so it was capped."
    if capped and shift is not None:
        message += f" A wider cap would give {yardstick.text(after + shift)}."
    remedy = " Some confounding may remain. Compare a fit with a larger proxy_variance_cap."
    yield Finding("Adjustment", concern, message + remedy * concern, _remark=remark)


def reverses(plain: Curve, yardstick: Yardstick) -> bool:
    """An effect within a standard error of zero has no sign to speak of."""
    before, after = yardstick.of(plain), yardstick.estimate
    return before * after < 0 and min(abs(before), abs(after)) > yardstick.std_error


def judge_correction(
    weight: float | None, curve: Curve, uncorrected: Curve | None, yardstick: Yardstick
) -> Iterator[Finding]:
    """The two bridges' disagreement counts only as far as it moved the answer."""
    if weight is None or uncorrected is None:
        return
    shift = yardstick.of(curve) - yardstick.of(uncorrected)
    if not weight:
        message = "No second estimate, by weighting, could be used, so the first is unchecked."
        yield Finding("Correction", False, message)
        return
    message = (
        f"A second estimate, by weighting, corrects the first with a weight of {weight:.2f}. That "
        f"moves the effect by {yardstick.errors(shift)}. "
    )
    if concern := yardstick.matters(shift):
        message += 'The truth may be nearer either. Report method="outcome-bridge" beside this.'
    else:
        message += (
            f"A gap under {yardstick.size(yardstick.least / weight)} would pass, and so would any "
            "fault of the proxies, since both estimates use them."
        )
    yield Finding("Correction", concern, message)


def judge_tuning(at_edge: int, penalties: int) -> Iterator[Finding]:
    if at_edge:
        message = (
            f"For {at_edge} of {penalties} settings of smoothness, the search ended at "
            "the edge of its range, so that limit set the value. fit.penalties lists them."
        )
        yield Finding("Tuning", False, message)
