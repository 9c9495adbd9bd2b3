"""Simulated designs of this project's own."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

from proxcausal._errors import DataError, suggestion
from proxcausal._types import Array
from proxcausal.datasets.published import QUANTILES
from proxcausal.datasets.study import Study, assemble

_NORMAL = stats.norm.ppf(QUANTILES)


def with_covariates(rows: int = 2000, seed: int = 0) -> Study:
    """Two covariates that confound strongly, and that neither proxy sees."""
    u, x1, x2, *noise = np.random.default_rng(seed).standard_normal((7, rows))
    a = 0.5 * u + 0.6 * x1 - 0.3 * x2 + noise[0]
    y = np.sin(a) + u + 1.5 * x1 + np.tanh(-x2) + 0.5 * noise[1]
    z, w = u + 0.6 * noise[2], u + 0.6 * noise[3]
    at = np.linspace(-1.5, 1.5, 30)
    parts = {"a": a, "y": y, "z": z, "w": w, "x": [x1, x2], "u": u}
    return assemble("covariates", parts, at=at, truth=np.sin(at))


def binary_treatment(rows: int = 2000, seed: int = 0) -> Study:
    """A 0/1 treatment whose effect is 1 on average and grows with the confounder."""
    random = np.random.default_rng(seed)
    u, *noise = random.standard_normal((4, rows))
    a = (random.random(rows) < special.expit(u)).astype(float)
    y = a * (1 + 0.5 * u) + 1.5 * u + noise[0]
    parts = {"a": a, "y": y, "z": u + 0.7 * noise[1], "w": u + 0.7 * noise[2], "u": u}
    at = np.array([0.0, 1.0])
    conditional = partial(_binary_truth, at)
    return assemble(
        "binary treatment", parts, at=at, truth=at.copy(), conditional_truth=conditional
    )


def _binary_truth(at: Array, given: float) -> Array:
    mean_u = np.average(_NORMAL, weights=special.expit((2 * given - 1) * _NORMAL))
    return at + (1.5 + 0.5 * at) * float(mean_u)


def stress_test(name: str, rows: int = 2000, seed: int = 0) -> Study:
    """A design that is hard in one way.

    ``name`` is "skewed doses", "heavy tails", "binary outcome", "varying effect" or
    "irrelevant proxies".
    """
    if name not in STRESS_TESTS:
        raise DataError(f"There is no stress test {name!r}. {suggestion(name, STRESS_TESTS)}")
    random = np.random.default_rng(seed)
    heavy = name == "heavy tails"

    def noise() -> Array:
        return random.standard_t(3, rows) if heavy else random.standard_normal(rows)

    u = random.standard_normal(rows)
    z, w = [np.tanh(u / 2) + 0.3 * noise()], [np.exp(u / 3) + 0.2 * noise()]
    if name == "irrelevant proxies":
        z, w = z + [noise() for _ in range(5)], w + [noise() for _ in range(5)]
    a = 0.6 * u + 0.4 * z[0] + 0.9 * noise()
    at = np.linspace(-1.5, 1.5, 30)
    if name == "skewed doses":
        a, at = np.exp(0.7 * a), np.exp(0.7 * at)
    mean = STRESS_TESTS[name]
    if name == "binary outcome":
        y = (random.random(rows) < mean(a, u)).astype(float)
    else:
        y = mean(a, u) + 0.7 * noise()
    parts = {"a": a, "y": y, "z": z, "w": w, "u": u}
    return assemble(name, parts, at=at, truth=mean(at[:, None], _NORMAL).mean(axis=1))


STRESS_TESTS: dict[str, Callable[[Array, Array], Array]] = {
    "skewed doses": lambda a, u: 3 * a / (1 + a) - 1.2 * u,
    "heavy tails": lambda a, u: 2 * np.tanh(a) + 1.5 * u,
    "binary outcome": lambda a, u: special.expit(0.5 - 0.8 * a + 1.5 * u),
    "varying effect": lambda a, u: np.exp(-(a**2)) + a * (0.5 + u) + 0.5 * u**2,
    "irrelevant proxies": lambda a, u: np.abs(a) + 1.5 * u,
}
