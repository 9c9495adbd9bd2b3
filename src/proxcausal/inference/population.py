"""A population is a weight on each row.

The populations of one slice share features e (see `features/subgroups.py`). With G the sum of
w e eᵀ and any penalty, the population at v has the weights

    gᵢ = e(v)ᵀ G⁻¹ eᵢ        Σ wᵢgᵢ = 1

For a cell of labels, gᵢ is 1 over the cell's weight inside it, and 0 outside. The mean of any t is
Σ wᵢgᵢtᵢ = e(v)ᵀ G⁻¹ Σ w e t, so one table of coefficients serves the whole slice.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Matrix, Points
from proxcausal.features.algebra import NONE, FeatureMap
from proxcausal.features.fixed_effects import NO_FIXED_EFFECTS, FixedEffects, LabelEffects
from proxcausal.features.nystrom import Features
from proxcausal.features.subgroups import Cells, Smoother, TunedSlice, slice_name
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import cross_sum, dense, gram_sum
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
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

    slices: Mapping[str, SliceMeans]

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
class Weights(SliceMeans):
    """One slice's means, with what gives its populations' weights."""

    inverse: Matrix  # G⁻¹
    outcome: Array  # Y's means, (features,)
    # What an absorbed label's intercept passes on of a row's residual; None if that is nothing.
    through_labels: LabelEffects | None = None

    @staticmethod
    def of(smoother: Smoother, sums: "_Sums", labels: LabelEffects | None = None) -> "Weights":
        inverse = smoother.inverse(sums.gram)
        passed = labels.then(inverse.T) if labels else None
        return Weights(smoother, inverse @ sums.cross, inverse, inverse @ sums.outcome, passed)

    def __call__(self, rows: Rows, at: Array | None = None) -> Matrix:
        """g for the populations whose features are ``at``; or else G⁻¹e. One column each."""
        return (
            self.smoother.shared(rows.points)
            @ (self.inverse if at is None else at @ self.inverse).T
        )


@dataclass(frozen=True, eq=False)
class Slices(Mapping[str, Weights]):
    """Every slice's weights, and its means of the ``columns``.

    If all the table's rows are at hand, a subgroup's slice waits until it is asked for.
    """

    known: dict[str, Weights]
    waiting: dict[str, TunedSlice] = field(default_factory=dict)
    columns: FeatureMap = NONE
    rows: Rows | None = None
    pilot: int = 0  # how many of the first rows the smoothers were tuned on

    @staticmethod
    def of(
        data: Dataset,
        subgroups: dict[str, TunedSlice],
        columns: FeatureMap,
        fixed: FixedEffects,
    ) -> Steps["Slices"]:
        if subgroups and len(data.ample) == data.rows and not fixed.labels:
            return Slices({}, subgroups, columns, data.ample, len(data.pilot))
        smoothers = {k: each.smoother(data.pilot, data.rows) for k, each in subgroups.items()}
        return Slices((yield from average(data, smoothers, columns, fixed)))

    def averaging(self, data: Dataset, columns: FeatureMap) -> Steps["Slices"]:
        """The same populations' means of other columns."""
        smoothers = {name: each.smoother for name, each in self.known.items()}
        known = yield from average(data, smoothers, columns)
        return replace(self, known=known, columns=columns if self.waiting else NONE)

    @property
    def cells(self) -> dict[str, Cells]:
        """Of the slices that fix only labels and arms."""
        every = {name: each.smoother for name, each in self.known.items()} | self.waiting
        return {name: each.cells for name, each in every.items() if not each.blocks}

    def __getitem__(self, name: str) -> Weights:
        if name in self.known:
            return self.known[name]
        tuned, rows = self.waiting[name], self.rows
        assert rows is not None

        def weights(_: Points) -> Weights:
            smoother = tuned.smoother(rows[: self.pilot], len(rows))
            values = once(
                rows.points, self.columns, lambda _: self.columns(rows[:].with_outcome), "kept"
            )
            return Weights.of(smoother, _Sums.of(smoother(rows.points), values, rows))

        return once(rows.points, self, weights, name)

    def __contains__(self, name: object) -> bool:
        return name in self.known or name in self.waiting

    def __iter__(self) -> Iterator[str]:
        return chain(self.known, self.waiting)

    def __len__(self) -> int:
        return len(self.known) + len(self.waiting)


class _Sums(NamedTuple):
    gram: Matrix
    cross: Array
    outcome: Array

    @staticmethod
    def of(e: Matrix, values: Array, rows: Rows) -> "_Sums":
        w = rows.weight
        return _Sums(gram_sum(e, w), cross_sum(values, e, w).T, w * rows.y @ e)


def average(
    data: Dataset,
    smoothers: dict[str, Smoother],
    columns: FeatureMap,
    fixed: FixedEffects = NO_FIXED_EFFECTS,
) -> Steps[dict[str, Weights]]:
    """Each slice's weights, and its means of the ``columns``, in one pass."""
    if not smoothers:
        return {}
    absorbing = [k for k, each in smoothers.items() if fixed.labels and k and not each.is_arm]
    steps = [fixed.effects(data, partial(_dense, smoothers[k])) for k in absorbing]
    summand = partial(_sums, tuple(smoothers.values()), columns)
    totals, effects = yield from together(data.sums(summand, "Averaging"), each_of(steps))
    labels, pairs = dict(zip(absorbing, effects, strict=True)), zip(smoothers, totals, strict=True)
    return {name: Weights.of(smoothers[name], sums, labels.get(name)) for name, sums in pairs}


def _dense(smoother: Smoother, rows: Rows) -> Array:
    return dense(smoother.shared(rows.points))


def _sums(smoothers: tuple[Smoother, ...], columns: FeatureMap, rows: Rows) -> tuple[_Sums, ...]:
    values = columns.shared(rows.points)
    return tuple(_Sums.of(each.shared(rows.points), values, rows) for each in smoothers)
