"""Work that a large table can cut short. On any other, each of these changes nothing.

Callers say what they need, and never ask how large the table is. `Dataset` has the other shortcuts:
a sample for the checks, and single precision.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from proxcausal._types import Array, Mask, Points
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.rows import Rows
from proxcausal.study.hashing import uniform

_STEPS_PER_LENGTH = 8
_ROWS_PER_STAKE = 8192
_THINNING_SALT = 404

Stakes = Callable[[Rows], Sequence[Array]]


def dose_counts(data: Dataset, length: float) -> Callable[[Rows], tuple[Points, Array]]:
    """From rows to doses and their weights. Doses far closer than ``length`` may count as one."""
    return partial(_dose_counts, length / _STEPS_PER_LENGTH * is_long_and_graded(data))


def is_long_and_graded(data: Dataset) -> bool:
    return data.is_large and not data.few_doses and data.schema["a"].width == 1


def _dose_counts(step: float, rows: Rows) -> tuple[Points, Array]:
    if not step:
        return rows.points, rows.weight
    codes, steps = pd.factorize(np.rint(rows.points["a"][:, 0] / step))
    return {"a": step * steps[:, None]}, np.bincount(codes, rows.weight).astype(np.float64)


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
        """On a large table of independent rows; any other is left whole."""
        thinned = data.sampling.independent and data.is_large
        return Thinning.by(data, stakes, detail) if thinned else Thinning()

    @staticmethod
    def by(data: Dataset, stakes: Stakes, detail: float = 1.0) -> "Thinning":
        """``detail`` multiplies the number of rows."""
        share = detail * _ROWS_PER_STAKE / data.rows
        totals = (each.shape[1] * each.mean(axis=0, dtype=float) for each in stakes(data.pilot))
        return Thinning(stakes, tuple(share / np.maximum(total, 1e-150) for total in totals))

    def chances(self, rows: Rows) -> tuple[Mask, Array]:
        """Whether each row is kept, and its chance of that."""
        assert self.stakes is not None
        chances = np.sum(list(map(np.dot, self.stakes(rows), self.factors)), axis=0)
        return uniform(rows.key, _THINNING_SALT) < chances, np.minimum(chances, 1.0)

    def __call__(self, rows: Rows, degree: int) -> Rows:
        """The rows that are kept, for a sum of this degree in the weights."""
        if self.stakes is None:
            return rows
        kept, chances = self.chances(rows)
        return rows[kept].reweighted(chances[kept] ** (-1 / degree))
