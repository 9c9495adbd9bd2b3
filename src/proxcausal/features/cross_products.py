"""Least squares among the encoded columns themselves, from one matrix of their cross-products.

A set of variables is a matrix B, (columns, variables), of their loadings on (1, A, X, AV, Z, W, Y),
where AV is the treatment times any modifiers. With M the mean cross-products, BᵀMC holds those of
two sets, and no row is needed again.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Indices
from proxcausal.features.fixed_effects import FixedEffects, Regression
from proxcausal.features.ridge import spectrum
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import row_products, with_constant
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps

MOST_COLUMNS = 2000
NEGLIGIBLE = 1e-10  # a variance, of standardised columns


class Columns(NamedTuple):
    one: Array
    a: Array
    x: Array
    av: Array
    z: Array
    w: Array
    y: Array


@dataclass(frozen=True)
class CrossProducts:
    regression: Regression  # of Y on all the rest, net of any absorbed labels
    moments: Array  # M
    columns: Columns

    @staticmethod
    def of(data: Dataset, fixed_effects: FixedEffects) -> Steps["CrossProducts | None"]:
        modifiers, (a, x, z, w) = data.modifier_places, (data.schema[k].width for k in "axzw")
        widths = [a, x, a * len(modifiers), z, w]
        if sum(widths) > min(MOST_COLUMNS, data.rows - 3):
            return None
        problem = partial(_problem, modifiers)
        regression = yield from fixed_effects.regression(data, problem, "Cross-products")
        sums = regression.sums
        moments = np.block([[sums.gram, sums.cross], [sums.cross.T, sums.squares]]) / data.rows
        columns = np.split(np.eye(len(moments)), np.cumsum([1, *widths]), axis=1)
        return CrossProducts(regression, moments, Columns(*columns))

    def basis(self, *variables: Array) -> Array:
        """A basis B for their span, with BᵀMB = I."""
        joined = np.hstack(variables)
        return joined @ whitener(joined.T @ self.moments @ joined, NEGLIGIBLE)

    def residual(self, variables: Array, basis: Array) -> Array:
        return variables - basis @ (basis.T @ self.moments @ variables)

    def rank(self, variables: Array, basis: Array) -> int:
        """How many directions the variables have beyond the basis."""
        return int(self.basis(self.residual(variables, basis)).shape[1])


def whitener(gram: Array, least: float) -> Array:
    """R with Rᵀ gram R = I, leaving out the directions whose variance is under ``least``."""
    values, vectors = spectrum(gram)
    kept = values > least
    root: Array = vectors[:, kept] / np.sqrt(values[kept])
    return root


def _problem(modifiers: Indices, rows: Rows) -> tuple[Array, Array]:
    a, x, z, w = (rows.points[letter] for letter in "axzw")
    av = row_products(a, x[:, modifiers])
    return with_constant(np.hstack([a, x, av, z, w])), rows.y[:, None]
