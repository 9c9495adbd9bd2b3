"""From a method and data to a model."""

import platform
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy

from proxcausal._errors import (
    DataWarning,
    OverlapWarning,
    WeakProxyWarning,
    warn,
)
from proxcausal._lazy import Lazy
from proxcausal._version import __version__
from proxcausal.checks.examination import Examination
from proxcausal.checks.overlap import POOR_OVERLAP, measure_overlap
from proxcausal.checks.strength import COPIED_PROXIES, WEAK_PROXIES, measure_proxies
from proxcausal.features.design import Design
from proxcausal.methods.base import Method
from proxcausal.model.bounds import Bounds
from proxcausal.model.doses import summarise_doses, summarise_modifiers, with_counts
from proxcausal.model.model import Model, Provenance
from proxcausal.model.panel import check_panel
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.steps import done, together

T = TypeVar("T")
# Puts any stand-in in Y's place, and says how to make the model's `Outcome` from the fit.
Prepare = Callable[[Design, Method], tuple[Design, Callable[[Examination], Any]]]


def fit_model(
    method: Method, data: Dataset, options: str, reference: Any, prepare: Prepare
) -> Model:
    design, doses = Design(data, rules=method._rules), summarise_doses(data, reference)
    design, outcome = prepare(design, method)
    data = design.data

    def later(work: Callable[[], T]) -> Lazy[T]:
        return Lazy(work, portable=data.in_memory)

    check_panel(method, design)
    solution, proxies, overlap, doses = data.run(
        together(
            method._steps(design),
            measure_proxies(design) if method._uses_proxies else done(None),
            measure_overlap(design, method._adjusts_for),
            with_counts(doses, data),
        )
    )
    strength = proxies.strength if proxies else None
    if strength and strength.weak:
        warn(WEAK_PROXIES, WeakProxyWarning)
    if overlap.poor:
        warn(POOR_OVERLAP, OverlapWarning)
    if strength and strength.copies:
        warn(COPIED_PROXIES, DataWarning)
    bridge = solution.bridge
    headline = doses.readable(data.schema["a"], doses.headline)
    examination = Examination(method, design, solution, proxies, headline)
    typical_rows = float(np.median(overlap.effective_rows(doses.default)))
    return Model(
        provenance=_provenance(method, data, options),
        schema=data.schema,
        doses=doses,
        modifiers=summarise_modifiers(data),
        answers=method._answers - (set() if data.roles.modifiers else {"where"}),
        curve=solution.curve,
        covariance=later(examination.covariance),
        components=solution.components,
        comparisons=later(examination.comparisons),
        comparison_covariances=later(examination.comparison_covariances),
        bridge=bridge,
        penalties=solution.penalties,
        capped=solution.cap_shift is not None,
        correction_weight=solution.correction_weight,
        strength=strength,
        overlap=overlap,
        balance=later(examination.balance) if bridge else Lazy.known(None),
        checks=later(examination.checks),
        influence_within=later(examination.influence_within),
        sensitivity=later(examination.sensitivity),
        bounds=Bounds.of(data.schema, typical_rows) if method._keeps_bounds else None,
        outcome=outcome(examination),
        controls=later(examination.controls),
        baseline=later(examination.baseline),
        counts=later(examination.counts),
    )


def _provenance(method: Method, data: Dataset, options: str) -> Provenance:
    versions = {"proxcausal": __version__, "Python": platform.python_version()}
    versions |= {library.__name__: library.__version__ for library in (np, scipy, pd)}
    return Provenance(
        method=method.name,
        settings=method._call(),
        options=options,
        seed=data.seed,
        roles=data.roles,
        rows=data.rows,
        dropped=data.dropped,
        clusters=data.groups,
        versions=versions,
        checksum=data.checksum,
    )
