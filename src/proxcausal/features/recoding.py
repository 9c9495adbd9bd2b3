"""Proxy columns that an outcome bridge does better to recode.

A one-to-one function of a proxy is as valid a proxy, but a bridge that is straight in its columns
cares which one it gets. A skewed column gives way to its normal scores if what the other proxy
predicts of those explains more of the outcome: the bridge is then nearer to straight in them.

Columns of pure noise are set to zero. A first stage would fit them, and the second overadjust.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from proxcausal._types import Array, Mask
from proxcausal.features.algebra import Beside, Columns, FeatureMap, Interpolated
from proxcausal.features.ridge import RegressionSums
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import with_constant
from proxcausal.passes.rows import Rows

SKEWED_BELOW = 0.98  # a column's correlation with its normal scores
_FEWEST_VALUES = 20
_FEWEST_IDLE, _LINKED_BELOW = 4, 0.005
_ZERO = np.zeros(1), np.zeros(1)
_MOST_COLUMNS, _ROWS_PER_COLUMN = 256, 5


@dataclass(frozen=True)
class NormalScores:
    """Φ⁻¹ of each value's mid-rank in the pilot, column by column."""

    tables: tuple[tuple[Array, Array], ...]

    @staticmethod
    def of(values: Array, weight: Array) -> "NormalScores":
        tables = []
        for column in values.T:
            distinct, codes = np.unique(column, return_inverse=True)
            share = np.bincount(codes, weight) / weight.sum()
            ranks = np.clip(np.cumsum(share) - share / 2, 1e-5, 1 - 1e-5)
            scores = special.ndtri(ranks)
            scores -= share @ scores
            tables.append((distinct, scores / np.sqrt(max(share @ scores**2, 1e-12))))
        return NormalScores(tuple(tables))

    def __call__(self, values: Array) -> Array:
        scores = (np.interp(c, *table) for c, table in zip(values.T, self.tables, strict=True))
        return np.column_stack([values[:, :0], *scores])


def recode_proxies(data: Dataset) -> dict[str, FeatureMap]:
    """All the columns of each proxy in which some are recoded."""
    pilot, recoded = data.pilot, dict[str, FeatureMap]()
    width = sum(pilot.points[role].shape[1] for role in "axzzww")
    if width > min(_MOST_COLUMNS, len(pilot) // _ROWS_PER_COLUMN):
        return recoded
    scores = {role: NormalScores.of(pilot.points[role], pilot.weight) for role in "zw"}
    scored = {role: scores[role](pilot.points[role]) for role in "zw"}
    for role, other in ("zw", "wz"):
        idle = _idle(pilot, scored[role], scored[other])
        graded = [len(values) >= _FEWEST_VALUES for values, _ in scores[role].tables]
        better = _better_as_scores(pilot, role, other, scored) & np.array(graded, dtype=bool)
        if len(chosen := np.flatnonzero(idle | better)):
            tables = tuple(_ZERO if idle[i] else scores[role].tables[i] for i in chosen)
            places = np.arange(len(idle))
            places[chosen] = len(idle) + np.arange(len(chosen))
            both = Beside((Columns(role, len(idle)), Interpolated(role, chosen, tables)))
            recoded[role] = both[places]
    return recoded


def _better_as_scores(pilot: Rows, role: str, other: str, scored: dict[str, Array]) -> Mask:
    points, weight = pilot.points, pilot.weight / pilot.weight.sum()
    raw, controls = points[role], with_constant(np.hstack([points["a"], points["x"]]))
    spread = np.sqrt(weight @ np.square(raw - weight @ raw))
    skewed = np.asarray(weight @ (raw * scored[role]) < SKEWED_BELOW * spread)
    if not skewed.any():
        return skewed
    inputs = np.hstack([controls, points[other], scored[other]])

    def explained(proxy: Array) -> Array:
        predicted = _net_of(controls, proxy, weight) - _net_of(inputs, proxy, weight)
        links = weight * pilot.y @ predicted
        return np.asarray(links**2 / (weight @ predicted**2 + 1e-12))

    return np.asarray(skewed & (explained(scored[role]) > explained(raw)))


def _idle(pilot: Rows, proxy: Array, other: Array) -> Mask:
    """Columns that, given X, show no link with the other proxy, A or Y, nor with their squares.

    They go only if they are several, some column is left, and together they look like noise too.
    """
    none, weight = np.zeros(proxy.shape[1], dtype=bool), pilot.weight
    if proxy.shape[1] <= _FEWEST_IDLE:
        return none
    rest = np.column_stack([pilot.points["a"], pilot.y])
    rest = np.hstack([other, NormalScores.of(rest, weight)(rest)])
    controls = with_constant(pilot.points["x"])
    left, right = (_net_of(controls, np.hstack([v, v**2]), weight) for v in (proxy, rest))
    left *= weight[:, None]
    squares = np.square(left.T @ right) / (np.square(left).T @ np.square(right) + 1e-12)
    by_column = np.hstack(np.vsplit(squares, 2))
    idle = special.chdtrc(1, by_column.max(axis=1)) * by_column.shape[1] > _LINKED_BELOW
    if idle.all() or idle.sum() < _FEWEST_IDLE:
        return none
    # Many faint columns of one confounder would add up, in their sum of squares against Y.
    together = special.chdtrc(idle.sum(), by_column[idle, rest.shape[1] - 1].sum())
    return np.asarray(idle & (together > _LINKED_BELOW))


def _net_of(inputs: Array, targets: Array, weight: Array) -> Array:
    return targets - inputs @ RegressionSums.of(inputs, targets, weight).ridge(1e-8)
