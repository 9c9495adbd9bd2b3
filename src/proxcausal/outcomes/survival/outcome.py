"""A censored time's questions, tables, drawing and words."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, DataWarning, listing, warn
from proxcausal._lazy import Lazy
from proxcausal._types import Array
from proxcausal.answers.question import Question
from proxcausal.answers.request import Request
from proxcausal.answers.scales import DIFFERENCE, Scale
from proxcausal.checks.finding import Finding
from proxcausal.features.design import Design
from proxcausal.methods.base import Method, Solution
from proxcausal.methods.regressions.log_linear import LogLinear
from proxcausal.model.model import Model
from proxcausal.outcomes.number import Drawing, Outcome, Section, few_events
from proxcausal.outcomes.survival.additive_hazards import HazardCurve, HazardSolution
from proxcausal.outcomes.survival.censoring import FEWEST_AT_RISK, Censoring, FollowUp, restrict
from proxcausal.outcomes.survival.curves import (
    SurvivalCurves,
    average_hazard_differences,
    read_times,
    survival_table,
)
from proxcausal.scores.population import EVERYONE
from proxcausal.views import phrases
from proxcausal.views.style import BLUE, ORANGE, VERBATIM, fitted
from proxcausal.views.tables import captioned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 12  # curves
_MOSTLY_LOST = 3.0  # the survivors that each row still at risk stands for


def up_to_horizon(
    horizon: float | None, design: Design, method: Method
) -> tuple[Design, Callable[[Solution], Outcome]]:
    """The design with the time up to the horizon in Y's place."""
    if isinstance(method, LogLinear):
        raise DataError('log-linear takes no censored times. Use "additive-hazards" or "auto".')
    design, censoring, follow_up = restrict(design, horizon)
    if few := follow_up.few_at_risk(design.data.schema["a"]):
        warn(few, DataWarning)

    def outcome(solution: Solution) -> Outcome:
        portable, hazard = design.data.in_memory, Lazy[HazardCurve | None].known(None)
        if isinstance(solution, HazardSolution):
            hazard = Lazy(solution.hazard, portable=portable)
        curves = Lazy(partial(_curves, design, solution, censoring), portable=portable)
        return Survival(follow_up, curves, hazard)

    return design, outcome


def _curves(design: Design, solution: Solution, censoring: Censoring) -> SurvivalCurves | None:
    if score := solution.score:
        return design.data.run(SurvivalCurves.of_bridge(design.data, score, censoring))
    return design.data.run(solution.survival()) if isinstance(solution, HazardSolution) else None


def _hazard_differences(model: Model, question: Question) -> tuple[Array, Array]:
    """For `additive-hazards` they are the model's own coefficient."""
    outcome, doses, population = model.outcome, question.span, question.population
    assert isinstance(outcome, Survival)
    if constant := outcome.hazard():
        contrast = np.column_stack([np.full(len(doses) - 1, -1.0), np.eye(len(doses) - 1)])
        covariance = constant.covariance(doses, population)
        return contrast @ constant.curve(doses, population), contrast @ covariance @ contrast.T
    curves, v = outcome.curves_of(model), model.covariance()(doses, population)
    return average_hazard_differences(curves, doses, population, v * model.schema.outcome.scale**2)


HAZARD_DIFFERENCE = replace(DIFFERENCE, name="hazard-difference", estimates=_hazard_differences)


@dataclass(frozen=True)
class Survival(Outcome):
    noun = "mean time"
    assumptions = (
        "Given the treatment, the treatment proxy and the covariates, censoring says nothing about "
        "when the event would have come.",
    )

    follow_up: FollowUp
    curves: Lazy[SurvivalCurves | None]
    hazard: Lazy[HazardCurve | None]

    @property
    def pending(self) -> tuple[Lazy[Any], ...]:
        return self.curves, self.hazard

    @property
    def horizon(self) -> float:
        return float(self.follow_up.times[-1])

    def curves_of(self, model: Model) -> SurvivalCurves:
        if (curves := self.curves()) is None:
            method = model.provenance.method
            raise DataError(f'{method} has mean times, but no survival curves. Use method="auto".')
        return curves

    def try_out(self, dose: Array) -> None:
        if curves := self.curves():
            curves(dose) @ curves.roots_at(dose, EVERYONE)[0]
            self.follow_up.at_risk_at(dose, curves.times)
        if hazard := self.hazard():
            hazard.curve(dose) + hazard.covariance(dose, EVERYONE)

    def scale(self, model: Model, name: object) -> Scale:
        return HAZARD_DIFFERENCE if name == HAZARD_DIFFERENCE.name else super().scale(model, name)

    def by_time(self, request: Request, times: Any, band: bool = True) -> pd.DataFrame:
        model, question = request.model, request.key_curve()
        curves, times = self.curves_of(model), read_times(self.horizon, times)
        table = survival_table(model, curves, self.follow_up, question, times)
        limits = "intervals for one row at a time" + ", and a band for all at once" * band
        caption = f"{_subject(request)}, with {phrases.percent(question.level)} {limits}."
        table = table if band else table.drop(columns=["band_lower", "band_upper"])
        return captioned(table, caption, question.doses.table.shape[1] + 1, 1.0)

    def drawings(self) -> dict[str, Drawing]:
        return {"survival": self._draw}

    def sections(self, request: Request) -> list[Section]:
        if not self.curves() or len(request.key_curve().doses.encoded) > _MOST_DRAWN:
            return []
        table = self.by_time(request, self.horizon / np.array([4, 2, 1]), band=False)
        caption = (
            f"{_subject(request)}, had every such unit received that dose. The band holds for all "
            "the curves at once. A dotted line rests on too few rows."
        )
        return [Section("Survival", table, self._draw, caption)]

    def findings(self, model: Model) -> Iterator[Finding]:
        """Few at risk is a concern only if censoring, and not the event, took the rest."""
        found = self.follow_up
        yield from few_events(found.events.sum(), "an event before the horizon")
        at_risk, censored = found.at_risk[:, -1], found.censored.sum()
        message = (
            f"Up to the horizon {found.times[-1]:g} there are {found.events.sum():,.0f} events, "
            f"and {censored:,.0f} times are censored."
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
        yield Finding("Follow-up", bool(lost.any()), f"{message} {few}".strip())

    def facts(self) -> dict[str, Any]:
        return {"horizon": self.horizon}

    def notes(self) -> list[str]:
        note = f"The horizon, {self.horizon:g}, was chosen from the follow-up; horizon= changes it."
        return [] if self.follow_up.stated else [note]

    def quantity(self, model: Model, article: bool = False) -> str:
        return f"{super().quantity(model)} (up to {self.horizon:g})"

    def compared(self, model: Model, scale: Scale) -> str:
        if scale is not HAZARD_DIFFERENCE:
            return self.quantity(model)
        text = f"hazard of {phrases.event(model)} per unit of {phrases.outcome_name(model)}"
        return f"the {text}" if self.hazard() else f"the average {text} up to {self.horizon:g}"

    def second_scale(self, model: Model, scale: Scale) -> tuple[Scale, str] | None:
        constant = scale is DIFFERENCE and self.hazard()
        return (HAZARD_DIFFERENCE, "a hazard difference") if constant else None

    def size(self, model: Model, scale: Scale) -> float:
        per_time = model.schema.outcome.centre**2 if scale is HAZARD_DIFFERENCE else 1.0
        return super().size(model, scale) / per_time

    def _draw(self, ax: "Axes", request: Request) -> None:
        """One line a dose, within the band. It is dotted where too few rows support it."""
        from matplotlib import colormaps

        model, question = request.model, request.key_curve()
        times, labels = self.curves_of(model).times, phrases.dose_labels(question.doses.table)
        if len(labels) > _MOST_DRAWN:
            raise DataError(
                f"A survival plot takes {_MOST_DRAWN} doses, not {len(labels)}. Choose with at=."
            )
        table, lines = self.by_time(request, times), []
        colours = (
            [BLUE, ORANGE]
            if len(labels) <= 2
            else colormaps["viridis"](np.linspace(0, 0.85, len(labels)))
        )
        for (_, arm), colour in zip(
            table.groupby(table.index // len(times)), colours, strict=False
        ):
            ax.fill_between(
                times, arm["band_lower"], arm["band_upper"], color=colour, alpha=0.16, lw=0
            )
            ax.plot(times, arm["estimate"], ":", color=colour)
            lines += ax.plot(
                times, arm["estimate"].where(arm["supported"]), color=colour, linewidth=2
            )
        ax.set_xlim(0, times[-1])
        ax.set_ylim(top=1.0)
        ax.set_xlabel(phrases.outcome_name(model), **VERBATIM)
        label = f"share without {phrases.event(model)} {phrases.among(model, question.population)}"
        ax.set_ylabel(fitted(label, ax.bbox.height / ax.figure.dpi), **VERBATIM)
        ax.spines[["top", "right"]].set_visible(False)
        legend = ax.legend(
            lines,
            labels,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3 + 2 * (ax.bbox.width / ax.figure.dpi > 4),
            frameon=False,
            fontsize="small",
            title_fontsize="small",
        )
        legend.set_title(
            f"{phrases.treatment_name(model)}, with a {phrases.percent(request.level)} band",
        )
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(**VERBATIM)


def _subject(request: Request) -> str:
    event, population = (
        phrases.event(request.model),
        phrases.among(request.model, request.population),
    )
    return f"Share still without {event} at each dose and time, {population}"
