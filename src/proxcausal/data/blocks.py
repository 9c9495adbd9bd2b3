"""Spreading work over the cores, above all sums over blocks of rows."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, reduce
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from proxcausal.data.rows import Rows

T = TypeVar("T")
R = TypeVar("R")

BLOCK_ROWS = 2048  # With a few hundred features each, they stay in the cache.

_withheld = ContextVar("cores withheld from BLAS", default=0)


def sum_blocks(summand: Callable[[Rows], Any], rows: Rows, size: int, *, threads: bool) -> Any:
    """The total of ``summand`` over blocks of ``size`` rows."""
    _keep_memory()
    starts = range(0, len(rows), size)
    # After a product, idle BLAS threads spin for a moment, which costs a few blocks their gain.
    if not threads or len(starts) < (2 if _withheld.get() else 4):
        return add_up(map(summand, rows.blocks(size)))
    with closing(in_threads(lambda at: summand(rows[at : at + size]), starts)) as sums:
        return add_up(sums)


def in_threads(function: Callable[[T], R], items: Sequence[T]) -> Generator[R, None, None]:
    """Map in order, sharing the cores out between the items.

    That beats giving each item all of BLAS's threads, which leave exponentials and
    eigendecompositions to one core.
    """
    cores = blas_threads()
    workers = min(cores, len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers)
    with blas().limit(limits=cores // workers):
        try:
            # Only a few results wait in memory at once.
            waiting = deque(pool.submit(function, item) for item in items[: 4 * workers])
            for item in items[4 * workers :]:
                waiting.append(pool.submit(function, item))
                yield waiting.popleft().result()
            yield from (future.result() for future in waiting)
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """`in_threads` keeps its cores, and need not share them with BLAS's spinning idle threads."""
    cores = blas_threads()
    # Taken over from another thread's fit, a limit of one would be "restored" for good.
    if cores == 1 or _withheld.get():
        yield
        return
    token = _withheld.set(cores)
    try:
        with blas().limit(limits=1):
            yield
    finally:
        _withheld.reset(token)


def blas_on_all_threads() -> AbstractContextManager[Any]:
    """Within `blas_on_one_thread`, for a product that is large enough to need them."""
    return blas().limit(limits=cores) if (cores := _withheld.get()) else nullcontext()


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


@cache
def blas() -> Any:
    """The loaded BLAS libraries, whose threads can be counted and limited."""
    return ThreadpoolController().select(user_api="blas")


def blas_threads() -> int:
    """How many cores the numerics may use, respecting any limit set from outside."""
    allowed = (library["num_threads"] for library in blas().info())
    return _withheld.get() or int(min([_cores(), *allowed]))


_cores = cache(joblib.cpu_count)
