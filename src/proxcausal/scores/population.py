"""A population is a weight on each row.

The populations of one slice share features e (see `features/subgroups.py`). With G the sum of
w e eᵀ and any penalty, the population at v has the weights

    gᵢ = e(v)ᵀ G⁻¹ eᵢ        Σ wᵢgᵢ = 1

For a cell of labels, gᵢ is 1 over the cell's weight inside it, and 0 outside. The mean of any t is
Σ wᵢgᵢtᵢ = e(v)ᵀ G⁻¹ Σ w e t, so one table of coefficients serves the whole slice, with no rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Matrix, Points
from proxcausal.features.fixed_effects import NO_FIXED_EFFECTS, FixedEffects, LabelEffects
from proxcausal.features.nystrom import Features
from proxcausal.features.subgroups import Cells, Smoother, slice_name
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import cross_sum, dense, gram_sum
from proxcausal.passes.rows import Rows
from proxcausal.passes.steps import Steps, each_of, together


@dataclass(frozen=True)
class Subgroup:
    """The units with given values of some modifiers."""

    places: tuple[int, ...]  # which modifiers, in order
    covariates: Array  # encoded; one row, or one for each dose asked. Other columns are unused.


@dataclass(frozen=True)
class Population:
    """The units whose outcomes are averaged."""

    given: Array | None = None  # only those that received this encoded dose, (1, columns)
    where: Subgroup | None = None

    @property
    def slice(self) -> str:
        return slice_name(self.where.places if self.where else (), self.given is not None)

    def within(self, name: str) -> "Population":
        """The wider population that fixes only what that slice does."""
        places = tuple(int(part) for part in name.split(",") if part.isdigit())
        where = replace(self.where, places=places) if self.where and places else None
        return Population(self.given if name.endswith("a") else None, where)

    @property
    def points(self) -> Points:
        """What is held fixed."""
        x = self.where.covariates if self.where else np.empty((1, 0))
        return {"x": x} | ({} if self.given is None else {"a": self.given.repeat(len(x), axis=0)})


EVERYONE = Population()


@dataclass(frozen=True)
class SliceMeans:
    smoother: Smoother
    coefficients: Array  # (features, columns)

    def has_rows(self, population: Population) -> bool:
        cells, points = self.smoother.cells, population.points
        if not cells.size:  # Format 2 kept its cells as the first block.
            return bool(np.square(self.smoother.blocks[0](points)).sum(axis=1).min() > 0.5)
        return bool((cells(points) @ self.coefficients[: cells.size].any(axis=1)).min() > 0.999)


@dataclass(frozen=True)
class Means:
    """The means of some columns, in any population."""

    slices: dict[str, SliceMeans]

    @staticmethod
    def known(received: Features, table: Array) -> "Means":
        """From everyone's means, and then their slopes in features of the dose received."""
        whole = Cells(np.empty(0, np.intp), np.empty((0, 0)), np.empty(0), np.zeros(1, int), None)
        given = Smoother(whole, (received,), np.eye(received.rank))
        return Means({"": SliceMeans(Smoother(whole), table[:1]), "a": SliceMeans(given, table)})

    def slice_for(self, population: Population) -> str:
        """Means that know of no subgroups give each one everyone's."""
        names = population.slice, replace(population, where=None).slice, ""
        return next(name for name in names if name in self.slices)

    def features(self, population: Population) -> Array:
        """e(v): one row, or one a subgroup."""
        return dense(self.slices[self.slice_for(population)].smoother(population.points))

    def __call__(self, population: Population) -> Array:
        return self.features(population) @ self.slices[self.slice_for(population)].coefficients


@dataclass(frozen=True)
class Weights:
    """One slice's weights, with the means that they gave."""

    smoother: Smoother
    inverse: Matrix  # G⁻¹
    means: Array  # (features, columns)
    outcome: Array  # Y's, (features,)
    # What an absorbed label's intercept passes on of a row's residual; None if that is nothing.
    through_labels: LabelEffects | None

    def __call__(self, rows: Rows) -> Matrix:
        """G⁻¹e, of shape (rows, features)."""
        return self.smoother.shared(rows.points) @ self.inverse.T


class _Sums(NamedTuple):
    gram: Matrix
    cross: Array
    outcome: Array


def average(
    data: Dataset,
    smoothers: dict[str, Smoother],
    columns: Callable[[Rows], Array],
    fixed: FixedEffects = NO_FIXED_EFFECTS,
) -> Steps[dict[str, Weights]]:
    """Each slice's weights, and its means of the ``columns``, in one pass."""
    if not smoothers:
        return {}
    found = {}
    absorbing = [k for k, each in smoothers.items() if fixed.labels and k and not each.is_arm]
    steps = [fixed.effects(data, partial(_dense, smoothers[k])) for k in absorbing]
    summand = partial(_sums, tuple(smoothers.values()), columns)
    totals, effects = yield from together(data.sums(summand, "Averaging"), each_of(steps))
    labels = dict(zip(absorbing, effects, strict=True))
    for (name, smoother), sums in zip(smoothers.items(), totals, strict=True):
        inverse = smoother.inverse(sums.gram)
        passed = labels[name].then(inverse.T) if name in labels else None
        means, outcome = inverse @ sums.cross, inverse @ sums.outcome
        found[name] = Weights(smoother, inverse, means, outcome, passed)
    return found


def _dense(smoother: Smoother, rows: Rows) -> Array:
    return dense(smoother.shared(rows.points))


def _sums(
    smoothers: tuple[Smoother, ...], columns: Callable[[Rows], Array], rows: Rows
) -> tuple[_Sums, ...]:
    values, w = columns(rows), rows.weight
    features = (each.shared(rows.points) for each in smoothers)
    return tuple(_Sums(gram_sum(e, w), cross_sum(values, e, w).T, w * rows.y @ e) for e in features)
