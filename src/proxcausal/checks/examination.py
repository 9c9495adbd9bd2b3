"""Running the checks and the sensitivity analysis that a method's solution calls for.

They take one pass, which they share with the standard errors unless those were asked for first.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import pandas as pd

from proxcausal._errors import DataError, DataWarning
from proxcausal._lazy import LazyMapping
from proxcausal._types import Array
from proxcausal.checks.assumptions import Link, leave_columns_out, measure_links
from proxcausal.checks.balance import dependence_removed
from proxcausal.checks.baseline import Baseline, count_subgroups, measure_baseline
from proxcausal.checks.controls import Controls, fit_controls
from proxcausal.checks.exchange import measure_exchange
from proxcausal.checks.first_stage import FirstStage, measure_first_stage
from proxcausal.checks.influential import (
    RowTraces,
    find_influential,
    trace_rows,
    traced_populations,
)
from proxcausal.checks.misfit import Misfit, measure_misfit
from proxcausal.checks.refits import CHANGE, Refit
from proxcausal.checks.regions import Region, find_regions
from proxcausal.checks.residuals import Residuals
from proxcausal.checks.sensitivity import (
    Refitted,
    Sensitivity,
    measure_sensitivity,
    refit_to_sources,
)
from proxcausal.checks.strength import Directions, ProxyLinks
from proxcausal.features.design import Design
from proxcausal.methods.backdoor import Backdoor, Unadjusted
from proxcausal.methods.base import Method, Solution
from proxcausal.methods.linear import LinearProximal
from proxcausal.methods.outcome_bridge.method import OutcomeBridge
from proxcausal.passes.steps import Steps, done, each_of, together, within
from proxcausal.scores.companions import Outcomes
from proxcausal.scores.covariance import CurveCovariance
from proxcausal.scores.curve import Curve, means_of
from proxcausal.scores.population import EVERYONE, Means, Population
from proxcausal.scores.score import Score

_BACKDOOR = Backdoor(rank=256)
_SIMPLER = Unadjusted(), _BACKDOOR, LinearProximal()
_BORROWED_RANK = 176

_Links = tuple[dict[str, Link], dict[str, Link]]


@dataclass(frozen=True)
class Checks:
    """Effects here are the headline's."""

    directions: Directions | None
    tests: dict[str, Link]  # of each proxy's assumption, by its letter, where one is possible
    links: dict[str, Link]  # Z's with the outcome, and W's with the treatment
    left_out: tuple[Refit, ...]
    first_stage: FirstStage | None
    regions: tuple[Region, ...]
    influential: tuple[Refit, ...]
    cap_shift: float  # on the standardised scale
    misfit: Misfit | None
    exchange: float | None = None  # the standardised shift if the proxies changed places


class Influence(NamedTuple):
    """`Checks.influential`, for the effect within one arm or subgroup."""

    population: Population
    refits: tuple[Refit, ...]


class _Traces(NamedTuple):
    score: Score
    rows: RowTraces
    sources: Refitted | None
    baseline: Baseline | None  # if the rows may be out of reach later


class _Errors(NamedTuple):
    covariance: CurveCovariance
    traces: _Traces | None  # They need the same features.
    counts: Means | None


class _Survey(NamedTuple):
    simpler: dict[str, Solution]
    regions: tuple[Region, ...]
    links: _Links
    balance: float | None
    traces: _Traces


@dataclass(frozen=True)
class Examination:
    """One fit with its data, for the work that is put off until it is wanted."""

    method: Method
    design: Design
    solution: Solution
    proxies: ProxyLinks | None
    headline: pd.DataFrame  # its two doses
    _gathered: list[_Errors] = field(default_factory=list)

    def covariance(self) -> CurveCovariance:
        return self.design.data.run(self._errors()).covariance

    def comparisons(self) -> Mapping[str, Curve]:
        """The verdict does without the costliest, which waits if the rows will still be there."""
        if not self.design.data.in_memory:
            return self._curves()
        known = {name: solution.curve for name, solution in self._survey.simpler.items()}
        return LazyMapping(known, self._curves)

    def comparison_covariances(self) -> dict[str, CurveCovariance]:
        return self._rough_covariances(self._compared)

    def balance(self) -> float | None:
        return self._survey.balance

    def checks(self) -> Checks:
        method, data, shift = self.method, self.design.data, self.solution.cap_shift
        tests, links = self._survey.links
        score, adjusts = self.solution.score, "x" in method._adjusts_for
        return Checks(
            directions=self._directions,
            tests=tests,
            links=links,
            left_out=leave_columns_out(method, data, self.headline, tests),
            first_stage=self._first_stage(),
            regions=self._survey.regions,
            influential=find_influential(method, data, self._survey.traces.rows, self.headline)[0],
            cap_shift=float(CHANGE @ shift(self._doses)) if shift else 0.0,
            misfit=measure_misfit(data, score, self._doses) if score and adjusts else None,
            exchange=self._exchange(),
        )

    def influence_within(self) -> tuple[Influence, ...]:
        data, (score, rows, *_) = self.design.data, self._survey.traces
        populations = traced_populations(data, score)
        if not populations or "given" not in self.method._answers:
            return ()
        found = find_influential(self.method, data, rows, self.headline, populations)
        return tuple(map(Influence, populations, found))

    def sensitivity(self) -> Sensitivity | None:
        refitted = self._survey.traces.sources if self.proxies else None
        return measure_sensitivity(self.design, refitted, self._doses)[0] if refitted else None

    def sensitivities(self, outcomes: Outcomes) -> tuple[Sensitivity, ...]:
        """With each of some other outcomes in Y's place."""
        if not (directions := self._directions):
            return ()
        data = self.design.data
        refitted = data.run(refit_to_sources(data, self._score, directions.columns, outcomes))
        return tuple(measure_sensitivity(self.design, refitted, self._doses)[1:])

    def baseline(self) -> Baseline | None:
        data = self.design.data
        return (
            data.run(self._baseline(self._score))
            if data.in_memory
            else self._survey.traces.baseline
        )

    def counts(self) -> Means | None:
        return self.design.data.run(self._errors()).counts

    def controls(self) -> Controls | None:
        if not self.design.data.schema.controls:
            return None
        known = self.covariance() if self.solution.score else None
        return self.design.data.run(fit_controls(self.design, self._score, known))

    @property
    def _score(self) -> Score:
        return self.solution.score or self._survey.traces.score

    def _curves(self) -> dict[str, Curve]:
        return {name: solution.curve for name, solution in self._compared.items()}

    @cached_property
    def _compared(self) -> dict[str, Solution]:
        found = self._survey.simpler
        if self.design.data.in_memory:
            found = found | self.design.data.run(self._simpler([_BACKDOOR]))
        return {each.name: found[each.name] for each in _SIMPLER if each.name in found}

    @cached_property
    def _doses(self) -> Array:
        return self.design.data.schema["a"].read(self.headline, "doses")[1]

    @cached_property
    def _directions(self) -> Directions | None:
        return self.proxies.directions(self.design) if self.proxies else None

    def _errors(self) -> Steps[_Errors]:
        if not self._gathered:
            score, step = self.solution.score, self.solution.covariance(self.design)
            traces = self._trace(score) if score else done(None)
            counts = count_subgroups(self.design.data, means_of(self.solution.curve))
            found = yield from together(step, traces, counts)
            self._gathered.append(_Errors(*found))
        return self._gathered[0]

    @cached_property
    def _survey(self) -> _Survey:
        design, bridge, in_memory = self.design, self.solution.bridge, self.design.data.in_memory
        simpler, (regions, links, balance), traces = design.data.run(
            together(
                self._simpler([k for k in _SIMPLER if k is not _BACKDOOR or not in_memory]),
                together(
                    find_regions(design) if "x" in self.method._adjusts_for else done(()),
                    self._links(),
                    dependence_removed(design, bridge) if bridge else done(None),
                ),
                self._traces(),
            )
        )
        return _Survey(simpler, regions, links, balance, traces)

    def _trace(self, score: Score) -> Steps[_Traces]:
        data, directions = self.design.data, self._directions
        rows, sources, baseline = yield from together(
            trace_rows(data, score, self._doses),
            refit_to_sources(data, score, directions.columns) if directions else done(None),
            done(None) if data.in_memory else self._baseline(score),
        )
        return _Traces(score, rows, sources, baseline)

    def _baseline(self, score: Score) -> Steps[Baseline | None]:
        own = None if self.solution.components else self.solution.bridge
        return measure_baseline(self.design.data, own or score, not (own or self.solution.score))

    def _traces(self) -> Steps[_Traces]:
        """A method with no outcome bridge borrows the default's."""
        if self.solution.score and (traces := (yield from self._errors()).traces):
            return traces
        solution = yield from OutcomeBridge(rank=_BORROWED_RANK)._steps(self.design)
        assert solution.score is not None
        return (yield from self._trace(solution.score))

    def _simpler(self, methods: list[Method]) -> Steps[dict[str, Solution]]:
        applies = {
            Backdoor.name: bool(self.design["x"].width or self.design.data.schema.absorbed),
            LinearProximal.name: self.method._uses_proxies,
        } | {self.method.name: False}
        methods = [each for each in methods if applies.get(each.name, True)]
        found = yield from each_of([self._attempt(each) for each in methods])
        return {
            each.name: solution for each, solution in zip(methods, found, strict=True) if solution
        }

    def _attempt(self, method: Method) -> Steps[Solution | None]:
        """Data that the linear method refuses simply goes without that comparison."""
        quietly = partial(warnings.catch_warnings, action="ignore", category=DataWarning)
        try:
            return (yield from within(quietly, method._steps(self.design)))
        except DataError:
            return None

    def _rough_covariances(self, solutions: dict[str, Solution]) -> dict[str, CurveCovariance]:
        design = self.design.on(self.design.data.extrapolated)
        found = self.design.data.run(
            each_of([each.covariance(design) for each in solutions.values()])
        )
        return dict(zip(solutions, found, strict=True))

    def _links(self) -> Steps[_Links]:
        design, proxies = self.design, self.proxies
        if proxies is None:
            if not (self.method._adjusts_for and (design["z"].width or design["w"].width)):
                return {}, {}
            return (yield from measure_links((yield from Residuals.of(design)), {}))
        tests, links = yield from measure_links(proxies.residuals, proxies.sides)
        if proxies.residuals.design is design or not any(test.hinted for test in tests.values()):
            return tests, links
        proxies = yield from ProxyLinks.of(design)
        return (yield from measure_links(proxies.residuals, proxies.sides))

    def _exchange(self) -> float | None:
        shared = self._directions.shared if self._directions else 0
        return measure_exchange(self.design, shared, CHANGE @ self._doses)

    def _first_stage(self) -> FirstStage | None:
        name, simpler = LinearProximal.name, self._survey.simpler
        if name not in (self.method.name, *simpler):
            return None
        rough = name in simpler and self._rough_covariances({name: simpler[name]})[name]
        variance = CHANGE @ (rough or self.covariance())(self._doses, EVERYONE) @ CHANGE
        return measure_first_stage(self.design, CHANGE @ self._doses, float(variance))
