"""Features that several steps need of the same rows, worked out once."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from proxcausal._types import Array, Points

T = TypeVar("T")


class SharedPoints(dict[str, Array]):
    """Points that remember what was worked out from them. A copy or a pickle starts afresh."""

    def __init__(self, points: Points) -> None:
        super().__init__(points)
        self.known: dict[Hashable, tuple[object, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedPoints, (dict(self),)


def once(points: Points, owner: object, work: Callable[[Points], T], kind: Hashable = None) -> T:
    """``work(points)``, remembered under its owner and kind. Callers must not change the result."""
    if not isinstance(points, SharedPoints):
        return work(points)
    if (entry := points.known.get((id(owner), kind))) is None:
        # Holding the owner keeps its id from being used again.
        entry = points.known[id(owner), kind] = owner, work(points)
    value: T = entry[1]
    return value


def forget(points: Points) -> None:
    if isinstance(points, SharedPoints):
        points.known.clear()
