"""Steps that share their passes over the rows.

A step is a generator. Where it needs a sum over all rows it writes

    sums = yield from data.sums(summand, label)

and waits. `together` advances several steps side by side, so that one pass serves them all, and
`Dataset.run` makes the passes.
"""

from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, TypeVar, overload

from proxcausal.passes.rows import Rows

T = TypeVar("T")
A = TypeVar("A")
B = TypeVar("B")
C = TypeVar("C")
D = TypeVar("D")


class Wanted(NamedTuple):
    summand: Callable[[Rows], Any]
    label: str
    block_rows: int


Steps: TypeAlias = Generator[list[Wanted], Sequence[Any], T]


def done(value: T) -> Steps[T]:
    """A step that needs no pass."""
    yield from ()
    return value


def each_of(steps: Sequence[Steps[T]]) -> Steps[list[T]]:
    """Every step's result, in as many passes as the longest takes."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(steps)))
    while True:
        waiting = {}
        for number, reply in replies.items():
            try:
                waiting[number] = steps[number].send(reply)
            except StopIteration as finished:
                results[number] = finished.value
        if not waiting:
            return [results[number] for number in range(len(steps))]
        sums = iter((yield [wanted for asked in waiting.values() for wanted in asked]))
        replies = {number: [next(sums) for _ in asked] for number, asked in waiting.items()}


@overload
def together(a: Steps[A], b: Steps[B], /) -> Steps[tuple[A, B]]: ...
@overload
def together(a: Steps[A], b: Steps[B], c: Steps[C], /) -> Steps[tuple[A, B, C]]: ...
@overload
def together(a: Steps[A], b: Steps[B], c: Steps[C], d: Steps[D], /) -> Steps[tuple[A, B, C, D]]: ...
def together(*steps: Steps[Any]) -> Steps[tuple[Any, ...]]:
    """`each_of`, for results of different types."""
    return tuple((yield from each_of(steps)))


def within(context: Callable[[], AbstractContextManager[Any]], steps: Steps[T]) -> Steps[T]:
    """A ``with`` block around a step's own work, which the steps beside it stay out of."""
    reply: Any = None
    while True:
        try:
            with context():
                wanted = steps.send(reply)
        except StopIteration as finished:
            result: T = finished.value
            return result
        reply = yield wanted
