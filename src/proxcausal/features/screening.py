"""Finding the few products of two covariates that matter, among the many that might.

A kernel on dozens of covariates spreads its prior too thinly to find them. As in double selection
(Belloni, Chernozhukov and Hansen 2014), a product is kept if it predicts the treatment or the
outcome, since leaving out one that predicts both would confound them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from proxcausal._types import Array, Indices
from proxcausal.features.algebra import Clipped, Columns, FeatureMap, Products, Standardised
from proxcausal.features.ridge import RegressionSums
from proxcausal.passes.matrices import with_constant
from proxcausal.passes.rows import Rows

_MOST_COLUMNS, _MOST_PRODUCTS = 200, 12
_FALSE_ALARMS = 0.05  # the expected number of products kept by chance, for each target
_CLIP = 4.0  # in standard deviations, so that a wild value is not squared


class ScreenedProducts(NamedTuple):
    pairs: Indices  # of encoded covariates, squares included; (products, 2)
    features: FeatureMap  # xⱼxₖ for each, standardised


def screen_products(pilot: Rows, doses: Array, others: Array) -> ScreenedProducts:
    """Forward selection on the pilot, by robust score tests.

    ``doses`` and ``others`` are a few features of A, and of the proxies, one row a pilot row.
    """
    x, pairs = pilot.points["x"], np.empty((0, 2), dtype=np.intp)
    if 2 < x.shape[1] <= min(_MOST_COLUMNS, len(pilot) // 4):
        limit = -special.ndtri(_FALSE_ALARMS / (x.shape[1] * (x.shape[1] + 1)))
        problems = [(x, dose) for dose in doses.T] + [(np.hstack([x, doses, others]), pilot.y)]
        for controls, target in problems:
            while len(pairs) < _MOST_PRODUCTS:
                t = _scores(np.hstack([controls, _multiply(x, pairs)]), target, pilot)
                t[tuple(pairs.T)] = 0.0
                if t.max() < limit:
                    break
                pairs = np.vstack([pairs, np.unravel_index(t.argmax(), t.shape)])
    values = _multiply(x, pairs)
    used, places = np.unique(pairs, return_inverse=True)
    held = Clipped.within(Columns("x", x.shape[1])[used], _CLIP)
    products = Products(held, held, tuple((k[:1], k[1:]) for k in places.reshape(-1, 2)))
    scale = np.maximum(values.std(axis=0), 1e-6)
    return ScreenedProducts(pairs, Standardised(products, values.mean(axis=0), scale))


def _scores(controls: Array, target: Array, pilot: Rows) -> Array:
    """|Σ w r xⱼxₖ| / √(Σ (w r xⱼxₖ)²) for j ≥ k, with r the target's residual on the controls."""
    controls, x = with_constant(controls), np.clip(pilot.points["x"], -_CLIP, _CLIP)
    slopes = RegressionSums.of(controls, target, pilot.weight).ridge(1e-8)
    r = (pilot.weight * (target - controls @ slopes))[:, None]
    variance = np.square(x * r).T @ np.square(x)
    scores: Array = np.tril(np.abs((x * r).T @ x) / np.sqrt(variance + 1e-12))
    return scores


def _multiply(x: Array, pairs: Indices) -> Array:
    products: Array = np.clip(x[:, pairs], -_CLIP, _CLIP).prod(axis=2)
    return products
