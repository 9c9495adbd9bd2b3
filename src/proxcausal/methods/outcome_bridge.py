"""The multi-scale outcome bridge inside the default method.

The bridge h solves E[Y − h(W, X, A) | Z, X, A] = 0 (Miao, Geng and Tchetgen Tchetgen 2018). It is
a sum of terms, each a feature of A times an adjuster, and linear in W's features ω. So

    stage 1:  ω̂ = E[ω(W) | Z, X, A]
    stage 2:  c = (F̂ᵀF̂ + Λ)⁻¹ F̂ᵀy

where F̂, (rows, terms), holds the terms with ω̂ for ω. Both are block regressions, whose diagonal
penalty Λ is set by marginal likelihood. docs/default-method.md lists the blocks.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.curves.averaging import average
from proxcausal.curves.covariance import NystromResidual
from proxcausal.curves.influence import Influence
from proxcausal.curves.separable import SeparableCurve, Terms
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.features.bank import (
    GAUSSIAN_VARIANCE,
    NEGLIGIBLE,
    FeatureBank,
    principal,
    smooth_block,
)
from proxcausal.features.dictionary import Block, Dictionary
from proxcausal.kernels.nystrom import Features
from proxcausal.regression.evidence import UNCAPPED, Posterior, fit_blocks

_OTHER_STRETCHES = (0.25, 0.5, 2.0)  # scales of the dose besides the median length
# The least prior variance of the line and of the median scale. Without them a small effect
# would be shrunk to exactly zero, and its interval with it.
_LINE_FLOOR, _SMOOTH_FLOOR = 0.1, 0.003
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
class _DoseBlock:
    features: Features
    floor: float
    span: Features | None = None  # of the block's kernel, to tell what the block cannot express


@dataclass(frozen=True)
class _Adjusters:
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
    adjusters: _Adjusters
    inputs: Dictionary
    first_stage: Array

    def instruments(self, rows: Rows) -> Array:
        predicted = self.inputs(rows.points) @ self.first_stage
        return self.terms(rows.points, np.hstack(self.adjusters.parts(rows.points, predicted)))

    def __call__(self, rows: Rows) -> tuple[Array, Array]:
        return self.instruments(rows), rows.y[:, None]


def fit_outcome_bridge(bank: FeatureBank, rank: int, cap: float) -> tuple[Influence, bool]:
    """The bridge with what its standard errors need, and whether ``cap`` moved its curve."""
    data = bank.data
    summary = bank["x"].components(_COVARIATE_LINEAR, _COVARIATE_SMOOTH)
    adjusters = _Adjusters(
        covariates=Dictionary.of(data, bank.covariate_blocks(rank)),
        covariate_summary=Dictionary.of(data, summary),
        proxy=Dictionary.of(data, bank["w"].components(_PROXY_LINEAR, _PROXY_SMOOTH)),
    )
    inputs, first_stage = _first_stage(bank, adjusters, rank)
    own, leading = _dose_blocks(bank, rank)
    terms, block, adjusts = _layout(data, adjusters, own, leading)
    stage = _SecondStage(terms, adjusters, inputs, first_stage)
    caps = np.where(adjusts, cap, UNCAPPED)
    floors = np.pad([each.floor for each in own], (0, len(caps) - len(own)))
    (alone,) = fit_blocks(
        data, stage, block, label="Outcome bridge", caps=caps, floors=floors, tolerance=_TOLERANCE
    )
    posterior = (
        alone.partly_pooled(adjusts.index(True), caps, _TOLERANCE) if any(adjusts) else alone
    )

    means, _ = average(bank, adjusters)
    curve = SeparableCurve(terms, means, posterior.coefficients[:, 0])
    priors = zip(own, np.minimum(posterior.variances, 1.0), strict=False)
    residuals = tuple(
        NystromResidual(each.span, variance) for each, variance in priors if each.span
    )
    influence = Influence(
        curve, adjusters, stage.instruments, posterior.bread, posterior.bias_factor(), residuals
    )
    return influence, _cap_matters(data, curve, alone, caps)


def _first_stage(bank: FeatureBank, adjusters: _Adjusters, rank: int) -> tuple[Dictionary, Array]:
    data, k_a, k_z = bank.data, bank["a"].smooth_kernel, bank["z"].smooth_kernel
    joint = k_a * k_z * bank["x"].smooth_kernel
    blocks: list[Block] = [
        Features.constant("a"),
        bank["a"].linear_block(rank // 3),
        bank["z"].linear_block(rank // 3),
        *adjusters.covariates.blocks,
        smooth_block(data, k_a, min(rank, 50)),
        smooth_block(data, k_z, rank // 8),
        smooth_block(data, joint, rank // 3),
        smooth_block(data, joint.stretched(2.5), rank // 6),
    ]
    inputs = Dictionary.of(data, blocks)
    if not adjusters.proxy.widths:
        return inputs, np.empty((sum(inputs.widths), 0))
    ends = np.cumsum(adjusters.proxy.widths)
    posteriors = fit_blocks(
        data,
        partial(_first_problem, inputs, adjusters),
        inputs.block_numbers,
        label="Predicting the outcome proxy",
        targets=[
            slice(end - width, end) for end, width in zip(ends, adjusters.proxy.widths, strict=True)
        ],
    )
    return inputs, np.hstack([posterior.coefficients for posterior in posteriors])


def _first_problem(inputs: Dictionary, adjusters: _Adjusters, rows: Rows) -> tuple[Array, Array]:
    return inputs(rows.points), adjusters.proxy(rows.points)


def _dose_blocks(bank: FeatureBank, rank: int) -> tuple[list[_DoseBlock], Features]:
    """The blocks in A alone, and the features of A that enter products."""
    k_a, each = bank["a"].smooth_kernel, max(rank // 4, _LEAST_SCALE_RANK)

    def scale(stretch: float) -> Features:
        return bank.dose_features(k_a.stretched(stretch), each, NEGLIGIBLE)

    median, count = scale(1.0), min(_DOSE_PER_COLUMN * bank["a"].width, _DOSE_MOST)
    leading = principal(median, bank.data, count, 1e-3, GAUSSIAN_VARIANCE)
    if bank["a"].is_wide:
        # So wide a treatment reveals the confounder. Given more features than the products have,
        # its own blocks would absorb the confounder's effect.
        line, _ = bank["a"].components(count, 0)
        smooth = [_DoseBlock(leading, _SMOOTH_FLOOR, median)]
    else:
        line = bank["a"].linear_block(rank // 2)
        smooth = [_DoseBlock(features, 0.0, features) for features in map(scale, _OTHER_STRETCHES)]
        smooth.insert(2, _DoseBlock(median, _SMOOTH_FLOOR, median))
    plain = [_DoseBlock(features, _LINE_FLOOR) for features in (Features.constant("a"), line)]
    return plain + smooth, leading


def _layout(
    data: Dataset, adjusters: _Adjusters, own: list[_DoseBlock], leading: Features
) -> tuple[Terms, Indices, list[bool]]:
    """The second stage's terms, the block of each, and which blocks adjust through W."""
    dose = (*(block.features for block in own), leading)
    *main, interacting = _ranges([features.rank for features in dose])

    first = data.pilot[:1].points
    widths = [part.shape[1] for part in adjusters.parts(first, adjusters.proxy(first))]
    one, covariates, summary, proxy, products = _ranges(widths)
    # Each block is some dose columns times some adjusters.
    pairs = [(columns, one, False) for columns in main]
    pairs += [(one, covariates[part], False) for part in _ranges(adjusters.covariates.widths)]
    pairs += [
        (interacting, summary[part], False) for part in _ranges(adjusters.covariate_summary.widths)
    ]
    limits = _PROXY_BY_DOSE, max(_PRODUCTS_PER_BLOCK // max(leading.rank, 1), _PROXY_BY_DOSE)
    for part, most in zip(_ranges(adjusters.proxy.widths), limits, strict=False):
        pairs += [(one, proxy[part], True), (interacting, proxy[part][:most], True)]
    pairs += [(one, products, True)]
    pairs = [pair for pair in pairs if len(pair[0]) and len(pair[1])]

    dose_index = np.concatenate([np.tile(left, len(right)) for left, right, _ in pairs])
    adjuster_index = np.concatenate([np.repeat(right, len(left)) for left, right, _ in pairs])
    block = np.repeat(np.arange(len(pairs)), [len(left) * len(right) for left, right, _ in pairs])
    return Terms(dose, dose_index, adjuster_index), block, [adjusts for *_, adjusts in pairs]


def _ranges(widths: list[int] | tuple[int, ...]) -> list[Indices]:
    return np.split(np.arange(sum(widths)), np.cumsum(widths, dtype=np.intp))[:-1]


def _cap_matters(data: Dataset, curve: SeparableCurve, posterior: Posterior, caps: Array) -> bool:
    """Whether the curve would move if the variances held at their cap were given more room."""
    if (posterior.variances < caps).all():
        return False
    freed = posterior.optimised(10 * caps, 10 * _TOLERANCE)
    gap = replace(curve, coefficients=(freed.coefficients - posterior.coefficients)[:, 0])
    return bool(np.sqrt(np.mean(gap(data.pilot.points["a"][:500]) ** 2)) > _MATERIAL_SHIFT)
