"""Do the two proxies tell anything about each other, given the treatment and covariates?"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.regression.dictionary import (
    Block,
    Dictionary,
    covariate_blocks,
    linear_block,
    smooth_block,
    smooth_gram,
    summary_blocks,
)
from proxcausal.regression.evidence import fit_blocks
from proxcausal.regression.ridge import gram_sum, spectrum
from proxcausal.regression.spread import score_covariance, score_sums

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


def proxy_strength(data: Dataset) -> Strength:
    """Test whether the residuals of the proxies' features have zero cross-covariance."""
    z, w = (Dictionary.of(data, summary_blocks(data, role, 6, 4)) for role in "zw")
    if not z.widths or not w.widths:
        return Strength(0.0, 1.0)
    k_a = smooth_gram(data, "a")
    blocks: list[Block] = [
        Features.constant("a"),
        linear_block(data, "a", _RANK),
        smooth_block(data, k_a.stretched(0.4), _RANK // 2),
        smooth_block(data, k_a * smooth_gram(data, "x"), _RANK // 2),
        *covariate_blocks(data, _RANK),
    ]
    controls, split = Dictionary.of(data, blocks), sum(z.widths)
    design = partial(_design, controls, z, w)
    fits = fit_blocks(
        data,
        design,
        controls.block_numbers,
        label="Proxy strength, pass 1 of 2",
        targets=[slice(split), slice(split, None)],
    )
    slopes = np.hstack([fit.coefficients for fit in fits])
    summand = partial(_product_sums, controls, z, w, slopes, data.groups)
    gram, scores = data.total(summand, "Proxy strength, pass 2 of 2")

    cross, null = gram[:split, split:], score_covariance(scores, data.groups)
    if data.groups:  # Uncentred, a few clusters could never give a large statistic.
        null = score_covariance(scores - scores.mean(axis=0), data.groups)
    # Under no link the squared norm is a weighted sum of χ²; match its mean and variance.
    mean, half_variance = max(np.trace(null), 1e-100), max(np.square(null).sum(), 1e-200)
    freedom, ratio = mean**2 / half_variance, np.square(cross).sum() / mean
    p_value = special.fdtrc(freedom, freedom * ((data.groups or data.rows) - 1), ratio)
    whitened = _whitener(gram[:split, :split]).T @ cross @ _whitener(gram[split:, split:])
    return Strength(float(np.linalg.svdvals(whitened).max(initial=0)), float(p_value))


def _design(controls: Dictionary, z: Dictionary, w: Dictionary, rows: Rows) -> tuple[Array, Array]:
    return controls(rows.points), np.hstack([z(rows.points), w(rows.points)])


def _product_sums(
    controls: Dictionary, z: Dictionary, w: Dictionary, slopes: Array, groups: int, rows: Rows
) -> tuple[Array, Array]:
    features, targets = _design(controls, z, w, rows)
    residual, split = targets - features @ slopes, sum(z.widths)
    products = (residual[:, :split, None] * residual[:, None, split:]).reshape(len(rows), -1)
    return gram_sum(residual, rows.weight), score_sums(products, rows, groups)


def _whitener(gram: Array) -> Array:
    values, vectors = spectrum(gram)
    kept = values > 1e-6 * values[-1]
    whitener: Array = vectors[:, kept] / np.sqrt(values[kept])
    return whitener
