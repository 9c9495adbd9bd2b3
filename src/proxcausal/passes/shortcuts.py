"""Work that a large table can cut short. On any other, each of these changes nothing.

Callers say what they need, and never ask how large the table is. `Dataset` has the other shortcuts:
a sample for the checks, and single precision.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from proxcausal._types import Array, Points
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import rows_of
from proxcausal.passes.precision import SINGLE
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.study.hashing import uniform

_KNOTS = 2048
_MOST_ERROR = 5e-4  # in a feature, halfway between two knots
_STEPS_PER_LENGTH = 8
_ROWS_PER_STAKE = 8192
_THINNING_SALT = 404

Stakes = Callable[[Rows], Sequence[Array]]


def of_dose(data: Dataset, features: Callable[[Points], Array]) -> Callable[[Points], Array]:
    """The features of the dose, for a pass. They are looked up if that pays and is accurate."""
    if not _is_long_and_graded(data):
        return features
    low, high = data.distinct_doses[[0, -1], 0]
    doses, step = np.linspace(low, high, 2 * _KNOTS - 1, retstep=True)
    exact = features({"a": doses[:, None]})
    values = np.ascontiguousarray(exact[::2], SINGLE)
    rises = np.diff(values, axis=0)
    table, seen = _DoseTable(float(low), 2 * float(step), values, rises), data.pilot.points["a"]
    # A long tail spreads the knots too thinly, and a jump may lie between two of them.
    errors = values[:-1] + rises / 2 - exact[1::2], table({"a": seen}) - features({"a": seen})
    return features if max(np.abs(each).max() for each in errors) > _MOST_ERROR else table


def dose_counts(data: Dataset, length: float) -> Callable[[Rows], tuple[Points, Array]]:
    """From rows to doses and their weights. Doses far closer than ``length`` may count as one."""
    return partial(_dose_counts, length / _STEPS_PER_LENGTH * _is_long_and_graded(data))


def _is_long_and_graded(data: Dataset) -> bool:
    return data.is_large and not data.few_doses and data.schema["a"].width == 1


def _dose_counts(step: float, rows: Rows) -> tuple[Points, Array]:
    if not step:
        return rows.points, rows.weight
    codes, steps = pd.factorize(np.rint(rows.points["a"][:, 0] / step))
    return {"a": step * steps[:, None]}, np.bincount(codes, rows.weight).astype(np.float64)


@dataclass(frozen=True)
class _DoseTable:
    """Straight lines between evenly spaced doses, in single precision."""

    low: float
    step: float
    values: Array  # (knots, features)
    rises: Array  # to the next knot

    def __call__(self, points: Points) -> Array:
        return once(points, self, self._look_up)

    def _look_up(self, points: Points) -> Array:
        places = (points["a"][:, 0] - self.low) / self.step
        knots = places.astype(np.intp).clip(0, len(self.rises) - 1)
        features = self.rises.take(knots, axis=0)
        features *= (places - knots).astype(SINGLE)[:, None]
        features += self.values.take(knots, axis=0)
        return np.asfortranarray(features)


@dataclass(frozen=True)
class Thinning:
    """A costly sum, from the rows that matter most and a share of the rest.

    A *stake* is a matrix of each row's parts in some totals, such as variances. Each stake keeps
    about 8,000 rows, by chances in proportion to those parts, and a row that is kept stands for
    the others (Horvitz and Thompson 1952). A standard error is then off by about 1%.
    """

    stakes: Stakes | None = None
    factors: tuple[Array, ...] = ()  # from each stake to its part of the chance

    @staticmethod
    def of(data: Dataset, stakes: Stakes, detail: float = 1.0) -> "Thinning":
        """``detail`` multiplies the number of rows. A cluster is never broken up."""
        if data.groups or not data.is_large:
            return Thinning()
        share = detail * _ROWS_PER_STAKE / data.rows
        totals = (each.shape[1] * each.mean(axis=0, dtype=float) for each in stakes(data.pilot))
        return Thinning(stakes, tuple(share / np.maximum(total, 1e-150) for total in totals))

    def __call__(self, rows: Rows, *values: Array, degree: int = 2) -> tuple[Rows, list[Array]]:
        """The rows that are kept, and their ``values``, for a sum of this degree in weights."""
        if self.stakes is None:
            return rows, list(values)
        chances = np.sum(list(map(np.dot, self.stakes(rows), self.factors)), axis=0)
        kept = np.flatnonzero(uniform(rows.key, _THINNING_SALT) < chances)
        count = 1 / np.minimum(chances[kept], 1.0)
        return rows[kept].reweighted(count ** (1 / degree)), [rows_of(v, kept) for v in values]
