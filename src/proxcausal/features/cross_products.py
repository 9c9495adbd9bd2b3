"""Least squares among the encoded columns themselves, from one matrix of their cross-products.

A set of variables is a matrix B, (columns, variables), of their loadings on (1, A, X, AV, Z, W, Y),
where AV is the treatment times any modifiers. With M the mean cross-products, BᵀMC holds those of
two sets, and no row is needed again.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.features.algebra import Beside, Columns, Constant, FeatureMap, Products
from proxcausal.features.fixed_effects import FixedEffects, Regression, outcome_on
from proxcausal.features.ridge import spectrum
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.steps import Steps

MOST_COLUMNS = 2000
NEGLIGIBLE = 1e-10  # a variance, of standardised columns


class Variables(NamedTuple):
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
    columns: Variables
    features: FeatureMap  # all the columns but Y, net of any absorbed labels

    @staticmethod
    def of(data: Dataset, fixed_effects: FixedEffects) -> Steps["CrossProducts | None"]:
        modifiers, (a, x, z, w) = data.modifier_places, (data.schema[k].width for k in "axzw")
        widths = [a, x, a * len(modifiers), z, w]
        if sum(widths) > min(MOST_COLUMNS, data.rows - 3):
            return None
        dose, covariates = Columns("a", a), Columns("x", x)
        products = Products.of(dose, covariates[modifiers])
        raw = Beside.of([Constant(), dose, covariates, products, Columns("z", z), Columns("w", w)])
        problem = partial(outcome_on, raw)
        regression = yield from fixed_effects.regression(data, problem, "Cross-products")
        sums = regression.sums
        moments = np.block([[sums.gram, sums.cross], [sums.cross.T, sums.squares]]) / data.rows
        columns = np.split(np.eye(len(moments)), np.cumsum([1, *widths]), axis=1)
        net = regression.on_features.taken_from(raw)
        return CrossProducts(regression, moments, Variables(*columns), net)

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
