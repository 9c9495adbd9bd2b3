"""Rubin's rules, for the estimates from m imputations of a table (Rubin 1987).

With W the mean of their covariances and B the covariance between them, the pooled estimate is their
mean, and its covariance is W + (1 + 1 / m) B. One imputation is a table with nothing missing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array


class Estimates(NamedTuple):
    """From one imputation."""

    values: Array
    covariance: Array
    units: Array | None = None  # the effective rows or clusters behind each


@dataclass(frozen=True)
class Pooled:
    values: Array
    within: Array  # W
    between: Array  # (1 + 1 / m) B
    imputations: int
    units_of_each: tuple[Array, ...]

    @staticmethod
    def of(each: Sequence[Estimates]) -> "Pooled":
        values, m = np.array([one.values for one in each]), len(each)
        gaps = values - values.mean(axis=0)
        between = (1 + 1 / m) * gaps.T @ gaps / max(m - 1, 1)
        within = sum(one.covariance for one in each) / m
        units = tuple(one.units for one in each if one.units is not None)
        return Pooled(values.mean(axis=0), np.asarray(within), between, m, units)

    @property
    def units(self) -> Array | None:
        return np.mean(self.units_of_each, axis=0) if self.units_of_each else None

    @property
    def covariance(self) -> Array:
        return self.within + self.between

    @property
    def share(self) -> Array:
        """λ: the share of each variance that the missing values add."""
        return np.diag(self.between) / np.maximum(np.diag(self.covariance), 1e-300)

    def freedom(self, complete: Array) -> Array:
        """Each estimate's degrees of freedom, given those with nothing missing."""
        if self.imputations == 1:
            return complete
        return _with_few_rows(self.share**2 / (self.imputations - 1), self.share, complete)

    def wald(self, within: Array, complete: float) -> tuple[float, float]:
        """D1 times k for k estimates that are all zero in truth, and its error's freedom.

        This is the test of Li, Raghunathan and Rubin (1991). It takes the missing values to add the
        same share r to every variance, since m imputations cannot estimate all of B.
        """
        k, m = len(self.values), self.imputations
        solved = np.linalg.solve(within, np.column_stack([self.values, self.between]))
        r = float(np.trace(solved[:, 1:])) / k
        statistic, t = float(self.values @ solved[:, 0]) / (1 + r), k * (m - 1)
        if m == 1:
            return statistic, complete
        if k == 1 or t <= 4:
            inverse = (r / (1 + r)) ** 2 / (t * (1 + 1 / k) / 2)
        else:
            inverse = r**2 / (4 * r**2 + (t - 4) * (r + 1 - 2 / t) ** 2)
        share = np.array(r / (1 + r))
        return statistic, float(_with_few_rows(np.array(inverse), share, np.array(complete)))


def _with_few_rows(inverse: Array, share: Array, complete: Array) -> Array:
    """From 1 over the degrees of freedom with endless rows (Barnard and Rubin 1999)."""
    observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - share, 1e-12)
    return np.asarray(1 / np.maximum(inverse + 1 / observed, 1e-300))
