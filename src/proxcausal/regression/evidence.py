"""Ridge regression on blocks of features, each with a prior variance set by marginal likelihood.

The model is t = Fβ + noise of variance σ², with βⱼ ~ N(0, τ²) and one τ² a block. Write S for the
diagonal of τ / σ and M = (I + S FᵀF S)⁻¹. The posterior has mean S M S Fᵀt and covariance σ² S M S
(MacKay 1992, "Bayesian interpolation").
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from proxcausal._types import Array, Indices
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.regression.ridge import RegressionSums, positive_inverse, with_constant
from proxcausal.regression.sandwich import score_covariance, score_sums

UNCAPPED = 1e4
_MOST_STEPS = 40
_SIMPLE_COLUMNS = 20
_LEAST_VARIANCE = 1e-9
_LEAST_NOISE = 1e-6  # as a share of the targets' variance

Problem = Callable[[Rows], tuple[Array, Array]]  # rows to features and targets


@dataclass(frozen=True)
class Posterior:
    """The regression under given variances. Sums are divided by the design effect."""

    gram: Array  # FᵀF, (features, features)
    cross: Array  # Fᵀt, (features, targets)
    squares: Array  # tᵀt, (targets,)
    rows: float
    block: Indices  # of each feature
    variances: Array  # of each block's coefficients, for the leading target
    noise: float
    design_effect: float = 1.0
    floors: Array | float = _LEAST_VARIANCE

    @cached_property
    def _scale(self) -> Array:
        return np.sqrt(self.variances[self.block] / self.noise)

    @cached_property
    def _shrinkage(self) -> Array:
        """M, the posterior covariance in units of the prior. Blocks that died are skipped."""
        signal = self._scale**2 * np.diag(self.gram)
        alive = np.flatnonzero(np.bincount(self.block, signal)[self.block] > 1e-3)
        scale = self._scale[alive]
        inner = self.gram[np.ix_(alive, alive)] * scale * scale[:, None] + np.eye(len(alive))
        shrinkage = np.diag(1 / (1 + signal))
        shrinkage[np.ix_(alive, alive)] = positive_inverse(inner)
        return shrinkage

    @property
    def bread(self) -> Array:
        """S M S: from the undivided sum Fᵀt to the coefficients."""
        return self._shrinkage * self._scale * self._scale[:, None] / self.design_effect

    @cached_property
    def coefficients(self) -> Array:
        """The posterior mean, of shape (features, targets)."""
        scale = self._scale[:, None]
        return scale * (self._shrinkage @ (scale * self.cross))

    def bias_factor(self) -> Array:
        """R = σ M S. The fit misses S M S⁻¹ β of the truth, whose prior covariance is RᵀR."""
        root: Array = np.sqrt(self.noise) * self._shrinkage * self._scale
        return root

    def improved(self, caps: Array | float) -> tuple["Posterior", float]:
        """One fixed-point step, and how far it moved the variances that matter.

        With γ = Σ (1 − Mⱼⱼ) a block's degrees of freedom, τ² becomes ‖β‖² / γ, and σ² becomes the
        residual sum of squares over rows − Σγ.
        """
        beta = self.coefficients
        explained = np.maximum((beta * self.cross).sum(axis=0), 1e-300)
        freedom = np.bincount(self.block, 1 - np.diag(self._shrinkage))
        residual = self.squares - 2 * explained + (beta * (self.gram @ beta)).sum(axis=0)
        noise = np.maximum(residual, _LEAST_NOISE * self.squares + 1e-300)
        noise /= max(self.rows - freedom.sum(), 1.0)
        # Targets share one ratio of prior to noise; the more predictable ones count for more.
        sizes = np.square(beta) @ (explained / noise) * noise[0] / explained.sum()
        wanted = np.bincount(self.block, sizes) / np.maximum(freedom, 1e-12)
        variances = np.minimum(np.maximum(wanted, self.floors), caps)
        change = np.abs(np.log(variances / self.variances * self.noise / noise[0]))
        return replace(self, variances=variances, noise=noise[0]), change @ np.minimum(freedom, 1)

    def optimised(self, caps: Array | float, tolerance: float) -> "Posterior":
        posterior = self
        for _ in range(_MOST_STEPS):
            posterior, change = posterior.improved(caps)
            if change < tolerance:
                break
        return posterior

    def partly_pooled(self, first: int, caps: Array, tolerance: float) -> "Posterior":
        """Move the variances of the blocks from ``first`` on halfway to one that they share.

        Alone, a block that the data barely reach is too easily switched off.
        """
        variances = np.append(self.variances[:first], self.variances[first:].mean())
        floors = np.broadcast_to(self.floors, caps.shape)[: first + 1]
        tied = replace(
            self, block=np.minimum(self.block, first), variances=variances, floors=floors
        )
        shared = tied.optimised(caps[: first + 1], tolerance).variances
        places = np.minimum(np.arange(len(caps)), first)
        return replace(self, variances=(self.variances + shared[places]) / 2)

    def discounted(self, design_effect: float) -> "Posterior":
        """The same regression, with each row counting as 1 / ``design_effect`` of a row."""
        factor = self.design_effect / design_effect
        return replace(
            self,
            gram=self.gram * factor,
            cross=self.cross * factor,
            squares=self.squares * factor,
            rows=self.rows * factor,
            design_effect=design_effect,
        )


def fit_blocks(
    data: Dataset,
    problem: Problem,
    block: Indices,
    *,
    label: str,
    caps: Array | float = UNCAPPED,
    floors: Array | float = 0.0,
    tolerance: float = 0.2,
    targets: Sequence[slice] = (slice(None),),
) -> list[Posterior]:
    """One regression for each group of ``targets``, from one pass over all rows."""
    sums = data.total(partial(_sums, problem), label)
    posteriors = []
    for group in targets:
        noise = max(sums.squares[group][0] / data.rows / 2, 1e-12)
        variances = np.minimum(np.full(block[-1] + 1, noise / 5), caps)
        own = sums.gram, sums.cross[:, group], sums.squares[group]
        start = Posterior(*own, data.rows, block, variances, noise, floors=floors + _LEAST_VARIANCE)
        posteriors.append(
            start.discounted(data.rows / data.effective_rows).optimised(caps, tolerance)
        )
    if not data.groups:
        return posteriors
    effect = _cluster_effect(data, problem, posteriors[0], targets[0])
    return [each.discounted(effect).optimised(caps, tolerance) for each in posteriors]


def count_independent_rows(data: Dataset) -> float:
    """How many independent rows of equal weight would carry the same information."""
    if not data.groups:
        return data.effective_rows
    block = np.zeros(_simple_problem(data.pilot[:1])[0].shape[1], dtype=np.intp)
    (posterior,) = fit_blocks(data, _simple_problem, block, label="Clusters")
    return posterior.rows


def _simple_problem(rows: Rows) -> tuple[Array, Array]:
    leading = [values[:, :_SIMPLE_COLUMNS] for values in rows.points.values()]
    return with_constant(np.hstack(leading)), rows.y[:, None]


def _sums(problem: Problem, rows: Rows) -> RegressionSums:
    return RegressionSums.of(*problem(rows), rows.weight)


class _ScoreSums(NamedTuple):
    clustered: Array
    independent: Array


def _cluster_effect(data: Dataset, problem: Problem, posterior: Posterior, targets: slice) -> float:
    """The design effect: tr(bread × clustered score covariance) over the same without clusters."""
    summand = partial(_cluster_sums, problem, posterior.coefficients[:, 0], targets, data.groups)
    sums, bread = data.total(summand, "Clusters"), posterior.bread
    clustered = np.sum(bread * score_covariance(sums.clustered, data.groups))
    return posterior.design_effect * max(float(clustered / np.sum(bread * sums.independent)), 1.0)


def _cluster_sums(
    problem: Problem, beta: Array, targets: slice, groups: int, rows: Rows
) -> _ScoreSums:
    features, values = problem(rows)
    scores = features * (values[:, targets][:, 0] - features @ beta)[:, None]
    return _ScoreSums(score_sums(scores, rows, groups), score_sums(scores, rows, 0))
