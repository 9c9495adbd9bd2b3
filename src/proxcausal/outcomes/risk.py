"""A yes/no outcome, whose mean is a risk."""

from collections.abc import Iterator

from proxcausal._text import number
from proxcausal.answers.scales import DIFFERENCE, ODDS_RATIO, RATIO, Scale
from proxcausal.checks.finding import Finding
from proxcausal.model.model import Model
from proxcausal.outcomes.number import Outcome, few_events
from proxcausal.views.phrases import event


class Risk(Outcome):
    noun = "risk"

    def unit(self, scale: Scale) -> tuple[str, str]:
        return "%", " percentage points"

    def findings(self, model: Model) -> Iterator[Finding]:
        outcome, measure, rows = model.schema.outcome, model.schema.measure, model.provenance.rows
        # Earlier releases saved only the weighted share.
        events = outcome.centre * rows if measure.events is None else measure.events
        rarer = measure.labels[int(2 * events < rows)]
        return few_events(min(events, rows - events), f"{outcome.name!r} = {rarer!r}")

    def quantity(self, model: Model, article: bool = False) -> str:
        return f"{'the ' * article}risk of {event(model)}"

    def compared(self, model: Model, scale: Scale) -> str:
        return event(model) if scale is ODDS_RATIO else super().compared(model, scale)

    def second_scale(self, model: Model, scale: Scale) -> tuple[Scale, str] | None:
        if scale is DIFFERENCE:
            return RATIO, "a risk ratio"
        return DIFFERENCE, "in percentage points, a difference"

    def text(self, model: Model, scale: Scale, value: float) -> str:
        # One decimal, and more for an outcome under about 1%.
        return number(100 * value, min(1e4 * model.schema.outcome.scale**2, 100))
