"""The effect had a forbidden arrow been there, and the size of arrow that would erase it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, listing, suggestion
from proxcausal._limits import MAX_CURVE_DOSES
from proxcausal._types import Array, Label
from proxcausal.answers.answer import Answer
from proxcausal.answers.question import read_numbers
from proxcausal.checks.arrows import MOST_ENDS, End
from proxcausal.checks.sensitivity import Response, Sensitivity
from proxcausal.model.model import Model
from proxcausal.study.encoding import Schema

_STEPS = 4  # on each side of zero, in the default grid
_KINDS = (
    "An arrow runs from a treatment proxy to the outcome, from the treatment to an outcome proxy, "
    "or from a treatment proxy to an outcome proxy."
)


@dataclass(frozen=True)
class Arrow:
    """One forbidden arrow, against one effect. Sizes are in the data's own units."""

    analysis: Sensitivity
    places: tuple[int, int]  # among its sources and targets
    found: Answer
    schema: Schema

    @property
    def source(self) -> End:
        return self.analysis.sources[self.places[0]]

    @property
    def target(self) -> End:
        return self.analysis.targets[self.places[1]]

    @property
    def unit(self) -> float:
        """The size that moves the target by its standard deviation for one of the source."""
        return self.target.scale / self.source.scale

    def labels(self, end: End) -> tuple[Label, ...]:
        """The two that count as 0 and 1, or none for numbers. Named arms run as the effect does."""
        if end.role == "y":
            return self.schema.measure.labels if self.schema.measure.kind == "risk" else ()
        levels = self.schema[end.role].only(end.name).columns[0].levels
        return levels[:: self._sign if end is self.source else 1]

    @property
    def _sign(self) -> int:
        source, (start, stop) = self.source, self.found.question.span
        if source.role != "a":
            return 1
        named = any(
            isinstance(k, str) for k in self.schema["a"].only(source.name).columns[0].levels
        )
        return -1 if named and stop[source.place] < start[source.place] else 1

    @property
    def erasing(self) -> float:
        """The size at which the effect is zero, or infinity if there is none."""
        effect = self.found.estimate.item() / self.analysis.targets[0].scale
        return self._response.erasing(effect) * self.unit * self._sign

    @property
    def rival(self) -> tuple[str, float] | None:
        """The target's strongest covariate, and the size of an arrow that explains as much."""
        rival = self.analysis.rivals.get(self.target.name)
        if rival is None or not self.source.spread:
            return None
        return rival.name, rival.strength / self.source.spread * self.unit

    def table(self, sizes: Array | None = None) -> pd.DataFrame:
        """The headline effect's change in variance stands for that of any other effect."""
        sizes = self._grid() if sizes is None else sizes
        effect, response = self.found.effect(), self._response
        standard = sizes / self.unit * self._sign
        shift = response.equivalent(standard) * response.effect
        estimate = effect.estimate - shift * self.analysis.targets[0].scale
        stretch = np.sqrt(response.variance_ratio(standard))
        margin = (effect.upper - effect.estimate) * stretch
        names = {"source": self.source.name, "target": self.target.name, "size": sizes}
        numbers = {"estimate": estimate, "std_error": effect.std_error * stretch}
        return pd.DataFrame(names | numbers).assign(
            lower=estimate - margin, upper=estimate + margin
        )

    @cached_property
    def _response(self) -> Response:
        question = self.found.question
        return self.analysis.response(*self.places, question.span, question.population)

    def _grid(self) -> Array:
        """Round sizes on both sides of zero that pass the erasing one, if that is within reason."""
        reach = np.clip(abs(self.erasing) / self.unit, 0.1, 1.5) * self.unit / _STEPS
        power = 10 ** np.floor(np.log10(reach))
        step = min(
            each for each in power * np.array([1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10]) if each >= reach
        )
        sizes = np.array([float(f"{k * step:.4g}") for k in range(-_STEPS, _STEPS + 1)])
        # Towards the limit, the effect and its interval run off to infinity.
        kept: Array = sizes[sizes / self.unit / self._response.limit < 0.9]
        return kept


def all_arrows(model: Model, found: Answer) -> list[Arrow]:
    """Empty for a method that uses no proxies, or a fit that was saved without them."""
    analysis = model.sensitivity()
    if analysis is None:
        return []
    if found.question.population.where:
        model.warn_if_outdated("slopes")
    pairs = [
        (i, j)
        for kind in ("zy", "aw", "zw")
        for i, source in enumerate(analysis.sources)
        for j, target in enumerate(analysis.targets)
        if source.role + target.role == kind
    ]
    return [Arrow(analysis, pair, found, model.schema) for pair in pairs]


def weakest_arrows(model: Model, found: Answer) -> list[Arrow]:
    """Of each kind, the arrow that erases the effect soonest."""
    kinds: dict[str, list[Arrow]] = {}
    for arrow in all_arrows(model, found):
        kinds.setdefault(arrow.source.role + arrow.target.role, []).append(arrow)
    return [min(each, key=lambda arrow: abs(arrow.erasing) / arrow.unit) for each in kinds.values()]


def sensitivity(model: Model, found: Answer, arrow: Any, sizes: Any) -> pd.DataFrame:
    if model.strength is None:
        raise DataError(f"{model.provenance.method} uses no proxies, so no arrow is forbidden.")
    if model.sensitivity() is None:
        raise DataError("This fit was saved without what sensitivity analysis needs. Fit it again.")
    arrows = all_arrows(model, found)
    grid = None if sizes is None else read_numbers(sizes, "sizes", MAX_CURVE_DOSES)
    if arrow is not None:
        arrows = [_find(model, arrows, arrow)]
    if not arrows:
        raise DataError(_limits("These columns have"))
    return pd.concat([each.table(grid) for each in arrows], ignore_index=True)


def _find(model: Model, arrows: list[Arrow], asked: Any) -> Arrow:
    if isinstance(asked, str) or not isinstance(asked, Sequence) or len(asked) != 2:
        raise DataError(f"arrow names two columns, its source and its target, not {asked!r}.")
    source, target = names = tuple(map(str, asked))
    for arrow in arrows:
        if (arrow.source.name, arrow.target.name) == names:
            return arrow
    roles = model.provenance.roles
    for name in names:
        if name not in roles.variables:
            raise DataError(f"This fit has no column {name!r}. {suggestion(name, roles.variables)}")
    from_z = source in roles.treatment_proxy and target in roles.outcome + roles.outcome_proxy
    if from_z or (source in roles.treatment and target in roles.outcome_proxy):
        raise DataError(_limits(f"The pair {listing(names)} has"))
    raise DataError(f"No assumption forbids an arrow from {source!r} to {target!r}. {_KINDS}")


def _limits(subject: str) -> str:
    return (
        f"{subject} no sensitivity analysis. It takes columns of numbers or of two labels that "
        f"vary: at most {MOST_ENDS} treatment columns, and the {MOST_ENDS} strongest of each proxy."
    )
