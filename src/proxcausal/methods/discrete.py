"""The paper's matrix identification, for variables that are all categories.

By the theorem in its supplement on the discrete case, within each level x of the covariates,

    Σ_z P(x, a, z, w) φ(z, x, a) = P(x, w | population)  for every w
    f(a) = Σ_{x, z} φ(z, x, a) E[Y 1(X = x, A = a, Z = z)]

where φ here is the paper's bridge divided by P(A = a).
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from proxcausal._errors import DataError
from proxcausal._limits import MAX_TREATMENT_LEVELS
from proxcausal._types import Array, Indices
from proxcausal.features.design import Design
from proxcausal.inference.bootstrap import Bootstrap
from proxcausal.inference.population import EVERYONE, Population
from proxcausal.methods.base import Method, Solution
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps
from proxcausal.study.hashing import row_bytes

_MOST_CELLS = 1_000_000
_AXES = "xazw"
_NAMES = {"x": "covariates", "a": "treatment", "z": "treatment proxy", "w": "outcome proxy"}
_RANK_TOLERANCE = 1e-9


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


@dataclass(frozen=True, kw_only=True)
class Discrete(Method):
    """Solves P(Z | W, a)ᵀ φ = P(a) / P(a | W) within each level of the covariates.

    Each distinct value, or combination of values, of a role is one of its levels.
    """

    name: ClassVar[str] = "discrete"
    _answers: ClassVar[frozenset[str]] = frozenset({"given"})
    _bootstraps: ClassVar[bool] = True
    _has_outcome_bridge: ClassVar[bool] = False
    _has_influence: ClassVar[bool] = False
    _fewest_rows: ClassVar[int] = 8

    def _pilot_rows(self, rows: int) -> int:
        return 50_000  # Counting is cheap, and the bootstrap needs every cell filled.

    def _steps(self, design: Design) -> Steps[Solution]:
        data = design.data
        found = yield from data.sums(_distinct, "Finding levels")
        levels = {each.axis: each.values for each in found}
        cells = np.prod([float(len(values)) for values in levels.values()])
        if cells > _MOST_CELLS:
            raise DataError(
                f"discrete would need {cells:,.0f} cells, and the limit is {_MOST_CELLS:,}. "
                'Merge levels, or use method="auto".'
            )
        curve = _curve(levels, data, check=True)
        return Solution(curve, Bootstrap(partial(_refit, levels), replicates=300))


def _refit(levels: dict[str, Array], data: Dataset, factor: float) -> LevelTable:
    return _curve(levels, data, check=False)


@dataclass(frozen=True)
class _Levels:
    """Distinct rows of one role, sorted by their bytes. Adding two gives their union."""

    axis: str
    values: Array

    @staticmethod
    def of(axis: str, values: Array) -> "_Levels":
        distinct = values[np.unique(row_bytes(values), return_index=True)[1]]
        if len(distinct) > (most := 1000 if axis == "x" else MAX_TREATMENT_LEVELS):
            raise DataError(
                f"discrete needs categories, but the {_NAMES[axis]} has over {most:,} different "
                'values. Bin it, or use method="auto".'
            )
        return _Levels(axis, distinct)

    def __add__(self, other: "_Levels") -> "_Levels":
        return _Levels.of(self.axis, np.vstack([self.values, other.values]))


def _distinct(rows: Rows) -> tuple[_Levels, ...]:
    return tuple(_Levels.of(axis, rows.points[axis]) for axis in _AXES)


class _Cells(NamedTuple):
    """Sums within each cell, of shape (x, a, z, w)."""

    mass: Array
    outcome: Array


def _tabulate(levels: dict[str, Array], rows: Rows) -> _Cells:
    shape = tuple(len(levels[axis]) for axis in _AXES)
    codes = [np.searchsorted(row_bytes(levels[k]), row_bytes(rows.points[k])) for k in _AXES]
    cells = np.ravel_multi_index(codes, shape)
    mass, outcome = (
        np.bincount(cells, weights, int(np.prod(shape))).reshape(shape).astype(np.float64)
        for weights in (rows.weight, rows.weight * rows.y)
    )
    return _Cells(mass, outcome)


def _curve(levels: dict[str, Array], data: Dataset, *, check: bool) -> LevelTable:
    cells = data.total(partial(_tabulate, levels), "Counting")
    # Written as joint masses, the bridge equation reads mass[x, a]ᵀ φ = target[x].
    by_dose = cells.mass.sum(axis=2)
    targets = np.concatenate([by_dose.sum(axis=1, keepdims=True), by_dose], axis=1)
    targets /= np.maximum(targets.sum(axis=(0, 2), keepdims=True), 1e-300)
    # With more levels of W than of Z this is least squares, each level weighted by its precision.
    precision = 1 / np.sqrt(np.where(by_dose > 0, by_dose, np.inf))
    system = cells.mass.mT * precision[..., None]
    right = targets.mT[:, None] * precision[..., None]
    bridge = np.linalg.pinv(system, _RANK_TOLERANCE) @ right
    if check:
        _check_cells(by_dose, levels, data)
        _check_rank(system, right[..., :1], bridge[..., :1], levels, data)
    return LevelTable(levels["a"], np.einsum("xazg,xaz->ga", bridge, cells.outcome.sum(axis=3)))


def _check_cells(by_dose: Array, levels: dict[str, Array], data: Dataset) -> None:
    for x, a, w in np.argwhere((by_dose == 0) & by_dose.any(axis=1, keepdims=True)):
        raise DataError(
            f"Empty cell: no row has {_describe(data, levels, a=a, w=w, x=x)}, so nothing shows "
            'how such units respond to that treatment. Merge levels, or use method="auto".'
        )


def _check_rank(
    system: Array, right: Array, bridge: Array, levels: dict[str, Array], data: Dataset
) -> None:
    rank = np.linalg.matrix_rank(system, rtol=_RANK_TOLERANCE)
    full = np.minimum(system.any(axis=3).sum(axis=2), len(levels["z"]))
    miss = np.abs(system @ bridge - right).max(axis=(2, 3)) / np.abs(right).max(axis=(2, 3))
    # Less than full rank is fine if the confounder has fewer levels: the equation then still holds.
    for x, a in np.argwhere((rank < 2) | ((rank < full) & (miss > 1e-6))):
        raise DataError(
            f"The table of the two proxies has rank {rank[x, a]} where "
            f"{_describe(data, levels, a=a, x=x)}, too low to identify the curve: there they do "
            "not tell the confounder's levels apart. Use other proxies, or merge levels."
        )


def _describe(data: Dataset, levels: dict[str, Array], **cell: int) -> str:
    rows = (data.schema[axis].decode(levels[axis][[code]]) for axis, code in cell.items())
    return " and ".join(f"{name} = {row[name].tolist()[0]!r}" for row in rows for name in row)
