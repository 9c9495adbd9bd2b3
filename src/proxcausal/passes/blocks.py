"""Sums over blocks of rows."""

from collections.abc import Callable, Iterable
from contextlib import closing
from functools import cache, reduce
from typing import Any

import numpy as np

from proxcausal.passes.rows import Rows
from proxcausal.passes.threads import in_threads, withheld_cores

BLOCK_ROWS = 2048  # With a few hundred features each, they stay in the cache.


def sum_blocks(summand: Callable[[Rows], Any], rows: Rows, size: int, *, threads: bool) -> Any:
    """The total of ``summand`` over blocks of ``size`` rows."""
    _keep_memory()
    starts = range(0, len(rows), size)
    # After a product, idle BLAS threads spin for a moment, which costs a few blocks their gain.
    if not threads or len(starts) < (2 if withheld_cores.get() else 4):
        return add_up(map(summand, rows.blocks(size)))
    with closing(in_threads(lambda at: summand(rows[at : at + size]), starts)) as sums:
        return add_up(sums)


def add_up(parts: Iterable[Any]) -> Any:
    """Add in order, so that threads do not change the rounding."""
    return reduce(_add, parts, None)


def _add(left: Any, right: Any) -> Any:
    """Records of sums add field by field. None is an empty part, or a sum that is not wanted."""
    if left is None or right is None:
        return right if left is None else left
    if not isinstance(left, tuple):
        return left + right
    build = getattr(left, "_make", tuple)
    return build(map(_add, left, right))


def scaled(sums: Any, factor: float) -> Any:
    """A record of plain sums, each times ``factor``."""
    if not isinstance(sums, tuple):
        return None if sums is None else sums * factor
    return getattr(sums, "_make", tuple)(scaled(each, factor) for each in sums)


@cache
def _keep_memory() -> None:
    """Stop glibc from returning each block's arrays to the system, only to fault them in again.

    Freeing one large array raises its threshold for that: see M_MMAP_THRESHOLD in mallopt(3).
    """
    np.empty(30 * 2**20, np.uint8)
