"""Whether the events are enough, and how far the rows were followed."""

from collections.abc import Iterator

from proxcausal._errors import listing
from proxcausal._text import printable
from proxcausal.censoring.follow_up import FEWEST_AT_RISK, FollowUp
from proxcausal.checks.finding import Finding
from proxcausal.study.encoding import Schema

CENSORING_ASSUMPTION = (
    "that censoring says nothing about when the event would have come, given the treatment, "
    "the treatment proxy and the covariates"
)
_FEWEST_EVENTS = 20
_MOSTLY_LOST = 3.0  # the survivors that each row still at risk stands for


def judge_events(schema: Schema, rows: int, name: str) -> Iterator[Finding]:
    """For an outcome that is not censored, and is called ``name``."""
    outcome, measure = schema.outcome, schema.measure
    if measure.kind == "risk":
        # Earlier releases saved only the weighted share.
        events = outcome.centre * rows if measure.events is None else measure.events
        rarer = measure.labels[int(2 * events < rows)]
        yield from _few_events(min(events, rows - events), f"{outcome.name!r} = {rarer!r}")
    elif measure.kind != "number" and measure.events is not None:
        yield from _few_events(measure.events, f"{printable(name)!r} above 0")


def judge_follow_up(found: FollowUp, schema: Schema) -> Iterator[Finding]:
    """Few at risk is a concern only if censoring, and not the event, took the rest."""
    yield from _few_events(found.events.sum(), "an event before the horizon")
    at_risk, censored = found.at_risk[:, -1], found.censored.sum()
    competing = 0 if found.competing is None else found.competing.sum()
    message = (
        f"Up to the horizon {found.times[-1]:g} there are {found.events.sum():,.0f} events, "
        + f"{competing:,.0f} competing ones, " * bool(competing)
        + f"and {censored:,.0f} times are censored."
    )
    if censored:
        message += (
            " Censoring is taken to be unrelated to the event, given the treatment, the "
            "treatment proxy and the covariates"
        )
        message += f" other than {listing(schema.absorbed)}." if schema.absorbed else "."
    lost = (at_risk < FEWEST_AT_RISK) & (found.surviving > _MOSTLY_LOST * (at_risk + 1))
    beyond = found.extrapolation()
    message = " ".join(filter(None, (message, found.few_at_risk(schema["a"]), beyond)))
    yield Finding("Follow-up", bool(lost.any() or beyond), message)


def _few_events(count: float, what: str) -> Iterator[Finding]:
    if round(count) < _FEWEST_EVENTS:
        message = (
            f"Only {count:.0f} of the rows have {what}. With so few, the intervals and "
            "p-values are rough, and ratios most of all."
        )
        yield Finding("Few events", True, message)
