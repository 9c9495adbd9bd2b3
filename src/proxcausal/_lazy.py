"""Passes that wait until their result is wanted."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Lazy(Generic[T]):
    """Call it for the value. The work runs once, and then lets go of the data."""

    def __init__(self, work: Callable[[], T], *, portable: bool = True) -> None:
        self._work = work
        self._portable = portable

    @staticmethod
    def known(value: T) -> "Lazy[T]":
        return Lazy(_Known(value))

    def __call__(self) -> T:
        value = self._work()
        self._work = _Known(value)
        return value

    def settle(self) -> None:
        """Do the work now if it needs a file or a cluster, which may be out of reach later."""
        if not self._portable:
            self()

    def __getstate__(self) -> dict[str, Any]:
        self.settle()
        return self.__dict__


class LazyMapping(Mapping[str, T]):
    """Some entries at hand, and a function for all of them that runs only if those fall short."""

    def __init__(self, known: dict[str, T], whole: Callable[[], dict[str, T]]) -> None:
        self._known, self._whole = known, Lazy(whole)

    def __getitem__(self, key: str) -> T:
        return self._known[key] if key in self._known else self._whole()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._whole())

    def __len__(self) -> int:
        return len(self._whole())


class _Known(Generic[T]):
    def __init__(self, value: T) -> None:
        self._value = value

    def __call__(self) -> T:
        return self._value
