"""The error and the warnings that users can catch by name."""

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_OURS = ("proxcausal", "contextlib")  # The second stands between a decorated call and its caller.


class DataError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class ProxcausalWarning(UserWarning):
    """Base class of every warning from this package."""


class DataWarning(ProxcausalWarning):
    """The input was used, but something in it deserves a look."""


class DroppedRowsWarning(DataWarning):
    """Rows with missing values were left out, as ``missing="drop"`` asked."""


class ExtrapolationWarning(ProxcausalWarning):
    """A dose lies outside the range of the data."""


class WeakProxyWarning(ProxcausalWarning):
    """The proxies say too little about each other to remove confounding."""


class OverlapWarning(ProxcausalWarning):
    """Some doses were received by only a narrow slice of the population."""


_said: ContextVar[set[object] | None] = ContextVar("said", default=None)


@contextmanager
def each_warning_once(copies: bool) -> Iterator[None]:
    """For fits to copies of one table. Warnings that differ only in their figures are the same."""
    token = _said.set(set() if copies else None)
    try:
        yield
    finally:
        _said.reset(token)


def warn(message: str, category: type[ProxcausalWarning]) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    if (said := _said.get()) is not None:
        if (gist := re.sub(r"(?<![\w'])\d[\d.,]*", "", message)) in said:
            return
        said.add(gist)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items and count the rest."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(word: str, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or lists them if none is near."""
    names = [str(choice) for choice in choices]
    nearest = get_close_matches(word, names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {listing(names, 12)}."
