"""From a covariance to the half-widths of intervals and bands."""

import numpy as np
from scipy import special

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.regression.ridge import spectrum

_BAND_DRAWS = 10_000


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def pointwise_multiplier(level: float, clusters: int) -> float:
    """The normal quantile, or with G clusters that of Student's t on G − 1 degrees of freedom."""
    tail = (1 + level) / 2
    return float(special.stdtrit(clusters - 1, tail) if clusters else special.ndtri(tail))


def band_multiplier(covariance: Array, level: float, clusters: int, seed: int) -> float:
    """The quantile of max |eᵢ| / sd(eᵢ), for errors e with this (doses, doses) covariance.

    This is the sup-t band (Montiel Olea and Plagborg-Møller 2019), from seeded draws. The errors
    are normal, or with clusters multivariate t.
    """
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-30))
    values, vectors = spectrum(covariance / scale / scale[:, None])
    # The symmetric root is unique, so the band does not hang on the signs of eigenvectors.
    root = (vectors * np.sqrt(values)) @ vectors.T
    random = np.random.default_rng(seed)
    draws = (random.standard_normal((1000, len(root))) for _ in range(_BAND_DRAWS // 1000))
    largest = np.concatenate([np.abs(draw @ root).max(axis=1) for draw in draws])
    if clusters:
        largest /= np.sqrt(random.chisquare(clusters - 1, len(largest)) / (clusters - 1))
    return max(float(np.quantile(largest, level)), pointwise_multiplier(level, clusters))
