"""Fits to copies of one table, whose gaps were filled differently.

Each copy has its own standardisation. A pooled model speaks in that of the first.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from proxcausal._types import Array
from proxcausal.scores.population import Population
from proxcausal.study.encoding import Column, Schema

if TYPE_CHECKING:
    from proxcausal.model.model import Model


@dataclass(frozen=True)
class Copy:
    model: "Model"
    common: Schema

    def doses(self, encoded: Array) -> Array:
        return self._recoded("a", encoded)

    def population(self, population: Population) -> Population:
        given, where = population.given, population.where
        where = where and replace(where, covariates=self._recoded("x", where.covariates))
        return Population(None if given is None else self.doses(given), where)

    @property
    def stretch(self) -> float:
        """From a standardised difference in this copy to one on the common scale."""
        return self.model.schema.outcome.scale / self.common.outcome.scale

    def means(self, standardised: Array) -> Array:
        shift = self.model.schema.outcome.centre - self.common.outcome.centre
        return standardised * self.stretch + shift / self.common.outcome.scale

    def _recoded(self, role: str, values: Array) -> Array:
        """A column that the two do not share is no modifier, and so is never read."""
        common, own = self.common[role], self.model.schema[role]
        recoded = np.zeros((len(values), own.width))
        for theirs, ours in zip(common.columns, own.columns, strict=True):
            if theirs.used and ours.used and theirs.levels == ours.levels:
                (centre, scale), (own_centre, own_scale) = _affine(theirs), _affine(ours)
                raw = values[:, common.places[ours.name]] * scale + centre
                recoded[:, own.places[ours.name]] = (raw - own_centre) / own_scale
        return recoded


def _affine(column: Column) -> tuple[Array | float, float]:
    if len(column.levels) == 2:
        return column.shares[1], float(np.sqrt(np.prod(column.shares)))
    return (np.array(column.shares), 1.0) if column.levels else (column.centre, column.scale)


def spread(estimates: Array) -> Array:
    """R, with RᵀR = (1 + 1 / m) B: what m imputations add to a covariance (Rubin 1987).

    B is the covariance of the ``estimates`` between the copies, which are their first axis.
    """
    m = len(estimates)
    return np.asarray((estimates - estimates.mean(axis=0)) * np.sqrt((1 + 1 / m) / (m - 1)))
