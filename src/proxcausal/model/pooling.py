"""One model from several, by Rubin's rules.

An estimate is the mean of the copies' own. Its covariance is the mean of theirs, plus their spread.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from proxcausal._errors import DataError
from proxcausal._lazy import Lazy
from proxcausal._types import Array
from proxcausal.checks.sensitivity import Response, Sensitivity
from proxcausal.model.copies import Copy, spread
from proxcausal.model.model import Model
from proxcausal.scores.covariance import CurveCovariance
from proxcausal.scores.curve import Curve
from proxcausal.scores.population import EVERYONE, Population

_SHARED: dict[str, Callable[[Model], Any]] = {
    "method": attrgetter("provenance.settings"),
    "roles": attrgetter("provenance.roles"),
    "number of rows": attrgetter("provenance.rows"),
    "number of clusters": attrgetter("provenance.clusters"),
    "kind of outcome": lambda model: model.schema.measure.kind.replace("amount", "number"),
    "event": attrgetter("schema.measure.labels", "schema.measure.competing"),
    "control outcomes' events": lambda model: [k.measure.labels for k in model.schema.controls],
    "horizon": attrgetter("schema.measure.limit"),
    "labels of the treatment": lambda model: [each.levels for each in model.schema["a"].columns],
    "labels of the modifiers": lambda model: [
        each.levels for each in model.schema["x"].columns if each.name in model.modifiers
    ],
}


def check_alike(models: Sequence[Model]) -> None:
    for number, model in enumerate(models, 1):
        if model.copies:
            raise DataError(f"Fit {number} is already pooled. Pool the fits to all the copies.")
        for what, read in _SHARED.items():
            if read(model) != read(models[0]):
                raise DataError(
                    f"Fits 1 and {number} differ in their {what}: {read(models[0])} and "
                    f"{read(model)}. Pool only one analysis of copies of one table"
                    f"{', with one horizon=' * (what == 'horizon')}."
                )


def pooled(models: Sequence[Model], gaps: Mapping[str, int]) -> Model:
    """The doses to report on, the overlap and the tuning are those of the first."""
    first = models[0]
    copies = tuple(Copy(model, first.schema) for model in models)
    curve = _MeanCurve(copies, tuple(model.curve for model in models))
    return replace(
        first,
        curve=curve,
        covariance=Lazy(partial(_covariance, curve)),
        components=_by_name(copies, [model.components for model in models]),
        comparisons=Lazy(partial(_comparisons, copies)),
        comparison_covariances=Lazy(partial(_comparison_covariances, copies)),
        sensitivity=Lazy(partial(_sensitivity, copies)),
        answers=frozenset.intersection(*(model.answers for model in models)),
        outdated=tuple(dict.fromkeys(kind for model in models for kind in model.outdated)),
        copies=copies,
        gaps=dict(gaps),
    )


@dataclass(frozen=True)
class _MeanCurve:
    copies: tuple[Copy, ...]
    curves: tuple[Curve, ...]

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        return np.asarray(self.each(doses, population).mean(axis=0))

    def each(self, doses: Array, population: Population) -> Array:
        pairs = zip(self.copies, self.curves, strict=True)
        return np.array([k.means(f(k.doses(doses), k.population(population))) for k, f in pairs])


@dataclass(frozen=True)
class _PooledError:
    curve: _MeanCurve
    within: tuple[CurveCovariance, ...]

    def __call__(self, doses: Array, population: Population) -> Array:
        pairs = zip(self.curve.copies, self.within, strict=True)
        within = sum(v(k.doses(doses), k.population(population)) * k.stretch**2 for k, v in pairs)
        between = spread(self.curve.each(doses, population))
        return np.asarray(within / len(self.within) + between.T @ between)

    @property
    def sampling(self) -> "_PooledError":
        return replace(self, within=tuple(each.sampling for each in self.within))


def _covariance(curve: _MeanCurve, within: Sequence[CurveCovariance] = ()) -> CurveCovariance:
    within = within or [copy.model.covariance() for copy in curve.copies]
    return CurveCovariance((_PooledError(curve, tuple(within)),), within[0].concentration)


def _by_name(copies: tuple[Copy, ...], each: Sequence[Mapping[str, Curve]]) -> dict[str, Any]:
    names = [name for name in each[0] if all(name in curves for curves in each)]
    return {name: _MeanCurve(copies, tuple(curves[name] for curves in each)) for name in names}


def _comparisons(copies: tuple[Copy, ...]) -> dict[str, Any]:
    return _by_name(copies, [copy.model.comparisons() for copy in copies])


def _comparison_covariances(copies: tuple[Copy, ...]) -> dict[str, CurveCovariance]:
    each = [copy.model.comparison_covariances() for copy in copies]
    return {
        name: _covariance(curve, [known[name] for known in each])
        for name, curve in _comparisons(copies).items()
        if all(name in known for known in each)
    }


@dataclass(frozen=True)
class _PooledSensitivity(Sensitivity):
    copies: tuple[Copy, ...]

    def response(self, source: int, target: int, doses: Array, population: Population) -> Response:
        """The mean response. How an arrow changes the variance is the first copy's."""
        ends, found = (self.sources[source], self.targets[target]), []
        for copy in self.copies:
            own = copy.model.sensitivity()
            assert own is not None
            names = [[end.name for end in side] for side in (own.sources, own.targets)]
            if all(end.name in side for end, side in zip(ends, names, strict=True)):
                i, j = (side.index(end.name) for end, side in zip(ends, names, strict=True))
                one = own.response(i, j, copy.doses(doses), copy.population(population))
                s, t = own.sources[i].scale / ends[0].scale, own.targets[j].scale / ends[1].scale
                slopes = None if one.slopes is None else one.slopes * [copy.stretch / t, s / t]
                levels = None if one.levels is None else one.levels * s
                found.append(replace(one, effect=one.effect * s, slopes=slopes, levels=levels))

        def mean(part: str) -> Any:
            every = [getattr(each, part) for each in found]
            return None if any(each is None for each in every) else np.mean(every, axis=0)

        return replace(found[0], **{part: mean(part) for part in ("effect", "slopes", "levels")})


def _sensitivity(copies: tuple[Copy, ...]) -> Sensitivity | None:
    first, *rest = (copy.model.sensitivity() for copy in copies)
    return _PooledSensitivity(**vars(first), copies=copies) if first and all(rest) else None
