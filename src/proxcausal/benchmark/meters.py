"""Measuring time, memory and arithmetic, and the units that time is stated in."""

import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

import numpy as np
import psutil

from proxcausal.features.kernels import Factor
from proxcausal.passes.matrices import cross_sum, gram_sum, times

PRODUCT_FLOPS = 2 * 4000**3

# The floating-point operations in each function that makes a large product, from its arguments.
_FLOPS: dict[Any, Callable[[dict[str, Any]], float]] = {
    times.__code__: lambda a: 2 * len(a["values"]) * a["matrix"].size,
    gram_sum.__code__: lambda a: a["features"].size * a["features"].shape[1],
    cross_sum.__code__: lambda a: 2 * a["left"].size * a["right"].size / max(len(a["right"]), 1),
    Factor.between.__code__: lambda a: 2 * a["left"].size * len(a["right"]),
}


def measure(work: Callable[[], Any]) -> tuple[float, float]:
    """Seconds taken, and the process's peak resident megabytes meanwhile."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        work()
    finally:
        seconds = time.perf_counter() - start
        done.set()
        watcher.join()
    return seconds, max(sizes) / 1e6


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    return min(measure(work)[0] for _ in range(repeats))


def eigh_seconds(size: int = 2000) -> float:
    square = np.random.default_rng(0).standard_normal((size, size))
    return best_time(partial(np.linalg.eigh, square + square.T))


def product_seconds(size: int = 4000) -> float:
    """For two matrices of 4,000 × 4,000, scaled up from ``size``."""
    squares = np.random.default_rng(0).standard_normal((2, size, size))
    return best_time(partial(np.matmul, *squares)) * (4000 / size) ** 3


def count_flops(work: Callable[[], Any]) -> float:
    """Those of the large products in ``work``, on any thread. Counting slows it."""
    counts: list[float] = []

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_code in _FLOPS:
            counts.append(_FLOPS[frame.f_code](frame.f_locals))

    threading.setprofile(note)
    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    return float(sum(counts))
