"""A censored time's questions, tables, drawing and words."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, DataWarning, listing, warn
from proxcausal._lazy import Lazy
from proxcausal._text import series
from proxcausal._types import Array, Indices
from proxcausal.answers.question import Question
from proxcausal.answers.request import Request
from proxcausal.answers.scales import DIFFERENCE, Scale
from proxcausal.checks.examination import Examination
from proxcausal.checks.finding import Finding
from proxcausal.checks.sensitivity import Sensitivity
from proxcausal.features.design import Design
from proxcausal.methods.base import Method, Solution
from proxcausal.methods.regressions.log_linear import LogLinear
from proxcausal.model.model import Model
from proxcausal.model.pooling import pooled
from proxcausal.outcomes.number import BY_TIME, Drawing, Outcome, Section, few_events
from proxcausal.outcomes.survival.additive_hazards import HazardCurve, HazardSolution
from proxcausal.outcomes.survival.censoring import FEWEST_AT_RISK, FollowUp, restrict
from proxcausal.outcomes.survival.curves import (
    SurvivalCurves,
    average_hazard_differences,
    interpolation,
    read_times,
    survival_table,
)
from proxcausal.outcomes.survival.drawing import draw_by_time
from proxcausal.outcomes.survival.risk_at_time import RiskByTime, risk_by_time
from proxcausal.outcomes.survival.stand_ins import Censoring
from proxcausal.passes.rows import Rows
from proxcausal.scores.population import EVERYONE
from proxcausal.views import phrases
from proxcausal.views.tables import captioned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = ["estimate", "lower", "upper", "band_lower", "band_upper"]
_KNOTS = 8
_MOST_DRAWN = 12  # curves
_MOSTLY_LOST = 3.0  # the survivors that each row still at risk stands for


def up_to_horizon(
    horizon: float | None, design: Design, method: Method
) -> tuple[Design, Callable[[Examination], Outcome]]:
    """The design with the time up to the horizon in Y's place."""
    if isinstance(method, LogLinear):
        raise DataError('log-linear takes no censored times. Use "additive-hazards" or "auto".')
    design, censoring, follow_up = restrict(design, horizon)
    doubts = follow_up.few_at_risk(design.data.schema["a"]), follow_up.extrapolation()
    for doubt in filter(None, doubts):
        warn(doubt, DataWarning)

    def outcome(examination: Examination) -> Outcome:
        solution = examination.solution
        portable, hazard = design.data.in_memory, Lazy[HazardCurve | None].known(None)
        if isinstance(solution, HazardSolution):
            hazard = Lazy(solution.hazard, portable=portable)
        curves = Lazy(partial(_curves, design, solution, censoring), portable=portable)
        by_time = partial(examination.sensitivities, partial(_risks_at_knots, censoring))
        return Survival(follow_up, curves, hazard, Lazy(by_time, portable=portable))

    return design, outcome


def _curves(design: Design, solution: Solution, censoring: Censoring) -> SurvivalCurves | None:
    if score := solution.score:
        return design.data.run(SurvivalCurves.of_bridge(design.data, score, censoring))
    return design.data.run(solution.survival()) if isinstance(solution, HazardSolution) else None


def _knots(times: Array) -> Indices:
    """Which few of the grid's times have a sensitivity analysis of their own."""
    return np.unique(np.linspace(1, len(times) - 1, _KNOTS).round().astype(np.intp))


def _risks_at_knots(censoring: Censoring, rows: Rows) -> Array:
    return 1 - censoring(rows.points).spared[:, _knots(censoring.grid.times)]


def _survival(model: Model) -> "Survival":
    assert isinstance(model.outcome, Survival)
    return model.outcome


def _spared(model: Model) -> SurvivalCurves:
    """The curves of no event of interest."""
    if (curves := _survival(model).curves()) is None:
        method = model.provenance.method
        raise DataError(f'{method} has mean times, but no survival curves. Use method="auto".')
    return curves


def _alive(model: Model) -> SurvivalCurves:
    return (curves := _spared(model)).any_cause or curves


def _hazard_differences(model: Model, question: Question) -> tuple[Array, Array]:
    """For `additive-hazards` they are the model's own coefficient."""
    asked, doses, population = model.outcome, question.span, question.population
    model = asked.checked(model)
    outcome = _survival(model)
    end = asked.time if isinstance(asked, RiskByTime) else outcome.horizon
    if constant := outcome.hazard():
        contrast = np.column_stack([np.full(len(doses) - 1, -1.0), np.eye(len(doses) - 1)])
        covariance = constant.covariance(doses, population)
        return contrast @ constant.curve(doses, population), contrast @ covariance @ contrast.T
    v = model.covariance()(doses, population) * model.schema.outcome.scale**2
    return average_hazard_differences(_spared(model), doses, population, v, end)


HAZARD_DIFFERENCE = replace(DIFFERENCE, name="hazard-difference", estimates=_hazard_differences)


@dataclass(frozen=True)
class Survival(Outcome):
    noun = "mean time"
    assumptions = (
        "that censoring says nothing about when the event would have come, given the treatment, "
        "the treatment proxy and the covariates",
    )

    follow_up: FollowUp
    curves: Lazy[SurvivalCurves | None]
    hazard: Lazy[HazardCurve | None]
    sensitivities: Lazy[tuple[Sensitivity, ...]]  # of the risks by a few times

    @property
    def pending(self) -> tuple[Lazy[Any], ...]:
        return self.curves, self.hazard, self.sensitivities

    @property
    def horizon(self) -> float:
        return float(self.follow_up.times[-1])

    def try_out(self, dose: Array) -> None:
        for curves in filter(None, [first := self.curves(), first and first.any_cause]):
            curves(dose) @ curves.roots_at(dose, EVERYONE)[0]
            self.follow_up.supports(dose, curves.times)
        if hazard := self.hazard():
            hazard.curve(dose) + hazard.covariance(dose, EVERYONE)

    def scale(self, model: Model, name: object) -> Scale:
        return HAZARD_DIFFERENCE if name == HAZARD_DIFFERENCE.name else super().scale(model, name)

    def at_time(self, model: Model, time: Any) -> Model:
        if model.copies:
            each = [copy.model.outcome.at_time(copy.model, time) for copy in model.copies]
            return pooled(each, model.gaps)
        times = read_times(self.horizon, time, "time")
        if len(times) > 1 or not times[0]:
            raise DataError("time takes one time after 0. For several, use incidence().")
        words = partial(self._hazard_words, model)
        outcome = RiskByTime(float(times[0]), model, self.follow_up, HAZARD_DIFFERENCE, words)
        found = risk_by_time(model, _spared(model), outcome)
        later = partial(self._sensitivity, outcome.time, found.schema.outcome.scale)
        return replace(found, sensitivity=Lazy(later))

    def _sensitivity(self, time: float, scale: float) -> Sensitivity | None:
        if not (parts := self.sensitivities()):
            return None
        knots = self.follow_up.times[np.append(0, _knots(self.follow_up.times))]
        return Sensitivity.between(parts, interpolation(knots, np.array([time]))[1:, 0], scale)

    def by_time(self, request: Request, times: Any, kind: str, band: bool = True) -> pd.DataFrame:
        model, question = request.model, request.key_curve()
        curves_of = _spared if kind == "incidence" else _alive
        curves_of(model)  # It is refused here if the method has none.
        times = read_times(self.horizon, times)
        table = survival_table(model, curves_of, self.follow_up, question, times)
        if kind == "incidence":
            table[_LIMITS] = 1 - table[[_LIMITS[k] for k in (0, 2, 1, 4, 3)]].to_numpy()
        limits = "intervals for one row at a time" + ", and a band for all at once" * band
        caption = f"{_subject(request, kind)}, with {phrases.percent(question.level)} {limits}."
        table = table if band else table.drop(columns=["band_lower", "band_upper"])
        return captioned(
            table, caption, question.doses.table.shape[1] + 1, 1.0, question.level, model.labels
        )

    def drawings(self) -> dict[str, Drawing]:
        return {kind: partial(self._draw, kind) for kind in BY_TIME}

    def sections(self, request: Request) -> list[Section]:
        if not self.curves() or len(request.key_curve().doses.encoded) > _MOST_DRAWN:
            return []
        kind = "incidence" if request.model.schema.measure.competing else "survival"
        table = self.by_time(request, self.horizon / np.array([4, 2, 1]), kind, band=False)
        caption = (
            f"{_subject(request, kind)}, had every such unit received that dose. The band holds "
            "for all the curves at once. A dotted line rests on too few rows."
        )
        return [Section(kind.capitalize(), table, partial(self._draw, kind), caption)]

    def findings(self, model: Model) -> Iterator[Finding]:
        """Few at risk is a concern only if censoring, and not the event, took the rest."""
        found = self.follow_up
        yield from few_events(found.events.sum(), "an event before the horizon")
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
            absorbed = model.schema.absorbed
            message += f" other than {listing(absorbed)}." if absorbed else "."
        lost = (at_risk < FEWEST_AT_RISK) & (found.surviving > _MOSTLY_LOST * (at_risk + 1))
        few = found.few_at_risk(model.schema["a"])
        beyond = found.extrapolation()
        message = " ".join(filter(None, (message, few, beyond)))
        yield Finding("Follow-up", bool(lost.any() or beyond), message)

    def facts(self) -> dict[str, Any]:
        return {"horizon": self.horizon}

    def notes(self) -> list[str]:
        note = f"The horizon, {self.horizon:g}, was chosen from the follow-up; horizon= changes it."
        return [] if self.follow_up.stated else [note]

    def described(self, model: Model) -> list[str]:
        competing = series(list(map(phrases.value_text, model.schema.measure.competing)))
        term = "the horizon less the restricted mean time lost to the event"
        sentences = [f"That mean is {term if competing else 'the restricted mean survival time'}."]
        sentences += [
            f"The event was {phrases.event(model)}, and follow-up was cut at {self.horizon:g}."
        ]
        sentences += [f"We took {competing} to be a competing event."] * bool(competing)
        if self.follow_up.censored.any() and not self.hazard():
            sentences += ["Censoring was allowed for by augmented inverse probability weighting."]
        return sentences

    def quantity(self, model: Model, article: bool = False) -> str:
        spared = f" not lost to {phrases.event(model)}" * bool(model.schema.measure.competing)
        return f"{super().quantity(model)}{spared} (up to {self.horizon:g})"

    def compared(self, model: Model, scale: Scale) -> str:
        return self._hazard_words(model, self.horizon) if scale.estimates else self.quantity(model)

    def _hazard_words(self, model: Model, end: float) -> str:
        text = "subdistribution " * bool(model.schema.measure.competing)
        text += f"hazard of {phrases.event(model)} per unit of {phrases.outcome_name(model)}"
        return f"the {text}" if self.hazard() else f"the average {text} up to {end:g}"

    def second_scale(self, model: Model, scale: Scale) -> tuple[Scale, str] | None:
        constant = scale is DIFFERENCE and self.hazard()
        return (HAZARD_DIFFERENCE, "a hazard difference") if constant else None

    def size(self, model: Model, scale: Scale) -> float:
        per_time = model.schema.outcome.centre**2 if scale is HAZARD_DIFFERENCE else 1.0
        return super().size(model, scale) / per_time

    def _draw(self, kind: str, ax: "Axes", request: Request) -> None:
        if (count := len(request.key_curve().doses.encoded)) > _MOST_DRAWN:
            raise DataError(
                f"A plot of {kind} takes {_MOST_DRAWN} doses, not {count}. Choose with at=."
            )
        table = self.by_time(request, self.follow_up.times, kind)
        draw_by_time(ax, request, table, self.follow_up, _share(request.model, kind, ""))


def _share(model: Model, kind: str, still: str) -> str:
    if kind == "incidence":
        return f"risk of {phrases.event(model)}"
    event = "an event of any cause" if model.schema.measure.competing else phrases.event(model)
    return f"share {still}without {event}"


def _subject(request: Request, kind: str) -> str:
    share, when = _share(request.model, kind, "still "), "by each" if kind == "incidence" else "and"
    among = phrases.among(request.model, request.population)
    return f"{share[0].upper()}{share[1:]} at each dose {when} time, {among}"
