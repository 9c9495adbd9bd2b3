"""From a number that was stored with few bits back to the decimal that was typed."""

from collections.abc import Callable

import numpy as np

from proxcausal._types import Array, Mask

_CELLS_AT_ONCE = 2**15  # They stay in the cache.


def as_typed(values: Array) -> Array:
    """Each single-precision fraction as its shortest decimal, so that 0.10000000149… is 0.1.

    It goes by the value and not by its type, which files and libraries widen without a word. A
    double hardly ever fits in 24 bits, unless it is itself a short decimal, and that is kept.
    """
    typed, flat = values, values.ravel("A")
    for start in range(0, len(flat), _CELLS_AT_ONCE):
        piece = flat[start : start + _CELLS_AT_ONCE]
        with np.errstate(over="ignore"):
            places = np.flatnonzero((piece.astype(np.float32) == piece) & (piece != np.rint(piece)))
        if len(places):
            typed = values.copy("A") if typed is values else typed
            typed.ravel("A")[start + places] = _of_single(piece[places])
    return typed


def shortest_within(values: Array, tolerance: float) -> Array:
    """Each fraction as the shortest decimal that lies within this share of it."""
    values, places = (
        values.copy(),
        np.flatnonzero(np.isfinite(values) & (values != np.rint(values))),
    )
    exact, most = values[places], int(-np.log10(tolerance))
    near = tolerance * np.abs(exact)
    values[places] = _shortest(exact, range(most, 2, -1), lambda each: np.abs(each - exact) <= near)
    return values


def _of_single(exact: Array) -> Array:
    found = _shortest(exact, range(9, 5, -1), lambda each: each.astype(np.float32) == exact)
    return np.where(_shortest(exact, range(10, 11), np.isfinite) == exact, exact, found)


def _shortest(values: Array, digits: range, fits: Callable[[Array], Mask]) -> Array:
    """Each value to the last of so many significant digits at which it ``fits``."""
    first = 10.0 ** -np.floor(np.log10(np.abs(values)) + 1 - digits[-1])
    found = values
    for count in digits:
        scale = first * 10.0 ** (count - digits[-1])
        rounded = np.rint(values * scale) / scale
        found = np.where(fits(rounded), rounded, found)
    return found
