"""From a covariance to the half-widths of intervals and bands."""

from numbers import Real

import numpy as np
from scipy import special

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.features.ridge import symmetric_root
from proxcausal.scores.concentration import FEWEST_UNITS

_BAND_DRAWS = 10_000


def check_level(level: object) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def pointwise_multiplier(level: float, clusters: int) -> float:
    """The normal quantile, or with G clusters that of Student's t on G − 1 degrees of freedom."""
    tail = (1 + level) / 2
    return float(special.stdtrit(clusters - 1, tail) if clusters else special.ndtri(tail))


def band_multiplier(
    covariance: Array, level: float, clusters: int, seed: int, over_time: Array | None = None
) -> float:
    """The quantile of max |eᵢ| / sd(eᵢ), for errors e with this (doses, doses) covariance.

    This is the sup-t band (Montiel Olea and Plagborg-Møller 2019), from seeded draws. The errors
    are normal, or with clusters multivariate t. With a (times, times) covariance ``over_time``,
    there is an error for each dose and time, and the two correlations multiply.
    """
    root = _correlation_root(covariance)
    in_time = np.ones((1, 1)) if over_time is None else _correlation_root(over_time)
    random, shape = np.random.default_rng(seed), (1000, len(in_time), len(root))

    def some_draws() -> Array:
        errors = random.standard_normal(shape).reshape(-1, len(root)) @ root
        return np.asarray(np.abs(np.tensordot(errors.reshape(shape), in_time, (1, 0))).max((1, 2)))

    largest = np.concatenate([some_draws() for _ in range(_BAND_DRAWS // 1000)])
    if clusters:
        largest /= np.sqrt(random.chisquare(clusters - 1, len(largest)) / (clusters - 1))
    return max(float(np.quantile(largest, level)), pointwise_multiplier(level, clusters))


def _correlation_root(covariance: Array) -> Array:
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-30))
    return symmetric_root(covariance / scale / scale[:, None])


def allowing_for_units(multiplier: float, clusters: int, units: Array) -> Array:
    """The multiplier for estimates that rest on so many effective units, one an estimate.

    It keeps its tail probability, but on units − 1 degrees of freedom. It also grows by
    √(units / (units − 1)), for what fitting takes from those units' residuals; the standard error
    already has that factor for the actual number of clusters. See `scores/concentration.py`.
    """
    freedom, stretch = _allowance(clusters, units)
    tail = special.stdtr(clusters - 1 if clusters else np.inf, -multiplier)
    widened: Array = -special.stdtrit(freedom, tail).astype(np.float64) * stretch
    return widened


def p_values(ratios: Array, clusters: int, units: Array | None) -> Array:
    """For estimates over their standard errors: 1 less the level at which an interval reaches 0."""
    if units is None:
        return np.asarray(2 * special.stdtr(clusters - 1 if clusters else np.inf, -np.abs(ratios)))
    freedom, stretch = _allowance(clusters, units)
    return np.asarray(2 * special.stdtr(freedom, -np.abs(ratios) / stretch))


def _allowance(clusters: int, units: Array) -> tuple[Array, Array]:
    units = np.clip(units, FEWEST_UNITS, clusters or np.inf)
    allowed = 1 - 1 / clusters if clusters else 1.0
    return units - 1, np.sqrt(allowed / (1 - 1 / units))
