"""One module a kind of outcome: its stand-in for Y, its questions and its words."""

from collections.abc import Callable

from proxcausal.checks.examination import Examination
from proxcausal.features.design import Design
from proxcausal.methods.base import Method
from proxcausal.outcomes.number import Outcome
from proxcausal.outcomes.rate import Rate
from proxcausal.outcomes.risk import Risk

_KINDS = {"risk": Risk, "rate": Rate}


def as_it_is(design: Design, method: Method) -> tuple[Design, Callable[[Examination], Outcome]]:
    """For the kinds that need no stand-in."""
    return design, lambda _: _KINDS.get(design.data.schema.measure.kind, Outcome)()
