"""Kernels with their lengths settled: the part that evaluates Gram matrices."""

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import compress
from typing import Literal, TypeAlias

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.passes.matrices import beside, times
from proxcausal.passes.precision import like, role_values
from proxcausal.passes.sharing import once

Shape: TypeAlias = Literal["gaussian", "matern1", "matern3", "matern5", "linear", "exp", "equal"]
# For each product, for each factor, the scaled rows with any helper columns.
Prepared: TypeAlias = list[list[Array]]


@dataclass(frozen=True)
class ScaledColumns:
    """Some encoded columns of one role, or a projection of them, and the length of each."""

    role: str
    columns: Indices
    lengths: Array
    projection: Array | None = None

    def values(self, points: Points) -> Array:
        if (projection := self.projection) is not None:
            return once(
                points, projection, lambda rows: times(self._of(rows[self.role]), projection)
            )
        return self._of(role_values(points, self.role))

    def _of(self, values: Array) -> Array:
        return values if values.shape[1] == len(self.columns) else values[:, self.columns]


@dataclass(frozen=True)
class Factor:
    """One elementary kernel, of the distance d between scaled rows or of their inner product.

    gaussian is exp(−d²/2); maternK is the Matérn kernel of smoothness K/2 (Rasmussen and Williams
    2006, section 4.2); equal is 1 where d = 0; linear is the inner product, and exp its
    exponential.
    """

    shape: Shape
    inputs: tuple[ScaledColumns, ...]

    @property
    def is_one_column(self) -> bool:
        """Whether it is just the product of two rows' values in one column."""
        return self.shape == "linear" and sum(len(each.lengths) for each in self.inputs) == 1

    def prepare(self, points: Points) -> Array:
        rows = len(points[self.inputs[0].role])
        width = sum(len(each.lengths) for each in self.inputs)
        radial = self.shape not in ("linear", "exp")
        dtype = like(points, np.empty(0)).dtype
        prepared, start = np.empty((rows, width + 2 * radial), dtype, order="F"), 0
        for each in self.inputs:
            stop = start + len(each.lengths)
            np.divide(each.values(points), like(points, each.lengths), out=prepared[:, start:stop])
            start = stop
        if radial:
            scaled = prepared[:, :width]
            prepared[:, -2] = -0.5 * np.einsum("ij,ij->i", scaled, scaled)
            prepared[:, -1] = 1.0
        return prepared

    def between(self, left: Array, right: Array, floor: float) -> Array:
        if self.shape == "linear":
            return left @ right.T
        if self.shape == "exp":
            return _exp(left @ right.T)
        # With the helper columns crossed, one product gives −½‖x − y‖².
        out = _crossed(left) @ right.T if len(left) < len(right) else left @ _crossed(right).T
        if self.shape == "gaussian":
            return np.exp(out.clip(floor, 0.0, out=out), out=out)
        # Rounding in that product must not pass for a distance once its root is taken.
        out[out > 1e-14 * (left[:, -2:-1] + right[:, -2])] = 0.0
        if self.shape == "equal":
            same: Array = (out == 0).astype(np.float64)
            return same
        order = int(self.shape[-1])
        distance = np.minimum(np.sqrt(-2 * order * out), 100.0)
        polynomial = 1 + (order > 1) * distance + (order > 3) * distance**2 / 3
        values: Array = polynomial * np.exp(-distance)
        return values

    def diagonal(self, prepared: Array) -> Array:
        if self.shape in ("linear", "exp"):
            squares: Array = np.einsum("ij,ij->i", prepared, prepared)
            return squares if self.shape == "linear" else _exp(squares)
        return np.ones(len(prepared))


@dataclass(frozen=True)
class KernelFunction:
    """A sum of products of elementary kernels."""

    products: tuple[tuple[Factor, ...], ...]

    @staticmethod
    def of(
        shape: Shape, role: str, lengths: Array, columns: Indices | None = None
    ) -> "KernelFunction":
        columns = np.arange(len(lengths)) if columns is None else columns
        return KernelFunction(((Factor(shape, (ScaledColumns(role, columns, lengths),)),),))

    @staticmethod
    def constant(role: str) -> "KernelFunction":
        return KernelFunction.of("gaussian", role, np.empty(0))

    def __add__(self, other: "KernelFunction") -> "KernelFunction":
        return KernelFunction(self.products + other.products)

    def __mul__(self, other: "KernelFunction") -> "KernelFunction":
        return KernelFunction(
            tuple(_fuse(left + right) for left in self.products for right in other.products)
        )

    def stretched(self, factor: float) -> "KernelFunction":
        """The same kernel with every length multiplied."""
        return KernelFunction(
            tuple(
                tuple(
                    Factor(f.shape, tuple(replace(a, lengths=a.lengths * factor) for a in f.inputs))
                    for f in product
                )
                for product in self.products
            )
        )

    @cached_property
    def roles(self) -> list[str]:
        return sorted(
            {each.role for product in self.products for f in product for each in f.inputs}
        )

    def prepare(self, points: Points) -> Prepared:
        return [[each.prepare(points) for each in product] for product in self.products]

    def between(self, left: Prepared, right: Prepared, floor: float = -100.0) -> Array:
        """``floor`` is the least exponent of a Gaussian."""
        between = partial(Factor.between, floor=floor)
        plain = [all(f.is_one_column for f in product) for product in self.products]
        values = [
            reduce(np.multiply, map(between, product, lefts, rights))
            for product, lefts, rights, skip in zip(self.products, left, right, plain, strict=True)
            if not skip
        ]
        if any(plain):  # Their sum is one inner product.
            sides = (compress(side, plain) for side in (left, right))
            one, other = (beside(reduce(np.multiply, k) for k in side) for side in sides)
            values.append(one @ other.T)
        return reduce(np.add, values)

    def diagonal(self, prepared: Prepared) -> Array:
        values = (
            reduce(np.multiply, map(Factor.diagonal, product, parts))
            for product, parts in zip(self.products, prepared, strict=True)
        )
        return reduce(np.add, values)

    def __call__(self, left: Points, right: Points) -> Array:
        """The kernel matrix, of shape (left rows, right rows)."""
        return self.between(self.prepare(right), self.prepare(left)).T


def _exp(values: Array) -> Array:
    """Held where its square is still finite."""
    held: Array = np.exp(np.clip(values, -100.0, 100.0))
    return held


def _crossed(prepared: Array) -> Array:
    return np.concatenate([prepared[:, :-2], prepared[:, :-3:-1]], axis=1)


def _fuse(factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
    """A product of Gaussians is one Gaussian, and costs one exponential."""
    gaussian = tuple(each for f in factors if f.shape == "gaussian" for each in f.inputs)
    others = tuple(f for f in factors if f.shape != "gaussian")
    return (Factor("gaussian", gaussian), *others) if gaussian else others
