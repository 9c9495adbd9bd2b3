"""A count over its exposure. The study has already divided the one by the other."""

from proxcausal._text import printable
from proxcausal.answers.scales import DIFFERENCE, RATIO, Scale
from proxcausal.model.model import Model
from proxcausal.outcomes.number import Outcome
from proxcausal.views.phrases import outcome_name


class Rate(Outcome):
    noun = "rate"

    def quantity(self, model: Model, article: bool = False) -> str:
        exposure = printable(model.label(model.provenance.roles.exposure[0]))
        return f"{'the ' * article}rate of {outcome_name(model)} per unit of {exposure}"

    def second_scale(self, model: Model, scale: Scale) -> tuple[Scale, str] | None:
        return (RATIO, "a rate ratio") if scale is DIFFERENCE else None
