"""Kernels and features settled on one data set, each worked out once."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from proxcausal._limits import MAX_TREATMENT_LEVELS
from proxcausal._types import Array, Indices, Points
from proxcausal.data.dataset import Dataset
from proxcausal.data.matrices import Precision, beside, columns_of
from proxcausal.data.passes import Steps
from proxcausal.features.dictionary import Block
from proxcausal.features.dose_table import DoseTable
from proxcausal.features.screening import Products, screen_products
from proxcausal.features.subgroups import Slice, all_slices
from proxcausal.kernels.function import Factor, KernelFunction, ScaledColumns
from proxcausal.kernels.lengths import median_length
from proxcausal.kernels.nystrom import EXACT, Features
from proxcausal.kernels.settings import MEDIAN_GAUSSIAN, Kernel
from proxcausal.regression.cross_products import CrossProducts
from proxcausal.regression.evidence import count_independent_rows
from proxcausal.regression.fixed_effects import FixedEffects, Problem, Regression

# Next to the noise, a residual variance this small changes no fit.
NEGLIGIBLE = 1e-5

GAUSSIAN_VARIANCE = 0.5  # about that of the median Gaussian features of one normal column
_WIDE = 256


class FeatureBank:
    """A data set, with what several steps derive from it. ``bank["w"]`` is one role's share."""

    def __init__(self, data: Dataset, *, slice_doses: bool = False) -> None:
        """With ``slice_doses``, the units that received a dose are a subgroup like any other."""
        self.data, self._slice_doses = data, slice_doses
        self._roles = {role: RoleFeatures(data, role) for role in data.schema.encodings}
        self._cross_products: list[CrossProducts | None] = []

    def on(self, data: Dataset, changed: Collection[str] = ()) -> "FeatureBank":
        """For a data set with the same pilot, but for the outcome and the ``changed`` roles."""
        if data is self.data:
            return self
        bank = FeatureBank(data)
        bank._roles |= {role: own for role, own in self._roles.items() if role not in changed}
        if data.pilot is self.data.pilot:
            bank.covariate_products = self.covariate_products
        return bank

    def __getitem__(self, role: str) -> "RoleFeatures":
        return self._roles[role]

    @cached_property
    def fixed_effects(self) -> FixedEffects:
        return FixedEffects.of(self.data)

    @cached_property
    def independent_rows(self) -> float:
        return count_independent_rows(self.data, self.fixed_effects)

    def gather_cross_products(self) -> Steps[CrossProducts | None]:
        """None if the columns are too many."""
        if not self._cross_products:
            self._cross_products = [(yield from CrossProducts.of(self.data, self.fixed_effects))]
        return self._cross_products[0]

    @property
    def cross_products(self) -> CrossProducts | None:
        return self.data.run(self.gather_cross_products())

    @cached_property
    def slices(self) -> dict[str, Slice]:
        return all_slices(self.data, self._slice_doses)

    def regression(self, problem: Problem, label: str) -> Steps[Regression]:
        """One pass over the rows, with any covariates of many labels absorbed."""
        return self.fixed_effects.regression(self.data, problem, label)

    def dose_features(
        self, kernel: KernelFunction, rank: int, tolerance: float = EXACT
    ) -> Features:
        """Features of the treatment that also span doses too rare to be in the pilot."""
        return Features.fit(kernel, {"a": self.data.distinct_doses}, rank, tolerance)

    @cached_property
    def received(self) -> Features:
        """Of the dose that a unit received, for means among the units that received it."""
        return self.dose_features(self["a"].smooth_kernel, MAX_TREATMENT_LEVELS)

    @cached_property
    def received_table(self) -> DoseTable | None:
        """One for all the steps of a pass, so that they share its values."""
        return DoseTable.of(self.data, self.received)

    @cached_property
    def covariate_products(self) -> Products:
        pilot = self.data.pilot
        a, z, w = (self[role].lines(3)(pilot.points) for role in "azw")
        return screen_products(pilot, a, np.hstack([z, w]))

    def covariate_blocks(self, rank: int) -> list[Block]:
        """Linear in every covariate, curved in each alone, and curved in all together."""
        if not self["x"].width:
            return []
        bends = [self._bends] if 1 < len(self._bends.columns) <= rank else []
        return [self["x"].linear_block(4 * rank), *bends, self["x"].smooth_block(rank // 3)]

    @cached_property
    def _bends(self) -> "_Bends":
        numeric = self.data.pilot.points["x"][:, : len(self.data.schema["x"].numeric)]
        graded = np.flatnonzero([len(np.unique(column)) > 2 for column in numeric.T])
        return _Bends(graded, self.data.precision)


@dataclass(frozen=True)
class RoleFeatures:
    """One role's kernels and features, with lengths and landmarks from the pilot."""

    data: Dataset
    role: str
    _blocks: dict[tuple[str, int], Features] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return self.data.schema[self.role].width

    @property
    def is_wide(self) -> bool:
        return self.width > _WIDE

    def kernel(self, setting: Kernel = MEDIAN_GAUSSIAN) -> KernelFunction:
        return self._median_kernel if setting == MEDIAN_GAUSSIAN else self._bind(setting)

    @cached_property
    def smooth_kernel(self) -> KernelFunction:
        """The median Gaussian kernel; for a very wide role, on its leading linear directions.

        Summed over thousands of columns, noise would swamp the distances.
        """
        if not self.is_wide:
            return self._median_kernel
        lines, values = self._linear_components, self.data.pilot.points[self.role]
        projection = lines.landmarks[self.role].T @ lines.loadings / self.width
        lengths = np.full(lines.rank, median_length(values @ projection))
        columns = ScaledColumns(self.role, np.arange(self.width), lengths, projection)
        return KernelFunction(((Factor("gaussian", (columns,)),),))

    def linear_block(self, rank: int) -> Features:
        """The columns, or a projection of them if they outnumber ``rank``. Total variance 1."""
        width = self.width
        if width <= rank:
            return Features.identity(self.role, width).then(np.eye(width) / max(width, 1) ** 0.5)
        kernel = KernelFunction.of("linear", self.role, np.full(width, width**0.5))
        return self._block("linear", kernel, rank)

    def smooth_block(self, rank: int) -> Features:
        return self._block("smooth", self.smooth_kernel, rank)

    def lines(self, count: int) -> Features:
        """So many leading principal components of the columns."""
        return self._linear_components.columns(count)

    def curves(self, count: int) -> Features:
        """So many of their Gaussian features."""
        return self._smooth_components.columns(count)

    def _block(self, kind: str, kernel: KernelFunction, rank: int) -> Features:
        """Steps that get the same block share its values in a pass."""
        if (kind, rank) not in self._blocks:
            larger = [self._blocks[key] for key in self._blocks if key[0] == kind and key[1] > rank]
            found = larger[0].leading(max(rank, 1)) if larger else None
            self._blocks[kind, rank] = found or smooth_block(self.data, kernel, rank)
        return self._blocks[kind, rank]

    def _bind(self, setting: Kernel) -> KernelFunction:
        values = self.data.pilot.points[self.role]
        return setting._bind(self.role, self.data.schema[self.role], values)

    @cached_property
    def _median_kernel(self) -> KernelFunction:
        return self._bind(MEDIAN_GAUSSIAN)

    @cached_property
    def _linear_components(self) -> Features:
        return principal(self.linear_block(_WIDE), self.data, 64, 1e-6, 1.0)

    @cached_property
    def _smooth_components(self) -> Features:
        return principal(self.smooth_block(128), self.data, 32, 1e-3, GAUSSIAN_VARIANCE)


def smooth_block(data: Dataset, kernel: KernelFunction, rank: int) -> Features:
    """At most ``rank`` Nyström features, and no more than can change a fit."""
    return Features.fit(kernel, data.pilot.points, max(rank, 1), NEGLIGIBLE)


def principal(features: Features, data: Dataset, most: int, floor: float, total: float) -> Features:
    """The centred features' leading directions, down to ``floor`` times the first's variance.

    They are scaled to a ``total`` variance, so that a prior means the same in any dimension.
    """
    values = features(data.pilot.points)
    weight = data.pilot.weight / data.pilot.weight.sum()
    centred = (values - weight @ values) * np.sqrt(weight)[:, None]
    variances, directions = np.linalg.eigh(centred.T @ centred)
    kept = np.flatnonzero(variances > max(floor * variances.max(initial=0), 1e-12))[::-1][:most]
    scale = np.sqrt(total / max(variances[kept].sum(), 1e-12))
    return replace(features, offset=weight @ values).then(scale * directions[:, kept])


@dataclass(frozen=True)
class _Bends:
    """An odd and an even bend of some covariates. The even one is centred for a normal column."""

    columns: Indices
    precision: Precision

    def __call__(self, points: Points) -> Array:
        values = columns_of(points["x"], self.columns).astype(self.precision, copy=False)
        bends = beside([np.tanh(values), np.sqrt(1 + values**2) - 1.35], self.precision)
        bends /= len(self.columns) ** 0.5
        return bends
