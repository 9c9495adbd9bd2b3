"""What every curve is: a function of doses and of the population to average over."""

from dataclasses import dataclass
from typing import Protocol

from proxcausal._types import Array


@dataclass(frozen=True)
class Population:
    """The units whose outcomes are averaged."""

    given: Array | None = None  # only those that received this encoded dose, (1, columns)


EVERYONE = Population()


class Curve(Protocol):
    """f(a) = E[Y(a) | population], on the standardised scale (the paper's Definition 3.1)."""

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        """From encoded doses of shape (doses, columns) to means of shape (doses,)."""


@dataclass(frozen=True)
class CorrectedCurve:
    """A curve plus its correction."""

    curve: Curve
    correction: Curve

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return self.curve(doses, population) + self.correction(doses, population)
