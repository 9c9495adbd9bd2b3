"""The method itself: how far it adjusted, how its bridges agree, and where its tuning ended."""

from collections.abc import Iterator

from proxcausal._errors import listing
from proxcausal.checks.finding import Finding, Yardstick
from proxcausal.scores.curve import Curve
from proxcausal.study.encoding import Schema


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
    weight: float | None,
    curve: Curve,
    components: dict[str, Curve],
    schema: Schema,
    yardstick: Yardstick,
) -> Iterator[Finding]:
    """The two bridges' disagreement counts only as far as it moved the answer."""
    if schema.absorbed and weight is not None:
        reason = f"A second estimate, by weighting, cannot adjust for {listing(schema.absorbed)}"
        yield Finding("Correction", False, f"{reason}, so its correction has a weight of 0.00.")
    if len(components) != 2:
        return
    outcome, _ = map(yardstick.of, components.values())
    shift = yardstick.of(curve) - outcome
    message = "A second estimate, by weighting, "
    message += "finds no bias beyond noise in the first" if weight == 0 else "corrects the first"
    message += "." if weight is None else f", so its correction has a weight of {weight:.2f}."
    if weight != 0:
        message += f" That moves the effect by {yardstick.errors(shift)}."
    remedy = ' The truth may be nearer either: report method="outcome-bridge" beside this.'
    yield Finding(
        "Correction", yardstick.matters(shift), message + remedy * yardstick.matters(shift)
    )


def judge_tuning(at_edge: int, penalties: int, weight: float | None) -> Iterator[Finding]:
    """The default's penalties are its treatment bridge's, and so matter only with its weight."""
    if at_edge and weight != 0:
        message = (
            f"For {at_edge} of {penalties} settings of smoothness, the search ended at "
            "the edge of its range, so that limit set the value. fit.penalties lists them."
        )
        yield Finding("Tuning", False, message)
