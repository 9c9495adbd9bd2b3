"""Stage 1, and the error that it passes on.

W is regressed on D = (1, A) ⊗ (1, X, Z), of shape (rows, d), which gives Ŵ = Dγ. Stage 2 solves
Σᵢ wᵢuᵢ = 0 for the coefficients β of S = (A ⊗ (1, V), 1, X, Ŵ), of shape (rows, p), where V is any
modifiers. The first of them, θ, are the treatment's.

Write M for a row's residual in stage 2, and R for the vector with ∂u/∂β = −R Sᵀ. Stacking both
stages' equations (Stefanski and Boos 2002), a row moves β by

    (Σ w R Sᵀ)⁻¹ (u + Σⱼ (eⱼ Σ w M Dᵀ − βⱼ Σ w R Dᵀ) (Σ w D Dᵀ)⁻¹ D (Wⱼ − Ŵⱼ))

where j runs over W's columns, and eⱼ picks out Ŵⱼ's place in S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Array, Indices, Points
from proxcausal.features.cross_products import MOST_COLUMNS, NEGLIGIBLE, whitener
from proxcausal.features.ridge import RegressionSums, spectrum
from proxcausal.methods.linear import DETERMINED, check_identified
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import cross_sum, row_products, with_constant
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps
from proxcausal.study.outcome import AT_RISK


class Equations(NamedTuple):
    """Stage 2 at some rows."""

    scores: Array  # u, (rows, p)
    residuals: Array  # M, (rows,)
    slopes: Array  # R, (rows, p)


Stage2 = Callable[[Rows, Array], Equations]  # from rows and their S


@dataclass(frozen=True)
class Stages:
    loadings: Array  # from D to S, (d, p)
    reached: Array  # from W to the directions of it that stage 1 predicts, which end S
    inverse: Array  # (Σ w D Dᵀ)⁺
    modifiers: Indices
    effects: int  # the length of θ
    rates: bool

    @staticmethod
    def of(data: Dataset, name: str) -> Steps["Stages"]:
        a, x, z = (data.schema[letter].width for letter in "axz")
        base, rates = 1 + x + z, data.schema.measure.kind == "rate"
        if (width := (1 + a) * base) > min(MOST_COLUMNS, data.rows - 3):
            raise DataError(
                f"{name}'s first stage needs more rows than columns, and at most {MOST_COLUMNS:,} "
                f'columns: here are {data.rows:,} and {width:,}. Use method="auto".'
            )
        sums = yield from data.sums(partial(_first_sums, rates), "First stage")
        moments, each = sums.gram / sums.mass, np.eye(width)

        def basis(variables: Array) -> Array:
            return variables @ whitener(variables.T @ moments @ variables, NEGLIGIBLE)

        def beyond(variables: Array, controls: Array) -> Array:
            return variables - controls @ (controls.T @ moments @ variables)

        places = base * np.arange(1, 1 + a)[:, None] + np.append(0, 1 + data.modifier_places)
        effects, doses = each[:, places.ravel()], each[:, places[:, 0]]
        controls = basis(each[:, : 1 + x])
        if basis(beyond(doses, controls)).shape[1] < basis(beyond(doses, each[:, :1])).shape[1]:
            raise DataError(DETERMINED)
        exogenous, root = basis(np.hstack([effects, controls])), basis(each)
        gamma = root @ root.T @ sums.cross / sums.mass
        excluded = beyond(gamma, exogenous)
        strengths, directions = spectrum(excluded.T @ moments @ excluded)
        reached = directions[:, strengths > NEGLIGIBLE]
        check_identified(name, reached.shape[1], np.linalg.matrix_rank(_centred_proxy(data)))
        loadings = np.hstack([effects, controls, gamma @ reached])
        inverse = root @ root.T / sums.mass
        return Stages(loadings, reached, inverse, data.modifier_places, places.size, rates)

    def regressors(self, points: Points) -> Array:
        return _design(points) @ self.loadings

    def influence(self, data: Dataset, beta: Array, stage2: Stage2) -> Callable[[Rows], Array]:
        """From rows to each one's influence on θ."""
        sums = data.total(partial(self._jacobian_sums, stage2), "Standard errors of both stages")
        bread = pseudo_inverse(sums.slopes @ self.loadings)[: self.effects]
        proxies = slice(len(beta) - self.reached.shape[1], None)
        through_design = np.column_stack([sums.residuals, (bread @ sums.slopes).T])
        return partial(
            self._influence, stage2, bread, self.inverse @ through_design, proxies, beta[proxies]
        )

    def _jacobian_sums(self, stage2: Stage2, rows: Rows) -> "_JacobianSums":
        design = _design(rows.points)
        _, residuals, slopes = stage2(rows, design @ self.loadings)
        return _JacobianSums(
            cross_sum(design, residuals, rows.weight), cross_sum(design, slopes, rows.weight).T
        )

    def _influence(
        self, stage2: Stage2, bread: Array, to_pulls: Array, proxies: slice, beta: Array, rows: Rows
    ) -> Array:
        design = _design(rows.points)
        regressors, pulls = design @ self.loadings, design @ to_pulls
        errors = rows.points["w"] @ self.reached - regressors[:, proxies]
        errors *= (_first_weights(self.rates, rows) / rows.weight)[:, None]
        first = (
            pulls[:, :1] * (errors @ bread[:, proxies].T) - pulls[:, 1:] * (errors @ beta)[:, None]
        )
        influence: Array = stage2(rows, regressors).scores @ bread.T + first
        return influence


class _JacobianSums(NamedTuple):
    residuals: Array  # Σ w M D, (d,)
    slopes: Array  # Σ w R Dᵀ, (p, d)


def pseudo_inverse(information: Array) -> Array:
    """Indicators of all of a column's labels leave one direction with no information."""
    return np.asarray(np.linalg.pinv((information + information.T) / 2, 1e-12, hermitian=True))


def _design(points: Points) -> Array:
    return row_products(
        with_constant(points["a"]), with_constant(np.hstack([points["x"], points["z"]]))
    )


def _first_weights(rates: bool, rows: Rows) -> Array:
    """An exposure is stage 2's offset, and has no part in stage 1."""
    return rows.weight / rows.points[AT_RISK][:, 0] if rates else rows.weight


def _first_sums(rates: bool, rows: Rows) -> RegressionSums:
    return RegressionSums.of(_design(rows.points), rows.points["w"], _first_weights(rates, rows))


def _centred_proxy(data: Dataset) -> Array:
    w = data.pilot.points["w"]
    centred: Array = w - w.mean(axis=0)
    return centred
