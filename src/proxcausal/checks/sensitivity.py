"""How the effect would change had a forbidden arrow been there, in a form that needs no data.

An arrow of size γ from a source S to the outcome is undone by taking γS from Y. So S is a companion
of Y (`scores/companions.py`). Write θ_S for its effect and β_S for its mean slope in a column of W,
both in the subgroup that is asked about; θ and β are Y's own. Then

    effect(γ) = θ − γ θ_S

An arrow of size κ from S to that column is undone by taking κS from it. A bridge of slope β − γβ_S
thereby loses κ(β − γβ_S)S, so this is an arrow to the outcome of size

    γ = −κβ / (1 − κβ_S)

That is exact for a bridge that is straight in the column, and otherwise holds to first order.
"""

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
from proxcausal.passes.steps import Steps
from proxcausal.scores.bridge import EstimatedBridge
from proxcausal.scores.companions import Companions, look_up, tabulate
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

    def response(self, source: int, target: int, doses: Array, population: Population) -> Response:
        """Of the effect from the first dose to the second."""
        outcomes, pair = 1 + len(self.sources), np.array([0, 1 + source])
        _, name, cell = look_up(self.covariances, self.curve.means, population)
        places, slopes = pair, None
        if target:
            # The other dose's slope matters as much as that of the dose received.
            slopes = self.slopes(replace(population, given=None))[0, (target - 1) * outcomes + pair]
            places = np.append(pair, target * outcomes + pair)
        return Response(
            effect=float(CHANGE @ self.curve(doses, population)[:, source]),
            slopes=slopes,
            headline=float(self.effects[name][cell, 1 + source]),
            covariance=self.covariances[name][cell, 0][np.ix_(places, places)],
        )


class Refitted(NamedTuple):
    sources: tuple[End, ...]
    targets: tuple[End, ...]
    companions: Companions


def refit_to_sources(data: Dataset, score: Score, strengths: dict[str, float]) -> Steps[Refitted]:
    """``strengths`` rank the proxies' columns."""
    sources, targets = arrow_ends(data.schema, strengths)
    found = yield from Companions.of(data, score, partial(_outcomes, sources), "Sensitivity")
    return Refitted(sources, targets, found)


def measure_sensitivity(design: Design, refitted: Refitted, doses: Array) -> Sensitivity:
    """``doses`` are the headline's two."""
    (sources, targets, companions), data, rough = refitted, design.data, design.data.roughest
    score, curve = companions.score, companions.curve
    gradients = _slope_gradients(score, data.pilot, targets[1:])

    def of_slopes(name: str) -> Array:
        parent = gradients[name.removesuffix("a").rstrip(",")]
        return parent.repeat(len(score.slices[name].means) // len(parent), axis=0)

    terms = companions.terms(doses, CHANGE[None], of_slopes)
    tables, effects = data.run(tabulate(rough, score.slices, terms, 1, Thinning())), {}
    for name, table in tables.items():
        gradient, effects[name] = (CHANGE @ each for each in curve.by_feature(doses, name))
        table *= data.rows / rough.rows
        prior = np.square(gradient @ score.bridge.bias_factor.T).sum(axis=1)
        table[:, 0, 0, 0] += prior * table.any(axis=(1, 2, 3))
    slopes = {
        k: SliceMeans(score.slices[k].smoother, (each @ curve.coefficients).reshape(len(each), -1))
        for k, each in gradients.items()
    }
    return Sensitivity(
        sources=with_spreads(design.cross_products, sources),
        targets=with_spreads(design.cross_products, targets),
        rivals=find_rivals(design, targets),
        curve=SeparableCurve(curve.terms, curve.means, curve.coefficients[:, 1:]),
        slopes=Means(slopes),
        effects=effects,
        covariances=tables,
    )


def _outcomes(sources: tuple[End, ...], rows: Rows) -> Array:
    return np.column_stack([rows.y, *(rows.points[end.role][:, end.place] for end in sources)])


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
