"""From a method and data to a model."""

import platform
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy

from proxcausal._errors import (
    DataError,
    DataWarning,
    OverlapWarning,
    WeakProxyWarning,
    listing,
    warn,
)
from proxcausal._lazy import Lazy
from proxcausal._limits import MAX_LEVELS, MAX_TREATMENT_LEVELS
from proxcausal._types import Array
from proxcausal._version import __version__
from proxcausal.checks.examination import Examination
from proxcausal.checks.overlap import POOR_OVERLAP, measure_overlap
from proxcausal.checks.strength import COPIED_PROXIES, WEAK_PROXIES, measure_proxies
from proxcausal.features.design import Design
from proxcausal.features.nystrom import Features
from proxcausal.methods.base import Method, Solution
from proxcausal.model.bounds import Bounds
from proxcausal.model.doses import summarise_doses, summarise_modifiers, with_counts
from proxcausal.model.model import Model, Provenance
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import with_constant
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import done, together

T = TypeVar("T")
# Puts any stand-in in Y's place, and says how to make the model's `Outcome` from the solution.
Prepare = Callable[[Design, Method], tuple[Design, Callable[[Solution], Any]]]


def fit_model(
    method: Method, data: Dataset, options: str, reference: Any, prepare: Prepare
) -> Model:
    method._check(data.schema)
    design, doses = Design(data, rules=method._rules), summarise_doses(data, reference)
    design, outcome = prepare(design, method)
    data = design.data

    def later(work: Callable[[], T]) -> Lazy[T]:
        return Lazy(work, portable=data.in_memory)

    if data.schema.absorbed and method._adjusts_for:
        _check_absorbable(method, design)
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
        sensitivity=later(examination.sensitivity),
        bounds=Bounds.of(data.schema, typical_rows) if method._keeps_bounds else None,
        outcome=outcome(solution),
    )


def _check_absorbable(method: Method, design: Design) -> None:
    names = listing(design.data.schema.absorbed)
    if not method._absorbs:
        raise DataError(
            f"{method.name} takes covariates of at most {MAX_LEVELS} labels, and {names} has more. "
            'Use method="auto", "outcome-bridge", "linear" or "backdoor", or merge labels.'
        )
    doses = design["a"].components(MAX_TREATMENT_LEVELS)
    step = design.regression(partial(_dose_problem, doses), "Doses within labels")
    sums = design.data.run(step).sums
    if np.linalg.eigvalsh(sums.gram)[0] < 1e-9 * sums.mass:
        raise DataError(
            f"The labels of {names} determine the treatment, so its effect cannot be told from "
            "theirs. If whole groups were treated, adjust for what is known of the groups instead, "
            "and name them in cluster= (--cluster), which widens intervals but adjusts for nothing."
        )


def _dose_problem(doses: Features, rows: Rows) -> tuple[Array, Array]:
    return with_constant(doses(rows.points)), rows.y[:, None]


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
    )
