"""The same score with other outcomes in Y's place, such as being alive at each of K times.

With its tuning held, an outcome bridge is linear in its outcome. So all K fits come from one sum:

    C = bread Σᵢ wᵢ instrumentsᵢ (Tᵢ − T̄)ᵀ        of shape (terms, K)

Their joint covariance, at every dose and in every population, would be K² times the size of Y's.
So it is tabulated at a few doses, for each cell of labels or arms, and used in ratio to Y's own. A
population that has no table borrows that of the narrowest one that holds it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from proxcausal._types import Array
from proxcausal.features.fixed_effects import LabelEffects
from proxcausal.features.sandwich import score_covariance, score_sums
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import cross_sum, dense, times, with_constant
from proxcausal.passes.rows import Rows
from proxcausal.passes.sharing import once
from proxcausal.passes.shortcuts import Thinning
from proxcausal.passes.steps import Steps, together
from proxcausal.scores.curve import SeparableCurve
from proxcausal.scores.population import EVERYONE, Means, Population, Weights
from proxcausal.scores.score import Score

_MOST_NUMBERS, _MOST_CELLS = 2**18, 64  # in all the tables
_FEWEST_ROWS = 10  # of a cell that gets one

Outcomes = Callable[[Rows], Array]  # to (rows, K)


class ScoreTerms(NamedTuple):
    """The score's terms, for J estimates of each outcome in each cell of one slice."""

    values: Array  # h at each row, (rows, J, K)
    estimates: Array  # θ̂, (cells, J, K)
    corrections: Iterable[Array]  # α times the residual: for each cell, (rows, J, K)


@dataclass(frozen=True)
class Companions:
    """Each outcome's mean is ``centre`` plus its column of ``curve``."""

    score: Score
    outcomes: Outcomes
    centre: Array
    curve: SeparableCurve
    labels: LabelEffects  # of any absorbed ones, on the outcomes

    @staticmethod
    def of(data: Dataset, score: Score, outcomes: Outcomes, label: str) -> Steps["Companions"]:
        bridge = score.bridge
        (cross, totals, levels), labels = yield from together(
            data.sums(partial(_sums, score, outcomes), label), bridge.fixed.effects(data, outcomes)
        )
        centre = totals[1:] / totals[0]

        def centred(sums: Array) -> Array:
            return np.asarray(sums[:, 1:] - np.outer(sums[:, 0], centre))

        by_slice = zip(score.slices, levels, strict=True)
        found = {name: centred(sums) for name, sums in by_slice if sums is not None}
        curve = replace(score.curve, coefficients=bridge.bread @ centred(cross), levels=found)
        return Companions(score, outcomes, centre, curve, labels)

    def terms(
        self,
        doses: Array,
        contrasts: Array,
        gradients: Callable[[str], Array] | None = None,
    ) -> Callable[[str, Rows], ScoreTerms]:
        """For `tabulate`: of some ``contrasts`` among the means at these doses.

        They are followed by any estimates whose ``gradients``, by slice, are (cells, count, terms).
        """
        bread, by_slice = self.score.bridge.bread, {}
        loadings = contrasts @ self.curve.loadings(doses)
        for name in with_tables(self.score.slices):
            slopes, estimates = (contrasts @ each for each in self.curve.by_feature(doses, name))
            slopes = np.concatenate([slopes, gradients(name)], axis=1) if gradients else slopes
            by_slice[name] = (slopes.reshape(-1, len(bread)) @ bread).T, estimates
        return _BridgeTerms(self, loadings, contrasts.sum(axis=1), by_slice)


def _sums(score: Score, outcomes: Outcomes, rows: Rows) -> tuple[Array, Array, tuple[Any, ...]]:
    """Of (1, T): times the instruments, alone, and times what each slice's level gives each row."""
    right, levels = with_constant(outcomes(rows)), []
    for name, weights in score.slices.items():
        passed = weights.through_labels and weights.through_labels(rows.points)
        shares = weights(rows) if name in score.anchored else passed
        levels.append(None if shares is None else cross_sum(right, shares, rows.weight).T)
    cross = cross_sum(score.bridge.instruments_at(rows), right, rows.weight)
    return cross, rows.weight @ right, tuple(levels)


@dataclass(frozen=True)
class _BridgeTerms:
    companions: Companions
    loadings: Array  # (adjusters, contrasts, K)
    totals: Array  # of each contrast's weights: how much of a level it holds
    by_slice: dict[str, tuple[Array, Array]]  # what α takes, and the estimates

    def __call__(self, name: str, rows: Rows) -> ScoreTerms:
        score, (to_alpha, estimates) = self.companions.score, self.by_slice[name]
        values, residuals = once(rows.points, self, lambda _: self._fit(rows))
        alpha = score.bridge.alpha(to_alpha, rows).reshape(len(rows), len(estimates), -1)
        if name in score.anchored:
            values = values + self.totals[:, None] * residuals[:, None]
        elif passed := score.slices[name].through_labels:
            alpha[:, :, : len(self.totals)] += passed(rows.points)[:, :, None] * self.totals
        scaled = residuals * score.bridge.residual_scale(rows)[:, None]
        corrections = (each[:, :, None] * scaled[:, None] for each in alpha.swapaxes(0, 1))
        return ScoreTerms(values, estimates, corrections)

    def _fit(self, rows: Rows) -> tuple[Array, Array]:
        """h at the doses, and the residuals."""
        found, points = self.companions, rows.points
        adjusters, labels = found.score.bridge.adjusters_at(rows), found.labels(points)
        terms = found.curve.terms(found.score.bridge.view(points), adjusters)
        fitted = times(terms, found.curve.coefficients)
        values = np.tensordot(adjusters, self.loadings.astype(adjusters.dtype), 1)
        values = values + self.totals[:, None] * labels[:, None]
        return values, found.outcomes(rows) - found.centre - labels - fitted


def tabulate(
    data: Dataset,
    slices: dict[str, Weights],
    terms: Callable[[str, Rows], ScoreTerms],
    blocks: int,
    thinning: Thinning,
) -> Steps[dict[str, Array]]:
    """By slice, the scores' covariances within each of so many ``blocks`` of the estimates.

    Each table is (cells, blocks, size, size), and is zero for a cell of too few rows.
    """
    size = next(iter(terms("", data.pilot[:1]).corrections)).size // blocks
    chosen = {name: slices[name] for name in with_tables(slices, blocks * size**2)}
    summand = partial(_score_sums, chosen, terms, blocks, thinning, data.groups)
    tables = {}
    for name, (counts, sums) in zip(chosen, (yield from data.sums(summand, "Scores")), strict=True):
        table = np.array([score_covariance(each, data.groups) for each in sums])
        table = table.reshape(-1, blocks, size, size)
        tables[name] = table * (counts >= _FEWEST_ROWS * bool(name))[:, None, None, None]
    return tables


def with_tables(slices: dict[str, Weights], numbers: int = 1) -> list[str]:
    """Everyone, and as many slices of cells alone as there is room for, the smallest first."""
    sizes = {k: each.smoother.cells.size for k, each in slices.items() if not each.smoother.blocks}
    names, room = sorted(sizes, key=sizes.__getitem__), min(_MOST_NUMBERS // numbers, _MOST_CELLS)
    return names[: max(sum(total <= room for total in accumulate(sizes[k] for k in names)), 1)]


def _score_sums(
    slices: dict[str, Weights],
    terms: Callable[[str, Rows], ScoreTerms],
    blocks: int,
    thinning: Thinning,
    groups: int,
    rows: Rows,
) -> Any:
    rows, found = thinning(rows)[0], []
    if not len(rows):
        return None
    for name, weights in slices.items():
        (values, estimates, corrections), sums = terms(name, rows), []
        shares = dense(weights(rows)).T
        for g, estimate, scores in zip(shares, estimates, corrections, strict=True):
            inside = np.flatnonzero(g)
            scores[inside, : len(estimate)] += g[inside, None, None] * (values[inside] - estimate)
            by_block = scores.reshape(len(rows), blocks, -1).swapaxes(0, 1)
            sums += [score_sums(each, rows, groups) for each in by_block]
        found.append((np.count_nonzero(shares, axis=1), tuple(sums)))
    return tuple(found)


def look_up(
    tables: dict[str, Array], means: Means, population: Population
) -> tuple[Population, str, int]:
    """The narrowest population that holds this one and has a table, with its slice and cell."""
    fixed = set(population.slice.split(","))
    for name in sorted(tables, key=lambda k: (-len(k), not k.endswith("a"))):
        if name and set(name.split(",")) <= fixed:
            wider = population.within(name)
            if tables[name][cell := int(means.features(wider).argmax())].any():
                return wider, name, cell
    return EVERYONE, "", 0
