"""Simulated designs from the literature."""

from functools import cache, partial

import numpy as np
from scipy import special, stats

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.datasets.study import Study, assemble

# Midpoints of equal slices of probability: averaging over them integrates.
QUANTILES = (np.arange(3000) + 0.5) / 3000
_BETA_SHAPES = {1: (5, 4), 2: (5, 4), 3: (8, 4), 4: (8, 4), 5: (3, 5), 6: (3, 5)}


def squash(values: Array) -> Array:
    """The paper's truncated logistic link."""
    return 0.8 * special.expit(values) + 0.1


def low_dimensional(rows: int = 2000, seed: int = 0) -> Study:
    """The design of Wu et al. (2024): two confounders, and two columns a proxy."""
    random = np.random.default_rng(seed)
    noise, flat = partial(random.standard_normal, rows), partial(random.uniform, size=rows)
    u1 = flat(-1, 2)
    u2 = flat(0, 1) - ((u1 >= 0) & (u1 <= 1))
    w = [u2 + flat(-1, 1), u1 + noise()]
    z = [u2 + noise(), u1 + flat(-1, 1)]
    a = u1 + noise()
    y = 3 * np.cos(0.6 * (u1 + u2) + 0.4 + 1.5 * a) + noise()
    at = np.linspace(-1, 2, 100)
    truth = partial(_low_dimensional_truth, at)
    parts = {"a": a, "y": y, "z": z, "w": w, "u": [u1, u2]}
    return assemble("low-dimensional", parts, at=at, truth=truth(None), conditional_truth=truth)


def _low_dimensional_truth(at: Array, given: float | None) -> Array:
    u1 = 3 * QUANTILES - 1
    density = None if given is None else stats.norm.pdf(given - u1)
    mean_u2 = 0.5 - ((u1 >= 0) & (u1 <= 1))
    # Averaging over the uniform part of U₂ damps the cosine by sin(0.3) / 0.3.
    curves = 10 * np.sin(0.3) * np.cos(0.6 * (u1 + mean_u2) + 0.4 + 1.5 * at[:, None])
    truth: Array = np.average(curves, axis=1, weights=density)
    return truth


def setting(number: int, rows: int = 1000, seed: int = 0) -> Study:
    """The paper's settings 1 to 6. W is the better proxy in the odd ones, and Z in the even."""
    if number not in _BETA_SHAPES:
        raise DataError(f"There are settings 1 to 6, and no setting {number!r}.")
    random = np.random.default_rng(seed)
    u = random.beta(*_BETA_SHAPES[number], rows)
    good = [squash(u), u, -(u**2)][(number - 1) // 2] + random.random(rows)
    blend = (1 - u) * random.normal(-1, 0.1, rows) + u * random.normal(1, 0.1, rows)
    blur = random.uniform(0, 100, rows)
    poor = squash(blend + blur) if number == 6 else (blend if number < 3 else squash(blend)) + blur
    w, z = (good, poor) if number % 2 else (poor, good)
    a = (0.1 * u + 0.1 * z if number < 5 else 0.25 * np.sqrt(u) - 0.2 * z) + random.random(rows)

    def outcome(a: Array, u: Array, w: Array) -> Array:
        if number < 5:
            return 2 * u - 1 + np.cos(1.5 * a)
        slope, frequency = (0.1, 0.5) if number == 5 else (2, 10)
        return 3 * w - slope * a - np.cos(frequency * a + 5 * u)

    at = np.linspace(a.min(), a.max(), 100)
    every_u = stats.beta(*_BETA_SHAPES[number]).ppf(QUANTILES)
    # In setting 6, the mean of squash(blend + blur) over the blur; the blend's noise hardly counts.
    mean_w = 0.5 - every_u**2 if number == 5 else 0.9 - 0.008 * np.log1p(np.exp(1 - 2 * every_u))
    truth = outcome(at[:, None], every_u, mean_w).mean(axis=1)
    parts = {"a": a, "y": outcome(a, u, w), "z": z, "w": w, "u": u}
    return assemble(f"setting {number}", parts, at=at, truth=truth)


def demand(rows: int = 1000, seed: int = 0) -> Study:
    """Ticket prices and sales, with poor overlap (Xu, Kanagawa and Gretton 2021)."""
    random = np.random.default_rng(seed)
    noise = partial(random.standard_normal, rows)
    u = random.uniform(0, 10, rows)
    z = [2 * np.sin(np.pi * u / 5) + noise(), 2 * np.cos(np.pi * u / 5) + noise()]
    w = 7 * _season(u) + 45 + noise()
    a = 35 + (z[0] + 3) * _season(u) + z[1] + noise()
    parts = {"a": a, "y": _sales(a, u, w) + noise(), "z": z, "w": w, "u": u}
    return assemble("demand", parts, at=np.linspace(10, 30, 10), truth=np.array(_demand_truth()))


def _season(u: Array) -> Array:
    return 2 * ((u - 5) ** 4 / 600 + np.exp(-4 * (u - 5) ** 2) + u / 10 - 2)


def _sales(a: Array | float, u: Array, w: Array) -> Array:
    return a * np.minimum(np.exp((w - a) / 10), 5) - 5 * _season(u)


@cache
def _demand_truth() -> tuple[float, ...]:
    u = 10 * QUANTILES[:, None]
    w = 7 * _season(u) + 45 + stats.norm.ppf((np.arange(200) + 0.5) / 200)
    return tuple(_sales(a, u, w).mean() for a in np.linspace(10, 30, 10))


def linear_gaussian(rows: int = 2000, seed: int = 0) -> Study:
    """Strong linear confounding of a sine curve."""
    u, *noise = np.random.default_rng(seed).standard_normal((5, rows))
    a = 0.8 * u + noise[0]
    y = np.sin(a) + 2 * u + 0.5 * noise[1]
    parts = {"a": a, "y": y, "z": u + 0.7 * noise[2], "w": u + 0.7 * noise[3], "u": u}
    at = np.linspace(-1.5, 1.5, 30)
    conditional = partial(_linear_gaussian_truth, at)
    return assemble(
        "linear-Gaussian", parts, at=at, truth=np.sin(at), conditional_truth=conditional
    )


def _linear_gaussian_truth(at: Array, given: float) -> Array:
    return np.sin(at) + 2 * 0.8 / 1.64 * given
