"""Proximal two-stage least squares (Tchetgen Tchetgen et al. 2020).

With regressors R = (A, 1, X, W), and R̂ their projection on (1, A, X, Z), both (rows, k):

    β = (R̂ᵀR̂)⁻¹ R̂ᵀy        Var β = (R̂ᵀR̂)⁻¹ (Σᵢ eᵢ² R̂ᵢR̂ᵢᵀ) (R̂ᵀR̂)⁻¹        e = y − Rβ

The variance is White's HC0. All of β comes from one matrix of cross-products.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from proxcausal._errors import DataError, DataWarning, warn
from proxcausal._types import Array, Points
from proxcausal.curves.averaging import average
from proxcausal.curves.influence import EstimatedBridge, Influence
from proxcausal.curves.separable import Terms
from proxcausal.data.rows import Rows
from proxcausal.features.bank import FeatureBank
from proxcausal.kernels.nystrom import Features
from proxcausal.methods.base import Method, Solution
from proxcausal.regression.fixed_effects import Regression
from proxcausal.regression.ridge import spectrum, with_constant

_MOST_COLUMNS = 2000
_NEGLIGIBLE = 1e-10  # a variance, of standardised columns


@dataclass(frozen=True, kw_only=True)
class LinearProximal(Method):
    """Y on (A, X, W), with Z as the instrument for W, and robust (HC0) standard errors."""

    name: ClassVar[str] = "linear"
    _absorbs: ClassVar[bool] = True

    def _solve(self, bank: FeatureBank) -> Solution:
        data = bank.data
        widths = {letter: data.schema[letter].width for letter in "axzw"}
        if sum(widths.values()) > min(_MOST_COLUMNS, data.rows - 3):
            raise DataError(
                f"linear needs more rows than columns, and at most {_MOST_COLUMNS:,} columns: here "
                f'are {data.rows:,} and {sum(widths.values()):,}. Use method="auto".'
            )
        regression = bank.regression(_problem, "Cross-products")
        sums = regression.sums
        moments = np.block([[sums.gram, sums.cross], [sums.cross.T, sums.squares]]) / data.rows
        # Each of these picks columns from (1, A, X, Z, W, Y); products of them are projections.
        one, a, x, z, w, y = np.split(
            np.eye(len(moments)), np.cumsum([1, *widths.values()]), axis=1
        )
        exogenous = _orthonormal(np.hstack([one, a, x]), moments)
        controls = _orthonormal(np.hstack([one, x]), moments)
        if _rank_beyond(a, controls, moments) < _rank_beyond(a, one, moments):
            raise DataError("The covariates determine the treatment. Leave out those that do.")
        excluded = _orthonormal(_residual(z, exogenous, moments), moments)
        _, strengths, directions = np.linalg.svd(excluded.T @ moments @ w, full_matrices=False)
        reached = directions[strengths**2 > _NEGLIGIBLE].T
        _check_identified(reached.shape[1], _rank_beyond(w, exogenous, moments))

        instruments = np.hstack([exogenous, excluded])
        regressors = np.hstack([a, one, x, w @ reached])
        projected = instruments @ (instruments.T @ moments @ regressors)
        bread = np.linalg.pinv(projected.T @ moments @ projected, _NEGLIGIBLE, hermitian=True)
        doses, others = widths["a"], regressors.shape[1] - widths["a"]
        terms = Terms(
            dose=(Features.identity("a", doses), Features.constant("a")),
            dose_index=np.minimum(np.arange(doses + others), doses),
            adjuster_index=np.maximum(np.arange(doses + others) - doses, 0),
        )
        bridge = EstimatedBridge(
            terms=terms,
            adjusters=partial(_adjusters, reached),
            coefficients=(bread @ projected.T @ moments @ y)[:, 0],
            instruments=partial(_projected, regression, projected[:-1]),
            bread=bread / data.rows,
            bias_factor=np.empty((0, len(bread))),
        ).with_labels(regression.on_features.then(regressors[:-1]), regression.on_targets, others)
        means, zeta = average(bank, bridge.adjusters)
        influence = Influence(bridge, means)
        return Solution(influence.curve, influence, {"zeta": zeta})


def _problem(rows: Rows) -> tuple[Array, Array]:
    return with_constant(np.hstack([rows.points[letter] for letter in "axzw"])), rows.y[:, None]


def _projected(regression: Regression, projected: Array, rows: Rows) -> Array:
    return regression.features(rows) @ projected


def _adjusters(reached: Array, points: Points) -> Array:
    return with_constant(np.hstack([points["x"], points["w"] @ reached]))


def _orthonormal(columns: Array, moments: Array) -> Array:
    """A basis B for the columns' span, with Bᵀ moments B = I."""
    values, vectors = spectrum(columns.T @ moments @ columns)
    kept = values > _NEGLIGIBLE
    return columns @ vectors[:, kept] / np.sqrt(values[kept])


def _residual(columns: Array, basis: Array, moments: Array) -> Array:
    return columns - basis @ (basis.T @ moments @ columns)


def _rank_beyond(columns: Array, basis: Array, moments: Array) -> int:
    return int(_orthonormal(_residual(columns, basis, moments), moments).shape[1])


def _check_identified(reached: int, needed: int) -> None:
    if not reached:
        raise DataError(
            "The treatment proxy predicts nothing of the outcome proxy beyond what the treatment "
            "and covariates do, so linear has no instrument. Use other proxies."
        )
    if reached < needed:
        warn(
            f"The treatment proxy predicts only {reached} of the outcome proxy's {needed} "
            "directions. linear adjusts for those, and so assumes that the confounder has no more.",
            DataWarning,
        )
