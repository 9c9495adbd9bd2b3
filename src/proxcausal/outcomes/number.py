"""A plain number. The other kinds of outcome say how they differ from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal._lazy import Lazy
from proxcausal._text import number
from proxcausal._types import Array, Mask
from proxcausal.answers.request import Request
from proxcausal.answers.scales import DIFFERENCE, ODDS_RATIO, OF_MEANS, RATIO, Scale, unknown_scale
from proxcausal.checks.finding import Finding
from proxcausal.model.model import Model
from proxcausal.views.phrases import outcome_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BY_TIME = ("survival", "incidence")
_FEWEST_EVENTS = 20
_NEEDS_EVENT = (
    "Fit again with event= (--event): the column that says whether each time ended in the event."
)

Drawing = Callable[["Axes", Request], None]


class Section(NamedTuple):
    """More for the summary and the report."""

    title: str
    table: pd.DataFrame
    drawing: Drawing
    caption: str


@dataclass(frozen=True)
class Outcome:
    noun: ClassVar[str] = "mean"
    assumptions: ClassVar[tuple[str, ...]] = ()  # beyond those of every study

    @property
    def pending(self) -> tuple[Lazy[Any], ...]:
        """Its work that may still need the rows."""
        return ()

    def try_out(self, dose: Array) -> None:
        """Use each of its arrays, so that a damaged file fails as it is opened."""

    def scale(self, model: Model, name: object) -> Scale:
        outcome, measure = model.schema.outcome, model.schema.measure
        if name == "hazard-difference":
            raise DataError(f'scale="{name}" needs a censored time. {_NEEDS_EVENT}')
        if not isinstance(name, str) or name not in OF_MEANS:
            raise unknown_scale(name, [*OF_MEANS, "hazard-difference"])
        outside = outcome.low < 0 or outcome.high > 1
        if name == ODDS_RATIO.name and (measure.only_its_mean or outside):
            runs = f"but {outcome.name!r} runs from {outcome.low:.4g} to {outcome.high:.4g}"
            raise DataError(
                'scale="odds-ratio" needs a yes/no outcome or a proportion, '
                f"{f'not a {measure.kind}' if measure.only_its_mean else runs}. "
                'Use "ratio" or "difference".'
            )
        return OF_MEANS[name]

    def at_time(self, model: Model, time: Any) -> Model:
        """The model of the risk by that time."""
        raise DataError(f"The risk at a time needs a censored time. {_NEEDS_EVENT}")

    def by_time(self, request: Request, times: Any, kind: str) -> pd.DataFrame:
        raise DataError(f"{kind.capitalize()} curves need a censored time. {_NEEDS_EVENT}")

    def checked(self, model: Model) -> Model:
        """The model whose effect the checks speak of."""
        return model

    def supports(self, doses: Array) -> Mask:
        """Whatever the overlap says."""
        return np.ones(len(doses), dtype=bool)

    def drawings(self) -> dict[str, Drawing]:
        def refuse(kind: str, ax: "Axes", request: Request) -> None:
            self.by_time(request, None, kind)

        return {kind: partial(refuse, kind) for kind in BY_TIME}

    def sections(self, request: Request) -> list[Section]:
        return []

    def findings(self, model: Model) -> Iterator[Finding]:
        if model.schema.measure.kind != "number" and model.schema.measure.events is not None:
            yield from few_events(model.schema.measure.events, f"{outcome_name(model)!r} above 0")

    def facts(self) -> dict[str, Any]:
        """For JSON, which has the same keys for every kind."""
        return {"horizon": None}

    def notes(self) -> list[str]:
        """The choices that were made for the user."""
        return []

    def described(self, model: Model) -> list[str]:
        """Sentences for a methods section."""
        return []

    def quantity(self, model: Model, article: bool = False) -> str:
        """What the curve shows."""
        return f"mean {outcome_name(model)}"

    def compared(self, model: Model, scale: Scale) -> str:
        """What an effect on this scale compares."""
        return outcome_name(model) if scale is ODDS_RATIO else self.quantity(model, article=True)

    def second_scale(self, model: Model, scale: Scale) -> tuple[Scale, str] | None:
        """On which it is the custom to state an effect again, with the words for it."""
        multiplies = scale is DIFFERENCE and model.provenance.method == "log-linear"
        return (RATIO, "a ratio") if multiplies else None

    def size(self, model: Model, scale: Scale) -> float:
        """A typical size for numbers on this scale. They are shown to a thousandth of it."""
        return 1.0 if scale.is_ratio else model.schema.outcome.scale

    def unit(self, scale: Scale) -> tuple[str, str]:
        """What follows a mean, and what follows a difference."""
        return "", ""

    def text(self, model: Model, scale: Scale, value: float) -> str:
        """A mean or a difference, for a sentence."""
        return number(value, self.size(model, scale))


def few_events(count: float, what: str) -> Iterator[Finding]:
    if round(count) < _FEWEST_EVENTS:
        message = (
            f"Only {count:.0f} of the rows have {what}. With so few, the intervals and "
            "p-values are rough, and ratios most of all."
        )
        yield Finding("Few events", True, message)
