"""From a method and data to a model."""

import platform
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy

from proxcausal._errors import DataError, DataWarning, OverlapWarning, WeakProxyWarning, warn
from proxcausal._version import __version__
from proxcausal.curves.curve import Curve
from proxcausal.data.dataset import Dataset
from proxcausal.diagnostics.balance import dependence_removed
from proxcausal.diagnostics.overlap import measure_overlap
from proxcausal.diagnostics.strength import proxy_strength
from proxcausal.diagnostics.verdict import POOR_OVERLAP, WEAK_PROXIES
from proxcausal.features.bank import FeatureBank
from proxcausal.methods.backdoor import Backdoor, Unadjusted
from proxcausal.methods.base import Method
from proxcausal.methods.linear import LinearProximal
from proxcausal.model.doses import summarise_doses
from proxcausal.model.lazy import Lazy
from proxcausal.model.model import Model, Provenance

T = TypeVar("T")

_COMPARISON_RANK = 256


def fit_model(method: Method, data: Dataset, options: str) -> Model:
    bank = FeatureBank(data)

    def later(work: Callable[[FeatureBank], T]) -> Lazy[T]:
        return Lazy(partial(work, bank), portable=data.in_memory)

    solution = method._solve(bank)
    strength = proxy_strength(bank) if method._uses_proxies else None
    overlap = measure_overlap(bank, method._adjusts_for)
    if strength and strength.weak:
        warn(WEAK_PROXIES, WeakProxyWarning)
    if overlap.poor:
        warn(POOR_OVERLAP, OverlapWarning)
    bridge = solution.bridge
    return Model(
        provenance=_provenance(method, data, options),
        schema=data.schema,
        doses=summarise_doses(data),
        answers=method._answers,
        curve=solution.curve,
        covariance=later(solution.covariance),
        components=solution.components,
        comparisons=later(partial(_comparisons, method)),
        bridge=bridge,
        penalties=solution.penalties,
        capped=solution.capped,
        strength=strength,
        overlap=overlap,
        balance=later(partial(dependence_removed, bridge=bridge)) if bridge else Lazy.known(None),
    )


def _comparisons(method: Method, bank: FeatureBank) -> dict[str, Curve]:
    simpler: list[Method] = [Unadjusted()]
    if bank["x"].width:
        simpler.append(Backdoor(rank=_COMPARISON_RANK))
    if method._uses_proxies:
        simpler.append(LinearProximal())
    curves = {}
    for other in (each for each in simpler if each.name != method.name):
        # Data that the linear method refuses simply goes without that comparison.
        with suppress(DataError), warnings.catch_warnings(action="ignore", category=DataWarning):
            curves[other.name] = other._solve(bank).curve
    return curves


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
