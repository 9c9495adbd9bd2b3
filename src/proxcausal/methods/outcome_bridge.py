"""The multi-scale outcome bridge inside the default method.

Stage 1 predicts features of W from (Z, X, A). Stage 2 regresses Y on blocks in A, in X and in
those predictions. With W's own features in their place, the same coefficients give h(w, x, a).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.binding import principal
from proxcausal.kernels.features import Features
from proxcausal.regression.dictionary import (
    GAUSSIAN_VARIANCE,
    NEGLIGIBLE,
    Block,
    Dictionary,
    covariate_blocks,
    linear_block,
    smooth_block,
    smooth_gram,
    summary_blocks,
)
from proxcausal.regression.evidence import UNCAPPED, Posterior, fit_blocks
from proxcausal.regression.spread import Influence, Unspanned
from proxcausal.regression.surface import Surface, Terms, fit_population

_DOSE_STRETCHES = (0.25, 0.5, 1.0, 2.0)  # times the median length
# The least prior variance of the constant, the line and each scale. Without them a small effect
# would be shrunk to exactly zero, and its interval with it.
_DOSE_FLOORS = (0.1, 0.1, 0.0, 0.0, 0.003, 0.0)
_LEAST_SCALE_RANK = 100  # enough for one column at the finest scale

# How many leading features of each kind are kept.
_PROXY_LINEAR, _PROXY_SMOOTH = 64, 24
_COVARIATE_LINEAR, _COVARIATE_SMOOTH = 8, 12
_DOSE_PER_COLUMN, _DOSE_MOST = 4, 32
# And how many enter products, which would otherwise outnumber all the rest.
_PROXY_BY_DOSE, _PRODUCTS_PER_BLOCK = 8, 200
_PROXY_BY_COVARIATE, _COVARIATE_BY_PROXY = 3, 6

_TOLERANCE = 0.03
_MATERIAL_SHIFT = 0.1  # in standard deviations of the outcome


@dataclass(frozen=True)
class _Units:
    """The functions of (w, x) in the bridge: 1, covariate blocks, W's features, and products."""

    covariates: Dictionary
    covariate_summary: Dictionary
    proxy: Dictionary

    def parts(self, points: Points, proxy: Array) -> list[Array]:
        summary = self.covariate_summary(points)
        kinds = np.split(proxy, np.cumsum(self.proxy.widths[:1]), axis=1)
        leading = np.hstack([kind[:, :_PROXY_BY_COVARIATE] for kind in kinds])
        products = leading[:, :, None] * summary[:, None, :_COVARIATE_BY_PROXY]
        ones = np.ones((len(proxy), 1))
        return [ones, self.covariates(points), summary, proxy, products.reshape(len(proxy), -1)]

    def __call__(self, points: Points) -> Array:
        return np.hstack(self.parts(points, self.proxy(points)))


@dataclass(frozen=True)
class _SecondStage:
    terms: Terms
    units: _Units
    inputs: Dictionary
    first_stage: Array

    def instruments(self, rows: Rows) -> Array:
        predicted = self.inputs(rows.points) @ self.first_stage
        return self.terms(rows.points, np.hstack(self.units.parts(rows.points, predicted)))

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        return self.instruments(rows), rows.y[:, None]


def fit_outcome_bridge(data: Dataset, rank: int, cap: float) -> tuple[Influence, bool]:
    """The bridge with what its standard errors need, and whether ``cap`` moved its curve."""
    summary = summary_blocks(data, "x", _COVARIATE_LINEAR, _COVARIATE_SMOOTH)
    units = _Units(
        covariates=Dictionary.of(data, covariate_blocks(data, rank)),
        covariate_summary=Dictionary.of(data, summary),
        proxy=Dictionary.of(data, summary_blocks(data, "w", _PROXY_LINEAR, _PROXY_SMOOTH)),
    )
    inputs, first_stage = _first_stage(data, units, rank)
    terms, block, adjusts = _layout(data, units, rank)
    stage = _SecondStage(terms, units, inputs, first_stage)
    caps = np.where(adjusts, cap, UNCAPPED)
    floors = np.pad(_DOSE_FLOORS, (0, len(caps) - len(_DOSE_FLOORS)))
    (alone,) = fit_blocks(
        data, stage, block, label="Outcome bridge", caps=caps, floors=floors, tolerance=_TOLERANCE
    )
    fit = alone.partly_pooled(adjusts.index(True), caps, _TOLERANCE) if any(adjusts) else alone

    population, _ = fit_population(data, units)
    surface = Surface(terms, population, fit.coefficients[:, 0])
    smooth = zip(terms.dose[2:-1], fit.variances[2:], strict=False)
    unspanned = tuple(Unspanned(features, min(variance, 1.0)) for features, variance in smooth)
    influence = Influence(surface, units, stage.instruments, fit.bread, fit.bias(), unspanned)
    return influence, _cap_matters(data, surface, alone, caps)


def _first_stage(data: Dataset, units: _Units, rank: int) -> tuple[Dictionary, Array]:
    k_a, k_z = smooth_gram(data, "a"), smooth_gram(data, "z")
    joint = k_a * k_z * smooth_gram(data, "x")
    blocks: list[Block] = [
        Features.constant("a"),
        linear_block(data, "a", rank // 3),
        linear_block(data, "z", rank // 3),
        *units.covariates.blocks,
        smooth_block(data, k_a, min(rank, 50)),
        smooth_block(data, k_z, rank // 8),
        smooth_block(data, joint, rank // 3),
        smooth_block(data, joint.stretched(2.5), rank // 6),
    ]
    inputs = Dictionary.of(data, blocks)
    if not units.proxy.widths:
        return inputs, np.empty((sum(inputs.widths), 0))
    ends = np.cumsum(units.proxy.widths)
    fits = fit_blocks(
        data,
        partial(_first_design, inputs, units),
        inputs.block_numbers,
        label="Predicting the outcome proxy",
        targets=[
            slice(end - width, end) for end, width in zip(ends, units.proxy.widths, strict=True)
        ],
    )
    return inputs, np.hstack([fit.coefficients for fit in fits])


def _first_design(inputs: Dictionary, units: _Units, rows: Rows) -> tuple[Array, Array]:
    return inputs(rows.points), units.proxy(rows.points)


def _layout(data: Dataset, units: _Units, rank: int) -> tuple[Terms, Indices, list[bool]]:
    """The second stage's terms, the block of each, and which blocks adjust through W."""
    k_a, doses = smooth_gram(data, "a"), {"a": data.distinct_doses}
    each = max(rank // 4, _LEAST_SCALE_RANK)
    scales = [Features.fit(k_a.stretched(s), doses, each, NEGLIGIBLE) for s in _DOSE_STRETCHES]
    count = min(_DOSE_PER_COLUMN * data.schema["a"].width, _DOSE_MOST)
    leading = principal(scales[_DOSE_STRETCHES.index(1)], data, count, 1e-3, GAUSSIAN_VARIANCE)
    dose = (Features.constant("a"), linear_block(data, "a", rank // 2), *scales, leading)
    *main, interacting = _ranges([features.rank for features in dose])

    first = data.pilot[:1].points
    widths = [part.shape[1] for part in units.parts(first, units.proxy(first))]
    one, covariates, summary, proxy, products = _ranges(widths)
    # Each block is some dose columns times some unit columns.
    pairs = [(columns, one, False) for columns in main]
    pairs += [(one, covariates[part], False) for part in _ranges(units.covariates.widths)]
    pairs += [
        (interacting, summary[part], False) for part in _ranges(units.covariate_summary.widths)
    ]
    limits = _PROXY_BY_DOSE, max(_PRODUCTS_PER_BLOCK // max(leading.rank, 1), _PROXY_BY_DOSE)
    for part, most in zip(_ranges(units.proxy.widths), limits, strict=False):
        pairs += [(one, proxy[part], True), (interacting, proxy[part][:most], True)]
    pairs += [(one, products, True)]
    pairs = [pair for pair in pairs if len(pair[0]) and len(pair[1])]

    dose_index = np.concatenate([np.tile(left, len(right)) for left, right, _ in pairs])
    unit_index = np.concatenate([np.repeat(right, len(left)) for left, right, _ in pairs])
    block = np.repeat(np.arange(len(pairs)), [len(left) * len(right) for left, right, _ in pairs])
    return Terms(dose, dose_index, unit_index), block, [adjusts for *_, adjusts in pairs]


def _ranges(widths: list[int] | tuple[int, ...]) -> list[Indices]:
    return np.split(np.arange(sum(widths)), np.cumsum(widths, dtype=np.intp))[:-1]


def _cap_matters(data: Dataset, surface: Surface, fit: Posterior, caps: Array) -> bool:
    """Whether the curve would move if the variances held at their cap were given more room."""
    if (fit.variances < caps).all():
        return False
    freed = fit.optimised(10 * caps, 10 * _TOLERANCE)
    gap = replace(surface, coefficients=(freed.coefficients - fit.coefficients)[:, 0])
    return bool(np.sqrt(np.mean(gap(data.pilot.points["a"][:500]) ** 2)) > _MATERIAL_SHIFT)
