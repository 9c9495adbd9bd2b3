"""How the effect would change had a forbidden arrow been there, in a form that needs no data.

An arrow of size γ from a source S to the outcome is undone by taking γS from Y. So S is a companion
of Y (`scores/companions.py`). Write θ_S for its effect and β_S for its mean slope in a column of W,
both in the subgroup that is asked about; θ and β are Y's own. Then

    effect(γ) = θ − γ θ_S

An arrow of size κ from S to that column is undone by taking κS from it. A bridge of slope β − γβ_S
thereby loses κ(β − γβ_S)S, so this is an arrow to the outcome of size

    γ = −κβ / (1 − κβ_S)

That is exact for a bridge that is straight in the column, and otherwise holds to first order.

A ratio needs the two means themselves. With f_S the curve of S, each becomes f − γ (f_S − E[S]).
The risk by a time is one more companion, whose θ and β take the place of Y's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.checks.arrows import End, Rival, arrow_ends, find_rivals, with_spreads
from proxcausal.checks.refits import CHANGE
from proxcausal.features.design import Design
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import cross_sum, gram_sum, row_dots
from proxcausal.passes.rows import Rows
from proxcausal.passes.shortcuts import Thinning
from proxcausal.passes.steps import Steps, together
from proxcausal.scores.bridge import EstimatedBridge
from proxcausal.scores.companions import Companions, Outcomes, look_up, tabulate
from proxcausal.scores.curve import SeparableCurve
from proxcausal.scores.population import Means, Population, SliceMeans
from proxcausal.scores.score import Score

_STEP = 0.2  # of the central difference, in standard deviations
_SLOPE_ROWS = 1024  # enough for everyone's slope


@dataclass(frozen=True)
class Response:
    """How one effect responds to the arrow from one source to one target."""

    effect: float  # θ_S
    slopes: Array | None  # β and β_S; None for an arrow to the outcome
    # The headline effect's θ_S, and the covariance of its θ and θ_S and of any slopes.
    headline: float
    covariance: Array
    levels: Array | None  # f_S − E[S] at the two doses, if the fit knows that mean

    def equivalent(self, sizes: Array) -> Array:
        """γ, for arrows of these sizes."""
        if self.slopes is None:
            return sizes
        gamma: Array = -sizes * self.slopes[0] / (1 - sizes * self.slopes[1])
        return gamma

    def variance_ratio(self, sizes: Array) -> Array:
        """The headline effect's variance at each size over that at zero, by the delta method."""
        gradients = np.column_stack([np.ones(len(sizes)), -self.equivalent(sizes)])
        if self.slopes is not None:
            pull = sizes * self.headline / (1 - sizes * self.slopes[1])
            gradients = np.hstack([gradients, pull[:, None] * gradients])
        variances = row_dots(gradients @ self.covariance, gradients)
        return variances / max(float(self.covariance[0, 0]), 1e-300)

    @property
    def limit(self) -> float:
        """The size 1 / β_S, at which the arrow is the proxies' whole link and nothing is left."""
        return 1 / float(self.slopes[1]) if self.slopes is not None and self.slopes[1] else np.inf

    def erasing(self, effect: float) -> float:
        """The size at which the effect is zero; infinite if none short of the limit does that."""
        beta, beta_s = (-1.0, 0.0) if self.slopes is None else self.slopes
        rate = effect * beta_s - self.effect * beta
        return float(effect / rate) if rate and effect / rate * beta_s < 1 else np.inf


@dataclass(frozen=True)
class Sensitivity:
    """On the standardised scale. The outcomes are Y and then each source."""

    sources: tuple[End, ...]
    targets: tuple[End, ...]  # the outcome, and then the columns of W
    rivals: dict[str, Rival]  # by target
    curve: SeparableCurve  # with one column of coefficients a source
    slopes: Means  # flattened from (columns of W, outcomes)
    # By slice, as `tabulate` gives them: the headline effects, (cells, outcomes); and the
    # covariance of those and the slopes.
    effects: dict[str, Array]
    covariances: dict[str, Array]
    source_means: Means | None  # an earlier release saved none

    def response(self, source: int, target: int, doses: Array, population: Population) -> Response:
        """Of the effect from the first dose to the second."""
        outcomes, pair = 1 + len(self.sources), np.array([0, 1 + source])
        _, name, cell = look_up(self.covariances, self.curve.means, population)
        places, slopes = pair, None
        if target:
            # The other dose's slope matters as much as that of the dose received.
            slopes = self.slopes(replace(population, given=None))[0, (target - 1) * outcomes + pair]
            places = np.append(pair, target * outcomes + pair)
        curve, means = self.curve(doses, population)[:, source], self.source_means
        levels = curve - means(population)[0, source] if means else None
        return Response(
            effect=float(CHANGE @ curve),
            slopes=slopes,
            headline=float(self.effects[name][cell, 1 + source]),
            covariance=self.covariances[name][cell, 0][np.ix_(places, places)],
            levels=levels if population.slice else curve,
        )

    @staticmethod
    def between(parts: Sequence["Sensitivity"], weights: Array, scale: float) -> "Sensitivity":
        """For a weighted mean of the parts' outcomes, whose standard deviation is ``scale``."""
        first, total = parts[0], weights.sum()
        of_outcomes = np.append(total / scale, np.ones(len(first.sources)))
        stretch = np.tile(of_outcomes, len(first.targets))

        def mean(each: list[Array]) -> Array:
            return np.tensordot(weights / total, each, 1)

        slopes = {
            name: replace(
                own,
                coefficients=mean([k.slopes.slices[name].coefficients for k in parts])
                * stretch[len(of_outcomes) :],
            )
            for name, own in first.slopes.slices.items()
        }
        outcome, *others = first.targets
        return replace(
            first,
            targets=(replace(outcome, scale=scale), *others),
            rivals={name: each for name, each in first.rivals.items() if name != outcome.name},
            slopes=Means(slopes),
            effects={k: mean([p.effects[k] for p in parts]) * of_outcomes for k in first.effects},
            covariances={
                k: mean([p.covariances[k] for p in parts]) * np.outer(stretch, stretch)
                for k in first.covariances
            },
        )


class Refitted(NamedTuple):
    sources: tuple[End, ...]
    targets: tuple[End, ...]
    companions: Companions
    means: Means  # of the sources


def refit_to_sources(
    data: Dataset, score: Score, strengths: dict[str, float], others: Outcomes | None = None
) -> Steps[Refitted]:
    """``strengths`` rank the proxies' columns. Any ``others`` are analysed as Y is."""
    sources, targets = arrow_ends(data.schema, strengths)
    found, sums = yield from together(
        Companions.of(data, score, partial(_outcomes, sources, others), "Sensitivity"),
        data.sums(partial(_source_means, score, sources), "Sensitivity"),
    )
    pairs = zip(score.slices.items(), sums, strict=True)
    means = Means({name: SliceMeans(each.smoother, total) for (name, each), total in pairs})
    return Refitted(sources, targets, found, means)


def measure_sensitivity(design: Design, refitted: Refitted, doses: Array) -> list[Sensitivity]:
    """For Y, and then for each of the other outcomes. ``doses`` are the headline's two."""
    (sources, targets, companions, means), data = refitted, design.data
    score, curve, rough = companions.score, companions.curve, data.roughest
    gradients = _slope_gradients(score, data.pilot, targets[1:])
    width, of_sources = curve.coefficients.shape[1], 1 + np.arange(len(sources))
    outcomes = np.delete(np.arange(width), of_sources)

    def of_slopes(name: str) -> Array:
        parent = gradients[name.removesuffix("a").rstrip(",")]
        return parent.repeat(len(score.slices[name].means) // len(parent), axis=0)

    terms = companions.terms(doses, CHANGE[None], of_slopes)
    tables, effects = data.run(tabulate(rough, score.slices, terms, 1, Thinning())), {}
    for name, table in tables.items():
        gradient, effects[name] = (CHANGE @ each for each in curve.by_feature(doses, name))
        table *= data.rows / rough.rows
        prior = np.square(gradient @ score.bridge.bias_factor.T).sum(axis=1)
        allowance = 1 + prior / np.maximum(table[:, 0, 0, 0], 1e-100)
        table[:, 0, outcomes, outcomes] *= allowance[:, None]
    slopes = {
        k: (each @ curve.coefficients).reshape(len(each), -1) for k, each in gradients.items()
    }
    levels = {name: each[:, of_sources] for name, each in curve.levels.items()}
    shared = partial(
        Sensitivity,
        sources=with_spreads(design.cross_products, sources),
        targets=with_spreads(design.cross_products, targets),
        rivals=find_rivals(design, targets),
        curve=replace(curve, coefficients=curve.coefficients[:, of_sources], levels=levels),
        source_means=means,
    )

    def of_one(outcome: int) -> Sensitivity:
        own = np.append(outcome, of_sources)
        at = np.add.outer(width * np.arange(len(targets)), own).ravel()
        in_w = at[len(own) :] - width
        by_slice = {k: SliceMeans(score.slices[k].smoother, v[:, in_w]) for k, v in slopes.items()}
        return shared(
            slopes=Means(by_slice),
            effects={name: each[:, own] for name, each in effects.items()},
            covariances={name: each[..., at[:, None], at] for name, each in tables.items()},
        )

    return list(map(of_one, outcomes.tolist()))


def _with_y(sources: tuple[End, ...], rows: Rows) -> Array:
    return np.column_stack([rows.y, *(rows.points[end.role][:, end.place] for end in sources)])


def _outcomes(sources: tuple[End, ...], others: Outcomes | None, rows: Rows) -> Array:
    own = _with_y(sources, rows)
    return np.hstack([own, others(rows)]) if others else own


def _source_means(score: Score, sources: tuple[End, ...], rows: Rows) -> tuple[Array, ...]:
    values = _with_y(sources, rows)[:, 1:]
    return tuple(cross_sum(values, each(rows), rows.weight).T for each in score.slices.values())


def _slope_gradients(score: Score, pilot: Rows, ends: tuple[End, ...]) -> dict[str, Array]:
    """By slice, each term's mean slope in each column of W: (features, columns, terms).

    A cell that the pilot missed gets everyone's.
    """
    smoothers = {k: each.smoother for k, each in score.slices.items() if not k.endswith("a")}
    rows, size = pilot[: None if len(smoothers) > 1 else _SLOPE_ROWS], len(score.bridge.bread)
    slopes = np.hstack([np.empty((len(rows), 0)), *(_slopes(score.bridge, rows, e) for e in ends)])
    overall, found = rows.weight @ slopes / rows.weight.sum(), {}
    for name, smoother in smoothers.items():
        e = smoother(rows.points)
        cross = cross_sum(slopes - overall, e, rows.weight).T
        means = smoother.inverse(gram_sum(e, rows.weight)) @ cross
        means[: smoother.cells.size] += overall
        found[name] = means.reshape(len(means), len(ends), size)
    return found


def _slopes(bridge: EstimatedBridge, rows: Rows, end: End) -> Array:
    """Of each term in one column of W: between its values, if it has only two."""
    w = rows.points["w"]
    column, distinct = w[:, end.place], np.unique(w[:, end.place])
    low, high = w.copy(), w.copy()
    ends = distinct if len(distinct) == 2 else (column - _STEP, column + _STEP)
    low[:, end.place], high[:, end.place] = ends
    below, above = (
        bridge.adjusters_at(replace(rows, points=rows.points | {"w": each})) for each in (low, high)
    )
    return bridge.terms(rows.points, (above - below) / (high - low)[:, end.place, None])
