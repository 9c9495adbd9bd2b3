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
from proxcausal._types import Array
from proxcausal.curves.covariance import CurveCovariance
from proxcausal.curves.curve import EVERYONE, Curve
from proxcausal.curves.influence import Influence
from proxcausal.curves.survival import SurvivalCurves, survival_of_bridge
from proxcausal.data.passes import Steps, done, each_of, together, within
from proxcausal.diagnostics.balance import dependence_removed
from proxcausal.diagnostics.checks import Checks
from proxcausal.diagnostics.first_stage import FirstStage, measure_first_stage
from proxcausal.diagnostics.influential import RowTraces, find_influential, trace_rows
from proxcausal.diagnostics.proxies.assumptions import Link, measure_links
from proxcausal.diagnostics.proxies.residuals import Residuals
from proxcausal.diagnostics.proxies.strength import Directions, ProxyLinks
from proxcausal.diagnostics.refits import CHANGE, leave_columns_out
from proxcausal.diagnostics.regions import Region, find_regions
from proxcausal.diagnostics.sensitivity import (
    Responses,
    Sensitivity,
    measure_sensitivity,
    trace_sources,
)
from proxcausal.features.bank import FeatureBank
from proxcausal.methods.backdoor import Backdoor, Unadjusted
from proxcausal.methods.base import Method, Solution
from proxcausal.methods.linear import LinearProximal
from proxcausal.methods.outcome_bridge.method import OutcomeBridge
from proxcausal.model.lazy import LazyMapping
from proxcausal.survival.censoring import Censoring

_BACKDOOR = Backdoor(rank=256)
_SIMPLER = Unadjusted(), _BACKDOOR, LinearProximal()
_BORROWED_RANK = 176

_Links = tuple[dict[str, Link], dict[str, Link]]


class _Traces(NamedTuple):
    influence: Influence
    rows: RowTraces
    sources: Responses | None


class _Errors(NamedTuple):
    covariance: CurveCovariance
    traces: _Traces | None  # They need the same features.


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
    bank: FeatureBank
    solution: Solution
    proxies: ProxyLinks | None
    headline: pd.DataFrame  # its two doses
    censoring: Censoring | None
    _gathered: list[_Errors] = field(default_factory=list)

    def covariance(self) -> CurveCovariance:
        return self.bank.data.run(self._errors()).covariance

    def comparisons(self) -> Mapping[str, Curve]:
        """The verdict does without the costliest, which waits if the rows will still be there."""
        if not self.bank.data.in_memory:
            return self._curves()
        known = {name: solution.curve for name, solution in self._survey.simpler.items()}
        return LazyMapping(known, self._curves)

    def comparison_covariances(self) -> dict[str, CurveCovariance]:
        return self._rough_covariances(self._compared)

    def balance(self) -> float | None:
        return self._survey.balance

    def checks(self) -> Checks:
        method, data, shift = self.method, self.bank.data, self.solution.cap_shift
        tests, links = self._survey.links
        return Checks(
            directions=self._directions,
            tests=tests,
            links=links,
            left_out=leave_columns_out(method, data, self.headline, tests),
            first_stage=self._first_stage(),
            regions=self._survey.regions,
            influential=find_influential(method, data, self._survey.traces.rows, self.headline),
            cap_shift=float(CHANGE @ shift(self._doses)) if shift else 0.0,
        )

    def sensitivity(self) -> Sensitivity | None:
        if self.proxies is None:
            return None
        influence, _, sources = self._survey.traces
        assert sources is not None
        return measure_sensitivity(self.bank, influence, self._doses, sources)

    def survival(self) -> SurvivalCurves | None:
        own, censoring, run = self.solution.covariance, self.censoring, self.bank.data.run
        if censoring and isinstance(own, Influence):
            return run(survival_of_bridge(own, self.bank, censoring.grid.times, censoring.alive))
        return run(self.solution.survival()) if self.solution.survival else None

    def _curves(self) -> dict[str, Curve]:
        return {name: solution.curve for name, solution in self._compared.items()}

    @cached_property
    def _compared(self) -> dict[str, Solution]:
        found = self._survey.simpler
        if self.bank.data.in_memory:
            found = found | self.bank.data.run(self._simpler([_BACKDOOR]))
        return {each.name: found[each.name] for each in _SIMPLER if each.name in found}

    @cached_property
    def _doses(self) -> Array:
        return self.bank.data.schema["a"].read(self.headline, "doses")[1]

    @cached_property
    def _directions(self) -> Directions | None:
        return self.proxies.directions(self.bank) if self.proxies else None

    def _errors(self) -> Steps[_Errors]:
        if not self._gathered:
            own = self.solution.covariance
            traces = self._trace(own) if isinstance(own, Influence) else done(None)
            self._gathered.append(_Errors(*(yield from together(own(self.bank), traces))))
        return self._gathered[0]

    @cached_property
    def _survey(self) -> _Survey:
        bank, bridge, in_memory = self.bank, self.solution.bridge, self.bank.data.in_memory
        simpler, (regions, links, balance), traces = bank.data.run(
            together(
                self._simpler([k for k in _SIMPLER if k is not _BACKDOOR or not in_memory]),
                together(
                    find_regions(bank) if "x" in self.method._adjusts_for else done(()),
                    self._links(),
                    dependence_removed(bank, bridge) if bridge else done(None),
                ),
                self._traces(),
            )
        )
        return _Survey(simpler, regions, links, balance, traces)

    def _trace(self, influence: Influence) -> Steps[_Traces]:
        data, directions = self.bank.data, self._directions
        rows, sources = yield from together(
            trace_rows(data, influence, self._doses),
            trace_sources(data, influence, directions.columns) if directions else done(None),
        )
        return _Traces(influence, rows, sources)

    def _traces(self) -> Steps[_Traces]:
        """A method with no outcome bridge borrows the default's."""
        if isinstance(self.solution.covariance, Influence):
            own = (yield from self._errors()).traces
            assert own is not None
            return own
        solution = yield from OutcomeBridge(rank=_BORROWED_RANK)._steps(self.bank)
        assert isinstance(solution.covariance, Influence)
        return (yield from self._trace(solution.covariance))

    def _simpler(self, methods: list[Method]) -> Steps[dict[str, Solution]]:
        applies = {
            Backdoor.name: bool(self.bank["x"].width or self.bank.data.schema.absorbed),
            LinearProximal.name: self.method._uses_proxies,
        } | {self.method.name: False}
        methods = [each for each in methods if applies.get(each.name, True)]
        found = yield from each_of([self._attempt(each) for each in methods])
        return {each.name: own for each, own in zip(methods, found, strict=True) if own}

    def _attempt(self, method: Method) -> Steps[Solution | None]:
        """Data that the linear method refuses simply goes without that comparison."""
        quietly = partial(warnings.catch_warnings, action="ignore", category=DataWarning)
        try:
            return (yield from within(quietly, method._steps(self.bank)))
        except DataError:
            return None

    def _rough_covariances(self, solutions: dict[str, Solution]) -> dict[str, CurveCovariance]:
        bank = self.bank.on(self.bank.data.extrapolated)
        found = self.bank.data.run(each_of([each.covariance(bank) for each in solutions.values()]))
        return dict(zip(solutions, found, strict=True))

    def _links(self) -> Steps[_Links]:
        bank, proxies = self.bank, self.proxies
        if proxies is None:
            if not (self.method._adjusts_for and (bank["z"].width or bank["w"].width)):
                return {}, {}
            return (yield from measure_links((yield from Residuals.of(bank)), {}))
        tests, links = yield from measure_links(proxies.residuals, proxies.sides)
        if proxies.residuals.bank is bank or not any(test.hinted for test in tests.values()):
            return tests, links
        proxies = yield from ProxyLinks.of(bank)
        return (yield from measure_links(proxies.residuals, proxies.sides))

    def _first_stage(self) -> FirstStage | None:
        name, simpler = LinearProximal.name, self._survey.simpler
        if name not in (self.method.name, *simpler):
            return None
        rough = name in simpler and self._rough_covariances({name: simpler[name]})[name]
        variance = CHANGE @ (rough or self.covariance())(self._doses, EVERYONE) @ CHANGE
        return measure_first_stage(self.bank, CHANGE @ self._doses, float(variance))
