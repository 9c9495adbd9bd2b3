"""Progress on standard error, shown only once a task has proved slow."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

T = TypeVar("T")

_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BETWEEN_LINES = 5.0
_showing = threading.Lock()


@contextmanager
def silenced() -> Iterator[None]:
    """Show no progress inside this block."""
    taken = _showing.acquire(blocking=False)
    try:
        yield
    finally:
        if taken:
            _showing.release()


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Yield ``items`` under a bar on a terminal, and with an occasional line in a log.

    Only the outermost task is shown.
    """
    if not _showing.acquire(blocking=False):
        yield from items
        return
    try:
        console = Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            yield from _with_bar(items, label, total, console)
        else:
            yield from _with_lines(items, label, total)
    finally:
        _showing.release()


def _with_bar(items: Iterable[T], label: str, total: int, console: Console) -> Iterator[T]:
    bar = Progress(console=console, transient=True, redirect_stdout=False)
    task, start = bar.add_task(label, total=total), time.monotonic()
    try:
        for item in items:
            yield item
            bar.advance(task)
            if time.monotonic() - start > _SECONDS_BEFORE_BAR:
                bar.start()
    finally:
        if bar.live.is_started:
            bar.stop()


def _with_lines(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            print(f"{label}: {done:,} of {total:,}", file=sys.stderr)
            last = time.monotonic()
