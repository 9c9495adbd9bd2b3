"""Running a method: the work done at once, and the work put off until it is asked for."""

import platform
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import scipy

from proxcausal._errors import DataError, DataWarning, OverlapWarning, WeakProxyWarning, warn
from proxcausal._version import __version__
from proxcausal.data.dataset import Dataset
from proxcausal.inference.balance import dependence_removed
from proxcausal.inference.bootstrap import bootstrap
from proxcausal.inference.diagnostics import POOR_OVERLAP, WEAK_PROXIES
from proxcausal.inference.overlap import measure_overlap
from proxcausal.inference.strength import proxy_strength
from proxcausal.methods.backdoor import Backdoor, Unadjusted
from proxcausal.methods.base import Method, Refit
from proxcausal.methods.bridge_curve import BridgeCurve
from proxcausal.methods.linear import LinearProximal
from proxcausal.regression.spread import Spread
from proxcausal.results.archive import as_saved
from proxcausal.results.records import Comparison, Doses, Fitted, Provenance

_DEFAULT_DOSES, _DEFAULT_VECTORS = 41, 10
_COMPARISON_RANK = 256


@dataclass(frozen=True)
class Deferred:
    """The passes that `predict` does not need, with the data they run on."""

    data: Dataset
    errors: Callable[[Dataset], Spread] | Refit

    def spread(self, fitted: Fitted) -> Spread:
        if isinstance(self.errors, Refit):
            return as_saved(bootstrap(self.errors, self.data, conditional=fitted.conditional))
        return as_saved(self.errors(self.data))

    def comparison(self, fitted: Fitted) -> Comparison:
        methods: list[Method] = [Unadjusted()]
        if self.data.schema["x"].width:
            methods.append(Backdoor(rank=_COMPARISON_RANK))
        if fitted.strength:
            methods.append(LinearProximal())
        curves = {}
        for method in methods:
            if method.name == fitted.provenance.method:
                continue
            # Data that the linear method refuses simply goes without that comparison.
            with (
                suppress(DataError),
                warnings.catch_warnings(action="ignore", category=DataWarning),
            ):
                curves[method.name] = method._fit(self.data).curve
        bridge = find_bridge(fitted)
        return as_saved(
            Comparison(curves, dependence_removed(self.data, bridge) if bridge else None)
        )


def find_bridge(fitted: Fitted) -> BridgeCurve | None:
    curves = (fitted.curve, *fitted.components.values())
    return next((curve for curve in curves if isinstance(curve, BridgeCurve)), None)


def run(method: Method, data: Dataset, options: str) -> tuple[Fitted, Deferred]:
    estimate = method._fit(data)
    strength = proxy_strength(data) if method._uses_proxies else None
    adjusted = "wx" if method._uses_proxies else "" if isinstance(method, Unadjusted) else "x"
    overlap = measure_overlap(data, adjusted)
    if strength and strength.weak:
        warn(WEAK_PROXIES, WeakProxyWarning)
    if overlap.poor:
        warn(POOR_OVERLAP, OverlapWarning)
    fitted = Fitted(
        provenance=_provenance(method, data, options),
        schema=data.schema,
        doses=_doses(data),
        curve=estimate.curve,
        conditional=method._has_conditional,
        components=estimate.components,
        penalties=estimate.penalties,
        capped=estimate.capped,
        strength=strength,
        overlap=overlap,
    )
    return as_saved(fitted), Deferred(data, estimate.errors)


def _provenance(method: Method, data: Dataset, options: str) -> Provenance:
    versions = {"proxcausal": __version__, "Python": platform.python_version()}
    versions |= {library.__name__: library.__version__ for library in (np, scipy, pd)}
    return Provenance(
        method=method.name,
        settings=_settings(method),
        options=options,
        seed=data.seed,
        roles=data.roles,
        rows=data.rows,
        dropped=data.dropped,
        clusters=data.groups,
        versions=versions,
    )


def _settings(method: Method) -> str:
    """The call that makes this method, leaving out defaults."""
    default, changed = type(method)(), []
    for setting in fields(method):
        value = getattr(method, setting.name)
        if value != getattr(default, setting.name):
            text = _settings(value) if isinstance(value, Method) else repr(value)
            changed.append(f"{setting.name}={'<one a row>' if isinstance(value, tuple) else text}")
    return f"{type(method).__name__}({', '.join(changed)})"


def _doses(data: Dataset) -> Doses:
    values = data.pilot.points["a"]
    chosen = data.distinct_doses if data.few_doses else data.distinct_doses[:_DEFAULT_VECTORS]
    doses = Doses(chosen, chosen, chosen[[0, -1]], True, np.empty(0), np.empty(0))
    if data.few_doses or values.shape[1] > 1:
        return doses
    low, high = np.quantile(values, [0.025, 0.975])
    if low == high:  # Nearly every unit has the same dose.
        low, high = values.min(), values.max()
    quantiles = np.unique(np.quantile(values, [0.25, 0.1, 0.5, 0.75, 0.9]))
    if len(quantiles) < 5:
        quantiles = np.linspace(low, high, 5)
    span = min(np.quantile(values, 0.002), low), max(np.quantile(values, 0.998), high)
    histogram, edges = np.histogram(values[:, 0], 50, span, weights=data.pilot.weight)
    return replace(
        doses,
        default=np.linspace(low, high, _DEFAULT_DOSES)[:, None],
        landmarks=quantiles[[1, 0, 2, 3, 4], None],
        contrast=quantiles[[1, 3], None],
        discrete=False,
        histogram_edges=edges,
        histogram=histogram.astype(np.float64),
    )
