"""Summing a function over blocks of rows, on every core."""

import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

from proxcausal.data.rows import Rows

BLOCK_ROWS = 2048


def sum_blocks(summand: Callable[[Rows], Any], rows: Rows, *, threads: bool) -> Any:
    """The total of ``summand`` over blocks small enough to stay in the cache."""
    blocks = list(rows.blocks(BLOCK_ROWS))
    workers = blas_threads() if threads and len(blocks) >= 4 else 1
    if workers == 1:
        return add_up(map(summand, blocks))
    # One block a core also spreads the kernel's exponentials, which BLAS threads cannot.
    pool = ThreadPoolExecutor(workers)
    with blas().limit(limits=1):
        try:
            return add_up(_in_waves(pool, summand, blocks, 4 * workers))
        finally:
            pool.shutdown(cancel_futures=True)


def _in_waves(
    pool: ThreadPoolExecutor, summand: Callable[[Rows], Any], blocks: list[Rows], wave: int
) -> Iterator[Any]:
    waiting = [pool.submit(summand, block) for block in blocks[:wave]]
    for block in blocks[wave:]:
        waiting.append(pool.submit(summand, block))
        yield waiting.pop(0).result()
    yield from (future.result() for future in waiting)


def add_up(parts: Iterable[Any]) -> Any:
    """Add tuples item by item, in order, so that threads do not change the rounding."""
    total = None
    for part in parts:
        if total is None:
            total = part
        elif part is not None:  # An empty part of a table has no sums.
            total = tuple(map(operator.add, total, part))
    return total


@cache
def blas() -> Any:
    """The loaded BLAS libraries, whose threads can be counted and limited."""
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """How many cores the numerics may use, respecting any limit set from outside."""
    allowed = (library["num_threads"] for library in blas().info())
    return int(min([joblib.cpu_count(), *allowed]))
