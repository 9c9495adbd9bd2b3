"""What every method takes, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import ClassVar, Literal, Protocol

import numpy as np

from proxcausal._errors import DataError
from proxcausal._limits import require_memory
from proxcausal._types import Array
from proxcausal.data.dataset import PILOT_ROWS, Dataset
from proxcausal.kernels.binding import MEDIAN_GAUSSIAN, bind
from proxcausal.kernels.gram import Gram
from proxcausal.kernels.settings import Kernel
from proxcausal.regression.penalty import Penalty
from proxcausal.regression.spread import Spread

_MOST_RANK, _LEAST_RANK = 512, 176
_MATRICES_HELD = 14  # pilot × rank matrices alive at the peak of a fit


class Curve(Protocol):
    """A fitted curve on the standardised scale."""

    def __call__(self, doses: Array, given: Array | None = None) -> Array:
        """The mean outcome at each encoded dose, among units at the one dose ``given``."""


@dataclass(frozen=True)
class Refit:
    """For the bootstrap: fits again with the tuning held, the penalties times a factor."""

    run: Callable[[Dataset, float], Curve]
    replicates: int = 80


@dataclass(frozen=True)
class Estimate:
    """A method's result. ``errors`` says how to get its uncertainty, when that is wanted."""

    curve: Curve
    errors: Callable[[Dataset], Spread] | Refit
    penalties: dict[str, Penalty] = field(default_factory=dict)
    components: dict[str, Curve] = field(default_factory=dict)
    capped: bool = False  # whether a limit on the proxy adjustment was reached


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """Base class of the methods. A method holds settings only, and can be used again."""

    name: ClassVar[str]
    _uses_proxies: ClassVar[bool] = True
    _has_conditional: ClassVar[bool] = True
    _fewest_rows: ClassVar[int] = 20

    @abstractmethod
    def _fit(self, data: Dataset) -> Estimate: ...

    def _pilot_rows(self, rows: int) -> int:
        return PILOT_ROWS


@dataclass(frozen=True, kw_only=True)
class LowRankMethod(Method):
    """A method that works on at most ``rank`` features a kernel."""

    rank: int | Literal["full"] | None = None

    def __post_init__(self) -> None:
        if self.rank not in (None, "full") and not (
            isinstance(self.rank, Integral) and int(self.rank) > 0
        ):
            raise DataError(f'rank must be a positive integer, "full" or None, not {self.rank!r}.')
        for setting in fields(self):
            value = getattr(self, setting.name)
            if setting.name.endswith("_kernel") and not isinstance(value, Kernel):
                raise DataError(f"{setting.name} must be one of proxcausal.kernels, not {value!r}.")
            if setting.name.startswith(("lambda", "zeta")):
                require_positive(setting.name, value)

    def _rank(self, rows: int) -> int:
        if self.rank is None:
            # Falling slowly with the rows keeps time smooth, and linear in the end.
            return int(np.clip(_MOST_RANK * (2000 / rows) ** 0.2, _LEAST_RANK, _MOST_RANK))
        return rows if self.rank == "full" else min(self.rank, rows)

    def _pilot_rows(self, rows: int) -> int:
        rank = self._rank(rows)
        pilot = min(max(PILOT_ROWS, 2 * rank), rows)
        require_memory(
            8.0 * _MATRICES_HELD * pilot * rank,
            f"Rank {rank:,} on {rows:,} rows",
            "Leave rank unset, and it is chosen to fit.",
        )
        return pilot


@dataclass(frozen=True, kw_only=True)
class KernelMethod(LowRankMethod):
    """A method with one kernel a role."""

    treatment_kernel: Kernel = MEDIAN_GAUSSIAN
    treatment_proxy_kernel: Kernel = MEDIAN_GAUSSIAN
    outcome_proxy_kernel: Kernel = MEDIAN_GAUSSIAN
    covariate_kernel: Kernel = MEDIAN_GAUSSIAN

    def _grams(self, data: Dataset) -> tuple[Gram, Gram, Gram, Gram]:
        """The kernels of A, Z, W and X."""
        return (
            bind(data, "a", self.treatment_kernel),
            bind(data, "z", self.treatment_proxy_kernel),
            bind(data, "w", self.outcome_proxy_kernel),
            bind(data, "x", self.covariate_kernel),
        )


def require_positive(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DataError(f"{name} must be a positive number, or None to tune it, not {value!r}.")


def as_split(split: object) -> float | tuple[bool, ...]:
    """A split setting in immutable form."""
    if isinstance(split, Real) and 0 < float(split) < 1:
        return float(split)
    listed = np.asarray(split)
    if listed.ndim != 1 or listed.dtype != bool:
        raise DataError("split must be a fraction between 0 and 1, or one boolean a row.")
    return tuple(listed.tolist())
