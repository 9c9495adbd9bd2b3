"""Kernels as users describe them, before any data is seen."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from proxcausal._errors import DataError, suggestion
from proxcausal._types import Array, Indices
from proxcausal.features.kernels import KernelFunction, Shape
from proxcausal.features.lengths import median_length
from proxcausal.study.encoding import Column, Encoding

_MATERN: dict[float, Shape] = {0.5: "matern1", 1.5: "matern3", 2.5: "matern5"}


class Kernel(ABC):
    """Base class of the kernels. ``k1 + k2`` and ``k1 * k2`` are kernels too."""

    @abstractmethod
    def _bind(self, role: str, encoding: Encoding, values: Array) -> KernelFunction:
        """Settle the columns and lengths on one role's encoded values."""

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Kernel":
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented


@dataclass(frozen=True)
class Sum(Kernel):
    left: Kernel
    right: Kernel

    def _bind(self, role: str, encoding: Encoding, values: Array) -> KernelFunction:
        return self.left._bind(role, encoding, values) + self.right._bind(role, encoding, values)


@dataclass(frozen=True)
class Product(Kernel):
    left: Kernel
    right: Kernel

    def _bind(self, role: str, encoding: Encoding, values: Array) -> KernelFunction:
        return self.left._bind(role, encoding, values) * self.right._bind(role, encoding, values)


@dataclass(frozen=True)
class _OnColumns(Kernel):
    columns: Sequence[str | int] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.columns is not None:
            columns = [self.columns] if isinstance(self.columns, str | int) else self.columns
            object.__setattr__(self, "columns", tuple(columns))

    def _chosen(self, encoding: Encoding) -> tuple[list[Column], Indices]:
        """The columns in the order of the encoded matrix, and their places in it."""
        names = encoding.names
        wanted = set()
        for column in names if self.columns is None else self.columns:
            name = names[column] if isinstance(column, int) and column < len(names) else str(column)
            if name not in encoding.places:
                raise DataError(
                    f"The kernel's column {name!r} is not in its role. {suggestion(name, names)}"
                )
            wanted.add(name)
        chosen = [c for c in encoding.numeric + encoding.labelled if c.name in wanted]
        return chosen, np.array([i for c in chosen for i in encoding.places[c.name]], dtype=np.intp)


@dataclass(frozen=True)
class _WithLength(_OnColumns):
    length: float | None = None
    stretch: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in (("length", self.length), ("stretch", self.stretch)):
            if value is not None and not 0 < value < np.inf:
                raise DataError(f"A kernel's {name} must be a positive number, not {value!r}.")

    def _bind_as(
        self, shape: Shape, role: str, encoding: Encoding, values: Array
    ) -> KernelFunction:
        chosen, places = self._chosen(encoding)
        if self.length is None:
            lengths = self._heuristic(chosen, encoding, values[:, places])
        else:
            lengths = np.array([self.length / c.scale for c in chosen for _ in range(c.width)])
        return KernelFunction.of(shape, role, lengths * self.stretch, places)

    def _heuristic(self, chosen: list[Column], encoding: Encoding, values: Array) -> Array:
        return np.full(values.shape[1], median_length(values))


@dataclass(frozen=True)
class Gaussian(_WithLength):
    """exp(−‖x − y‖² / 2l²).

    Parameters
    ----------
    length : float, optional
        l, in the columns' own units. By default the columns are standardised and l comes from
        the median heuristic.
    stretch : float
        Multiplies the length.
    columns : sequence of str or int, optional
        The columns that the kernel sees, by name or by position in the role. By default, all.
    """

    def _bind(self, role: str, encoding: Encoding, values: Array) -> KernelFunction:
        return self._bind_as("gaussian", role, encoding, values)


@dataclass(frozen=True)
class ColumnwiseGaussian(Gaussian):
    """A `Gaussian` whose median heuristic gives each column a length of its own."""

    def _heuristic(self, chosen: list[Column], encoding: Encoding, values: Array) -> Array:
        widths = [column.width for column in chosen]
        parts = np.split(values, np.cumsum(widths), axis=1)[:-1]
        return np.repeat([median_length(part) for part in parts], widths)


@dataclass(frozen=True)
class Matern(_WithLength):
    """The Matérn kernel of smoothness ``nu``: 0.5, 1.5 or 2.5. Otherwise as `Gaussian`."""

    nu: float = field(default=2.5, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in _MATERN:
            raise DataError(f"Matern's nu must be 0.5, 1.5 or 2.5, not {self.nu!r}.")

    def _bind(self, role: str, encoding: Encoding, values: Array) -> KernelFunction:
        return self._bind_as(_MATERN[self.nu], role, encoding, values)


@dataclass(frozen=True)
class Linear(_OnColumns):
    """1 + x·y / d on the d standardised ``columns``."""

    def _bind(self, role: str, encoding: Encoding, values: Array) -> KernelFunction:
        _, places = self._chosen(encoding)
        lengths = np.full(len(places), len(places) ** 0.5)
        return KernelFunction.constant(role) + KernelFunction.of("linear", role, lengths, places)


@dataclass(frozen=True)
class Categorical(_OnColumns):
    """1 where two rows agree in all the ``columns``, and 0 elsewhere."""

    def _bind(self, role: str, encoding: Encoding, values: Array) -> KernelFunction:
        _, places = self._chosen(encoding)
        return KernelFunction.of("equal", role, np.ones(len(places)), places)


MEDIAN_GAUSSIAN = Gaussian()
