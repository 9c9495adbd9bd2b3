"""Do the two proxies tell anything about each other, given the treatment and covariates?"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from proxcausal._types import Array
from proxcausal.data.rows import Rows
from proxcausal.features.bank import FeatureBank, smooth_block
from proxcausal.features.dictionary import Block, Dictionary
from proxcausal.kernels.nystrom import Features
from proxcausal.regression.evidence import fit_blocks
from proxcausal.regression.fixed_effects import FixedEffects, Problem
from proxcausal.regression.ridge import gram_sum, spectrum
from proxcausal.regression.sandwich import score_covariance, score_sums

# A link that can only just be detected is too weak to estimate a bridge from.
_WEAK_ABOVE = 1e-3
_RANK = 128


@dataclass(frozen=True)
class Strength:
    """The proxies' leading partial correlation, and the p-value of their having none."""

    correlation: float
    p_value: float

    @property
    def weak(self) -> bool:
        return self.p_value > _WEAK_ABOVE


class _Sums(NamedTuple):
    gram: Array  # of the residuals of Z's features and then W's
    scores: Array  # `score_sums` of their products


def proxy_strength(bank: FeatureBank) -> Strength:
    """Test whether the residuals of the proxies' features have zero cross-covariance C.

    With V the robust covariance of C's entries, ‖C‖² / tr V is referred to an F distribution with
    (tr V)² / tr V² degrees of freedom in the numerator (Satterthwaite 1946).
    """
    data = bank.data
    z, w = (Dictionary.of(data, bank[role].components(6, 4)) for role in "zw")
    if not z.widths or not w.widths:
        return Strength(0.0, 1.0)
    k_a = bank["a"].smooth_kernel
    blocks: list[Block] = [
        Features.constant("a"),
        bank["a"].linear_block(_RANK),
        smooth_block(data, k_a.stretched(0.4), _RANK // 2),
        smooth_block(data, k_a * bank["x"].smooth_kernel, _RANK // 2),
        *bank.covariate_blocks(_RANK),
    ]
    controls, split = Dictionary.of(data, blocks), sum(z.widths)
    regression = bank.regression(partial(_problem, controls, z, w), "Proxy strength, pass 1 of 2")
    targets = slice(split), slice(split, None)
    posteriors = fit_blocks(data, regression, controls.block_numbers, targets=targets)
    slopes = np.hstack([each.coefficients for each in posteriors])
    summand = partial(_product_sums, regression, slopes, split, bank.fixed_effects, data.groups)
    sums = data.total(summand, "Proxy strength, pass 2 of 2")
    gram, scores = sums.gram, sums.scores

    cross, null = gram[:split, split:], score_covariance(scores, data.groups)
    if data.groups:  # Uncentred, a few clusters could never give a large statistic.
        null = score_covariance(scores - scores.mean(axis=0), data.groups)
    # Under no link the squared norm is a weighted sum of χ²; match its mean and variance.
    mean, half_variance = max(np.trace(null), 1e-100), max(np.square(null).sum(), 1e-200)
    freedom, ratio = mean**2 / half_variance, np.square(cross).sum() / mean
    p_value = special.fdtrc(freedom, freedom * ((data.groups or data.rows) - 1), ratio)
    whitened = _whitener(gram[:split, :split]).T @ cross @ _whitener(gram[split:, split:])
    return Strength(float(np.linalg.svdvals(whitened).max(initial=0)), float(p_value))


def _problem(controls: Dictionary, z: Dictionary, w: Dictionary, rows: Rows) -> tuple[Array, Array]:
    return controls(rows.points), np.hstack([z(rows.points), w(rows.points)])


def _product_sums(
    problem: Problem, slopes: Array, split: int, fixed: FixedEffects, groups: int, rows: Rows
) -> _Sums:
    features, targets = problem(rows)
    residual = targets - features @ slopes
    products = (residual[:, :split, None] * residual[:, None, split:]).reshape(len(rows), -1)
    products *= fixed.residual_scale(rows)[:, None]
    return _Sums(gram_sum(residual, rows.weight), score_sums(products, rows, groups))


def _whitener(gram: Array) -> Array:
    values, vectors = spectrum(gram)
    kept = values > 1e-6 * values[-1]
    whitener: Array = vectors[:, kept] / np.sqrt(values[kept])
    return whitener
