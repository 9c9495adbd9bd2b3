"""How much of W's dependence on A the treatment bridge's weights remove."""

from functools import partial

import numpy as np

from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.data.rows import Rows
from proxcausal.kernels.features import Features
from proxcausal.methods.bridge_curve import BridgeCurve
from proxcausal.regression.dictionary import Dictionary, summary_blocks
from proxcausal.regression.ridge import cross_sum, row_dots, with_constant


def dependence_removed(data: Dataset, bridge: BridgeCurve) -> float | None:
    """1 − (weighted ÷ plain) norm of the covariance between features of (W, X) and of A.

    None if chance alone explains the plain covariance, so that there is nothing to remove.
    """
    blocks = [*summary_blocks(data, "w", 6, 6), *summary_blocks(data, "x", 6, 6)]
    units, doses = Dictionary.of(data, blocks), Dictionary.of(data, summary_blocks(data, "a", 6, 4))
    weigh = bridge.proxy.then(bridge.coefficients(None))
    summand = partial(_sums, units, doses, weigh, bridge.dose)
    plain, weighted, squares = data.total(summand, "Balance")
    before, after = (np.square(_covariance(sums)).sum() for sums in (plain, weighted))
    if before <= 4 * squares / data.rows**2:
        return None
    return float(1 - np.sqrt(after / before))


def _sums(
    units: Dictionary, doses: Dictionary, weigh: Features, dose: Features, rows: Rows
) -> tuple[Array, Array, Array]:
    left, right = units(rows.points), doses(rows.points)
    squares = rows.weight**2 @ (row_dots(left, left) * row_dots(right, right))
    left, right = with_constant(left), with_constant(right)
    weight = rows.weight * row_dots(weigh(rows.points), dose(rows.points))
    return cross_sum(left, right, rows.weight), cross_sum(left, right, weight), squares


def _covariance(sums: Array) -> Array:
    means = sums / float(sums[0, 0])
    return means[1:, 1:] - means[1:, :1] * means[:1, 1:]
