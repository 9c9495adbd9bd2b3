"""Ridge regression on blocks of features, each with a prior variance set by marginal likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from proxcausal._types import Array, Indices
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.regression.ridge import cross_sum, gram_sum, positive_inverse, with_constant
from proxcausal.regression.spread import score_covariance, score_sums

UNCAPPED = 1e4
_MOST_STEPS = 40
_SIMPLE_COLUMNS = 20
_LEAST_VARIANCE = 1e-9
_LEAST_NOISE = 1e-6  # as a share of the targets' variance

Design = Callable[[Rows], tuple[Array, Array]]  # rows to features and targets


@dataclass(frozen=True)
class Posterior:
    """The regression under given variances. Sums are divided by the design effect."""

    gram: Array
    cross: Array
    squares: Array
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
        """Posterior covariance in units of the prior's. Blocks that have died are skipped."""
        signal = self._scale**2 * np.diag(self.gram)
        alive = np.flatnonzero(np.bincount(self.block, signal)[self.block] > 1e-3)
        scale = self._scale[alive]
        inner = self.gram[np.ix_(alive, alive)] * scale * scale[:, None] + np.eye(len(alive))
        shrinkage = np.diag(1 / (1 + signal))
        shrinkage[np.ix_(alive, alive)] = positive_inverse(inner)
        return shrinkage

    @property
    def bread(self) -> Array:
        """From Σ features × target to coefficients."""
        return self._shrinkage * self._scale * self._scale[:, None] / self.design_effect

    @cached_property
    def coefficients(self) -> Array:
        scale = self._scale[:, None]
        return scale * (self._shrinkage @ (scale * self.cross))

    def bias(self) -> Array:
        """R, with RᵀR the covariance of what the prior shrinks away from the coefficients."""
        root: Array = np.sqrt(self.noise) * self._shrinkage * self._scale
        return root

    def improved(self, caps: Array | float) -> tuple["Posterior", float]:
        """One fixed-point step (MacKay 1992), and how far it moved the variances that matter."""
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
    design: Design,
    block: Indices,
    *,
    label: str,
    caps: Array | float = UNCAPPED,
    floors: Array | float = 0.0,
    tolerance: float = 0.2,
    targets: Sequence[slice] = (slice(None),),
) -> list[Posterior]:
    """One regression for each group of ``targets``, from one pass over all rows."""
    gram, cross, squares = data.total(partial(_sums, design), label)
    fits = []
    for group in targets:
        noise = max(squares[group][0] / data.rows / 2, 1e-12)
        variances = np.minimum(np.full(block[-1] + 1, noise / 5), caps)
        sums = gram, cross[:, group], squares[group]
        start = Posterior(
            *sums, data.rows, block, variances, noise, floors=floors + _LEAST_VARIANCE
        )
        fits.append(start.discounted(data.rows / data.effective_rows).optimised(caps, tolerance))
    if not data.groups:
        return fits
    effect = _cluster_effect(data, design, fits[0], targets[0])
    return [fit.discounted(effect).optimised(caps, tolerance) for fit in fits]


def independent_rows(data: Dataset) -> float:
    """How many independent rows of equal weight would carry the same information."""
    if not data.groups:
        return data.effective_rows
    if "independent rows" not in data.memo:
        block = np.zeros(_simple_design(data.pilot[:1])[0].shape[1], dtype=np.intp)
        (fit,) = fit_blocks(data, _simple_design, block, label="Clusters")
        data.memo["independent rows"] = fit.rows
    return float(data.memo["independent rows"])


def _simple_design(rows: Rows) -> tuple[Array, Array]:
    leading = [values[:, :_SIMPLE_COLUMNS] for values in rows.points.values()]
    return with_constant(np.hstack(leading)), rows.y[:, None]


def _sums(design: Design, rows: Rows) -> tuple[Array, Array, Array]:
    features, targets = design(rows)
    cross = cross_sum(features, targets, rows.weight)
    return gram_sum(features, rows.weight), cross, rows.weight @ np.square(targets)


def _cluster_effect(data: Dataset, design: Design, fit: Posterior, targets: slice) -> float:
    """How much clustering inflates the variance of the fitted directions, on average."""
    summand = partial(_cluster_sums, design, fit.coefficients[:, 0], targets, data.groups)
    clustered, independent = data.total(summand, "Clusters")
    bread = fit.bread
    ratio = np.sum(bread * score_covariance(clustered, data.groups)) / np.sum(bread * independent)
    return fit.design_effect * max(float(ratio), 1.0)


def _cluster_sums(
    design: Design, beta: Array, targets: slice, groups: int, rows: Rows
) -> tuple[Array, Array]:
    features, values = design(rows)
    scores = features * (values[:, targets][:, 0] - features @ beta)[:, None]
    return score_sums(scores, rows, groups), score_sums(scores, rows, 0)
