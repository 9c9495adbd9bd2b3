"""Curves that are kept as their values at some doses."""

from dataclasses import dataclass

import numpy as np

from proxcausal._errors import DataError
from proxcausal._types import Array, Indices
from proxcausal.scores.population import EVERYONE, Population


@dataclass(frozen=True)
class LevelTable:
    """The curve at each level: overall in the first row, then given each level."""

    levels: Array  # (levels, columns)
    values: Array  # (1 + levels, levels)

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        row = 0 if population.given is None else 1 + self._find(population.given)[0]
        values: Array = self.values[row, self._find(doses)]
        return values

    def _find(self, doses: Array) -> Indices:
        gaps = np.abs(doses[:, None] - self.levels).max(axis=2)
        if (gaps.min(axis=1) > 1e-6).any():
            raise DataError("discrete has a curve only at the treatment values in the data.")
        nearest: Indices = np.argmin(gaps, axis=1).astype(np.intp)
        return nearest


@dataclass(frozen=True)
class Window:
    """Epanechnikov weights around each knot. Labels are knots that no window joins."""

    knots: Array  # (knots, columns)
    bandwidth: float

    def __call__(self, doses: Array) -> Array:
        """max(1 − (distance / bandwidth)², 0), of shape (doses, knots)."""
        squared = np.square(doses[:, None] - self.knots).sum(axis=2) / self.bandwidth**2
        weights: Array = np.maximum(1 - squared, 0.0)
        return weights

    def read(self, values: Array, doses: Array) -> Array:
        """Values held at the knots, at any doses."""
        if self.knots.shape[1] > 1:
            return self(doses) @ values
        return np.interp(doses[:, 0], self.knots[:, 0], values)


@dataclass(frozen=True)
class KnotCurve:
    """Everyone's curve at a window's knots, and straight lines between them."""

    window: Window
    values: Array

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return self.window.read(self.values, doses)
