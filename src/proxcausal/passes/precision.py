"""Single precision, which halves the time of a product on a large table.

Precision travels with the points. Features of `rounded` points come out in single precision, and
every product follows its operands, so code that is handed such points need not know. Totals over
rows are always double.
"""

from typing import Any

import numpy as np

from proxcausal._types import Array, Points
from proxcausal.passes.sharing import SharedPoints, once

SINGLE: Any = np.dtype(np.float32)

_MOST_ERROR = 3e-4  # in a feature: a tenth of the least that is kept
_COARSE_ABOVE_ROWS = 400
_SHORT_BITS = 37  # of a double's 53, so that its last two bytes are zero


class _Rounded(SharedPoints):
    """Their values are exact; it is what is worked out from them that is rounded."""


def rounded(points: Points) -> Points:
    return points if isinstance(points, _Rounded) else once(points, _Rounded, _Rounded)


def unchanged(points: Points) -> Points:
    return points


def like(points: Points, values: Array) -> Array:
    """The values, in the precision of these points' features."""
    return values.astype(SINGLE if isinstance(points, _Rounded) else np.float64, copy=False)


def role_values(points: Points, role: str) -> Array:
    if not isinstance(points, _Rounded):
        return points[role]
    return once(points, points[role], lambda rows: rows[role].astype(SINGLE, order="F"))


def magnified(points: Points, gain: float) -> Points:
    """The points for a calculation that multiplies any rounding by ``gain``."""
    spoilt = isinstance(points, _Rounded) and gain * np.finfo(SINGLE).eps >= _MOST_ERROR
    return dict(points) if spoilt else points


def least_exponent(points: Points) -> float:
    """A floor that avoids subnormal numbers, which slow every later product."""
    return -20.0 if isinstance(points, _Rounded) else -100.0


def steadied(gram: Array, summed: Array) -> Array:
    """With a ridge that outweighs the rounding in the gram that was ``summed`` to make it.

    A gram of exact products has no negative eigenvalue, so the least one shows that rounding.
    """
    scale = np.sqrt(np.diag(summed)) + 1e-100
    rounding = max(-np.linalg.eigvalsh(gram / scale / scale[:, None])[0], 0.0)
    ridged: Array = gram + np.diag(2 * rounding * scale**2)
    return ridged


def for_ranking(rows: int, values: Array) -> Array:
    """On many rows, single precision ranks a set of losses as well, in half the time."""
    return values.astype(SINGLE) if rows > _COARSE_ABOVE_ROWS else values


def alike(points: Points, others: Points) -> Points:
    """Other points, whose features take the precision of these."""
    return _Rounded(others) if isinstance(points, _Rounded) else others


def shortened(values: Array) -> Array:
    """To ten digits, which is more than a standard error needs, and compresses by a fifth."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(np.ldexp(fractions, _SHORT_BITS)), exponents - _SHORT_BITS))
