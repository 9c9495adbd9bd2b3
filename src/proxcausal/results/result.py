"""Curves, effects and diagnostics in the data's own units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from proxcausal._errors import DataError, ExtrapolationWarning, listing, warn
from proxcausal._limits import MAX_CURVE_DOSES, MAX_DOSES
from proxcausal._types import Array, Mask
from proxcausal.inference.diagnostics import Diagnostics
from proxcausal.inference.intervals import band_multiplier, check_level, pointwise_multiplier
from proxcausal.methods.base import Curve
from proxcausal.regression.penalty import Penalty
from proxcausal.regression.spread import Spread
from proxcausal.results.fitting import Deferred, find_bridge
from proxcausal.results.records import Comparison, Complete, Fitted

_DOSES_AT_ONCE = 4096


@dataclass(frozen=True)
class Effect:
    """The difference in mean outcome between two doses, with its interval."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    level: float


@dataclass(frozen=True)
class _Query:
    table: pd.DataFrame
    doses: Array
    inside: Mask


class Result:
    """The numerical side of a fit.

    ``at`` is one dose or a list of them: numbers, labels, or for a treatment of several columns an
    array of shape (doses, columns) or a table. ``given`` is one dose, and restricts the curve to
    the units that received it.
    """

    def __init__(self, fitted: Fitted, rest: Deferred | Complete) -> None:
        self._fitted = fitted
        self._rest = rest

    @property
    def method(self) -> str:
        """The method's name."""
        return self._fitted.provenance.method

    @property
    def rows(self) -> int:
        """How many rows were used."""
        return self._fitted.provenance.rows

    @property
    def penalties(self) -> dict[str, Penalty]:
        """Each penalty's ``value``, with the ``grid`` searched and its ``loss``."""
        return dict(self._fitted.penalties)

    def predict(self, at: Any = None, given: Any = None) -> Array:
        """The mean outcome had every unit received each dose; shape (doses,)."""
        return self._evaluate(
            self._fitted.curve, self._query(at, MAX_DOSES).doses, self._given(given)
        )

    def curve(self, at: Any = None, given: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The curve with its uncertainty, one row a dose.

        The treatment's columns come first, then ``estimate``, ``std_error``, ``lower`` and
        ``upper`` (pointwise), ``band_lower`` and ``band_upper`` (simultaneous) and ``supported``.
        """
        check_level(level)
        query, condition = self._query(at, MAX_CURVE_DOSES), self._given(given)
        estimate = self._evaluate(self._fitted.curve, query.doses, condition)
        covariance = self._covariance(query.doses, condition)
        error = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        provenance = self._fitted.provenance
        near = error * pointwise_multiplier(level, provenance.clusters)
        far = error * band_multiplier(covariance, level, provenance.clusters, provenance.seed)
        supported = self._fitted.overlap.supports(query.doses) & query.inside
        if condition is not None:
            supported &= self._fitted.overlap.supports(condition)
        columns = {
            "estimate": estimate,
            "std_error": error,
            "lower": estimate - near,
            "upper": estimate + near,
            "band_lower": estimate - far,
            "band_upper": estimate + far,
            "supported": supported,
        }
        return _beside(query.table, columns)

    def effect(self, a1: Any, a0: Any, given: Any = None, level: float = 0.95) -> Effect:
        """The change in the mean outcome if every unit received ``a1`` in place of ``a0``."""
        check_level(level)
        doses = np.vstack([self._one_dose(a1, "a1"), self._one_dose(a0, "a0")])
        condition, contrast = self._given(given), np.array([1.0, -1.0])
        estimate = float(contrast @ self._evaluate(self._fitted.curve, doses, condition))
        error = float(np.sqrt(max(contrast @ self._covariance(doses, condition) @ contrast, 0.0)))
        margin = error * pointwise_multiplier(level, self._fitted.provenance.clusters)
        return Effect(estimate, error, estimate - margin, estimate + margin, level)

    def compare(self, at: Any = None, given: Any = None) -> pd.DataFrame:
        """This curve beside its components and simpler methods, one column each."""
        query, condition = self._query(at, MAX_DOSES), self._given(given)
        curves = {self.method: self._fitted.curve} | self._fitted.components
        curves |= self._comparison.curves
        columns = {name: self._evaluate(c, query.doses, condition) for name, c in curves.items()}
        return _beside(query.table, columns)

    def bridge(
        self, treatment: Any, treatment_proxy: Any, covariates: Any = None, given: Any = None
    ) -> Array:
        """The treatment bridge φ(z, x, a), one value a row; for "auto" and "treatment-bridge".

        Each argument is an array, or a table that holds the role's columns.
        """
        bridge, schema = find_bridge(self._fitted), self._fitted.schema
        if bridge is None:
            raise DataError(f'{self.method} has no treatment bridge. Use "treatment-bridge".')
        points = {
            "a": schema["a"].read(treatment, "treatment")[1],
            "z": schema["z"].read(treatment_proxy, "treatment_proxy")[1],
        }
        points["x"] = np.empty((len(points["a"]), 0))
        if schema["x"].width:
            if covariates is None:
                raise DataError(f"The bridge needs the covariates {listing(schema['x'].names)}.")
            points["x"] = schema["x"].read(covariates, "covariates")[1]
        if len({len(values) for values in points.values()}) > 1:
            raise DataError("The bridge's arguments differ in length. Give one row a unit in each.")
        return bridge.weights(points, self._given(given))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The checks on this fit."""
        fitted = self._fitted
        doses, strength = fitted.doses.default, fitted.strength
        supported = fitted.overlap.supports(doses)
        judged = doses[supported] if supported.any() else doses

        def gap(one: Curve, other: Curve) -> float:
            return float(np.sqrt(np.mean((one(judged) - other(judged)) ** 2)))

        columns = {"effective_rows": fitted.overlap.effective_rows(doses), "supported": supported}
        return Diagnostics(
            proxy_correlation=strength.correlation if strength else None,
            proxy_p_value=strength.p_value if strength else None,
            weak_proxies=bool(strength and strength.weak),
            overlap=_beside(fitted.schema["a"].decode(doses), columns),
            poor_overlap=fitted.overlap.poor,
            balance=self._comparison.balance,
            bridge_gap=gap(*fitted.components.values()) if fitted.components else None,
            unadjusted_gap=gap(
                fitted.curve, self._comparison.curves.get("unadjusted", fitted.curve)
            ),
            capped=fitted.capped,
            penalties_at_edge=tuple(
                k for k, penalty in fitted.penalties.items() if penalty.at_edge
            ),
        )

    def __getstate__(self) -> dict[str, Any]:
        # A file or a cluster may be out of reach wherever the pickle is opened.
        if isinstance(self._rest, Deferred) and not self._rest.data.in_memory:
            self._complete()
        return self.__dict__

    @cached_property
    def _spread(self) -> Spread:
        rest = self._rest
        return rest.spread if isinstance(rest, Complete) else rest.spread(self._fitted)

    @cached_property
    def _comparison(self) -> Comparison:
        rest = self._rest
        return rest.comparison if isinstance(rest, Complete) else rest.comparison(self._fitted)

    def _complete(self) -> Complete:
        """Do all the deferred work, and let go of the data."""
        self._rest = Complete(self._fitted, self._spread, self._comparison)
        return self._rest

    def _evaluate(self, curve: Curve, doses: Array, given: Array | None) -> Array:
        starts = range(0, len(doses), _DOSES_AT_ONCE)
        values = np.concatenate([curve(doses[i : i + _DOSES_AT_ONCE], given) for i in starts])
        outcome = self._fitted.schema.outcome
        return values * outcome.scale + outcome.centre

    def _covariance(self, doses: Array, given: Array | None) -> Array:
        return self._spread.covariance(doses, given) * self._fitted.schema.outcome.scale**2

    def _given(self, given: Any) -> Array | None:
        if given is not None and not self._fitted.conditional:
            raise DataError(f'{self.method} has no conditional curves. Use method="auto".')
        return None if given is None else self._one_dose(given, "given")

    def _one_dose(self, dose: Any, argument: str) -> Array:
        doses = None if dose is None else self._query(dose, MAX_DOSES, argument).doses
        if doses is None or len(doses) > 1:
            raise DataError(f"{argument} takes exactly one dose.")
        return doses

    def _query(self, at: Any, most: int, argument: str = "at") -> _Query:
        treatment = self._fitted.schema["a"]
        if at is None:
            at = treatment.decode(self._fitted.doses.default)
        table, doses = treatment.read(at, argument)
        if not 0 < len(doses) <= most:
            raise DataError(f"{argument} holds {len(doses):,} doses. Give from 1 to {most:,}.")
        inside = treatment.within_range(doses)
        if not inside.all():
            column = treatment.numeric[0]
            if len(treatment.columns) == 1:
                which = listing((float(f"{dose:.6g}") for dose in table[column.name][~inside]), 5)
                where = f"{column.name!r} runs from {column.low:.4g} to {column.high:.4g}"
            else:
                which, where = f"{(~inside).sum()} of {len(doses)}", "by the range of each column"
            message = f"Outside the data ({where}), so extrapolated: {argument} {which}."
            warn(message, ExtrapolationWarning)
        return _Query(table, doses, inside)


def _beside(doses: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    named = doses.rename(columns={name: f"{name} (treatment)" for name in columns})
    return pd.concat([named, pd.DataFrame(columns)], axis=1)
