"""Covariances that were worked out in advance, for every dose and population."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from proxcausal._types import Array, Indices, Matrix, Points
from proxcausal.checks.subgroup_overlap import SubgroupOverlap
from proxcausal.features.subgroups import interpolation_weights, slice_name
from proxcausal.inference.curve import SeparableCurve, Terms
from proxcausal.inference.errors import Covariance, Errors
from proxcausal.inference.population import EVERYONE, Means, Population, Subgroup
from proxcausal.inference.units import UnitTable
from proxcausal.passes.matrices import dense, row_dots


@dataclass(frozen=True)
class EarlierTerms(Terms):
    second_index: Indices | None = None  # of a second dose feature that multiplies the first

    def of_dose(self, points: Points) -> Array:
        first = super().of_dose(points)
        if self.second_index is None:
            return first
        return first * self.dose_features(points)[:, self.second_index]


@dataclass(frozen=True)
class SliceError:
    directions: int  # how many of b it has. One more in δ is the level, for which b is 1.
    covariance: Matrix  # of δ, flattened from (features, directions and any level)
    cross: Array  # with the coefficients, (terms, size of δ)
    is_root: bool = False  # whether that is R with RᵀR the covariance, which may be far smaller

    def among(self, places: Indices) -> Array:
        columns = self.covariance[:, places]
        return dense(columns.T @ columns if self.is_root else columns[places])


@dataclass(frozen=True)
class AveragingError:
    """The error Σᵣ bᵣ(a) e(v)ᵀδᵣ from averaging over rows, with its covariance with δc."""

    is_bias = False

    curve: SeparableCurve
    basis: Array  # from the terms' dose features to b, (terms, directions)
    slices: dict[str, SliceError]

    def __call__(self, doses: Array, population: Population) -> Array:
        curve, name = self.curve, self.curve.means.slice_for(population)
        if name not in self.slices:
            return np.zeros((len(doses), len(doses)))
        error, e = self.slices[name], curve.means.features(population)
        b = curve.of_dose(doses, population) @ self.basis[:, : error.directions]
        b = np.column_stack([b, np.ones(len(b))])[:, : error.cross.shape[1] // e.shape[1]]
        in_delta = (e[:, :, None] * b[:, None]).reshape(len(doses), -1)
        used = np.flatnonzero(in_delta.any(axis=0))  # of thousands of cells, a few
        in_delta, covariance = in_delta[:, used], error.among(used)
        cross = curve.gradient(doses, population) @ error.cross[:, used] @ in_delta.T
        total: Array = in_delta @ covariance @ in_delta.T + cross + cross.T
        return total


@dataclass(frozen=True)
class ScaledError:
    """Format 2's: each row of the factors is one error in the coefficients and in the means."""

    is_bias = False

    curve: SeparableCurve
    coefficient_factor: Array  # (k, terms)
    mean_factor: (
        Array  # (at most k, basis functions); the rows after those stand for smoothing bias
    )
    leverage: Array  # eᵀ leverage e is a mean's variance over that of everyone's
    scaled: tuple[str, ...]  # the slices that had no errors of their own

    def __call__(self, doses: Array, population: Population) -> Array:
        curve, factor = self.curve, self.mean_factor
        errors = curve.gradient(doses, population) @ self.coefficient_factor.T
        if curve.means.slice_for(population) in self.scaled:
            e = curve.means.features(population)[0]
            ratio = np.sqrt(max(e @ self.leverage[: len(e), : len(e)] @ e, 1.0))
            errors[:, : len(factor)] += (
                ratio * (factor @ curve.loadings(curve.terms.of_dose({"a": doses}))[:, :, 0]).T
            )
        return errors @ errors.T

    @property
    def sampling(self) -> "ScaledError":
        rows = len(self.mean_factor) or None
        return replace(self, coefficient_factor=self.coefficient_factor[:rows])


@dataclass(frozen=True)
class ArmUnits(UnitTable):
    arms: tuple[UnitTable, ...] = ()  # among those who received each of its doses

    def given(self, dose: Array | None) -> UnitTable:
        if dose is None or not self.arms:
            return self
        return self.arms[interpolation_weights(self.doses, dose).argmax()]


@dataclass(frozen=True)
class SubgroupUnits(SubgroupOverlap):
    per_unit: Matrix  # eᵀ per_unit e is 1 over the subgroup's share of everyone's units


@dataclass(frozen=True)
class TabulatedErrors(Errors):
    sources: tuple[Any, ...]
    table: ArmUnits | None  # None in format 1
    subgroups: dict[str, SubgroupUnits] = field(default_factory=dict)

    def covariance(self, doses: Array, population: Population) -> Covariance:
        found = Covariance.of(self.sources, doses, population)
        for each in (k for k in self.sources if isinstance(k, ScaledError)):
            bias = each(doses, population) - each.sampling(doses, population)
            found = Covariance(found.sampling - bias, found.bias + bias)
        return found

    def units(self, doses: Array, reference: Array | None, population: Population) -> Array | None:
        if self.table is None:
            return None
        return self.table.given(population.given)(doses, reference) * self.share(population.where)

    def share(self, where: Subgroup | None) -> Array:
        """Of everyone's rows or clusters, on which each subgroup's mean draws."""
        if where is None:
            return np.ones(1)
        found = self.subgroups[slice_name(where.places, False)]
        e = dense(found.smoother({"x": where.covariates}))
        return np.asarray(1 / np.maximum(row_dots(e @ found.per_unit, e), 1.0))


def look_up(
    tables: dict[str, Array], means: Means, population: Population
) -> tuple[Population, str, int]:
    """The narrowest population that holds this one and has a table, with its slice and cell."""
    fixed = set(population.slice.split(","))
    for name in sorted(tables, key=lambda k: (-len(k), not k.endswith("a"))):
        if name and set(name.split(",")) <= fixed:
            places = tuple(int(part) for part in name.split(",") if part.isdigit())
            where = (
                replace(population.where, places=places) if population.where and places else None
            )
            wider = Population(population.given if name.endswith("a") else None, where)
            if tables[name][cell := int(means.features(wider).argmax())].any():
                return wider, name, cell
    return EVERYONE, "", 0
