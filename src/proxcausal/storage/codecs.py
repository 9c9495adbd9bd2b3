"""The kinds of value in a saved fit: how each is written as JSON, and checked when read.

Reading raises ValueError, TypeError or LookupError if a node is not what the schema says.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from proxcausal._types import Array, Indices, Matrix

# The arrays of one file, by the name of the member that holds each.
Arrays = dict[str, NDArray[Any]]
_MOST_SPARSE = 2**20  # rows


class Codec(Protocol):
    def write(self, value: Any, arrays: Arrays) -> Any: ...

    def read(self, node: Any, arrays: Arrays) -> Any: ...


def _expect(node: Any, *types: type) -> Any:
    if type(node) not in types:
        raise TypeError(f"{type(node).__name__} in place of {types[0].__name__}")
    return node


class Plain:
    """A JSON value of one of these types."""

    def __init__(self, *types: type) -> None:
        self._types = types

    def write(self, value: Any, arrays: Arrays) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    def read(self, node: Any, arrays: Arrays) -> Any:
        return _expect(node, *self._types)


class Word(Plain):
    """One of a few strings."""

    def __init__(self, *words: str) -> None:
        self._words = words

    def read(self, node: Any, arrays: Arrays) -> Any:
        if node not in self._words:
            raise ValueError(f"an unknown word, {node!r}")
        return node


@dataclass(frozen=True)
class Numbers:
    """An array, written as its member's name. One that is used twice is stored once."""

    dimensions: int
    kind: str = "f"

    def write(self, value: Any, arrays: Arrays) -> str:
        name = next((k for k, held in arrays.items() if held is value), f"{len(arrays)}.npy")
        arrays[name] = value
        return name

    def read(self, node: Any, arrays: Arrays) -> Any:
        array = arrays[_expect(node, str)]
        if (array.ndim, array.dtype.kind) != (self.dimensions, self.kind):
            raise ValueError(f"{node} is the wrong kind of array")
        return array


@dataclass(frozen=True)
class ListOf:
    item: Codec

    def write(self, value: Iterable[Any], arrays: Arrays) -> list[Any]:
        return [self.item.write(each, arrays) for each in value]

    def read(self, node: Any, arrays: Arrays) -> tuple[Any, ...]:
        return tuple(self.item.read(each, arrays) for each in _expect(node, list))


@dataclass(frozen=True)
class MapOf:
    item: Codec

    def write(self, value: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
        return {key: self.item.write(each, arrays) for key, each in value.items()}

    def read(self, node: Any, arrays: Arrays) -> dict[str, Any]:
        return {key: self.item.read(each, arrays) for key, each in _expect(node, dict).items()}


@dataclass(frozen=True)
class Maybe:
    """A value, or null, which reads as ``absent()``. So does a key that a record lacks."""

    item: Codec
    absent: Callable[[], Any] = lambda: None

    def write(self, value: Any, arrays: Arrays) -> Any:
        return None if value is None else self.item.write(value, arrays)

    def read(self, node: Any, arrays: Arrays) -> Any:
        return self.absent() if node is None else self.item.read(node, arrays)


@dataclass(frozen=True)
class Via:
    """A value that the program holds in another form than the file does."""

    item: Codec
    to_saved: Callable[[Any], Any]
    from_saved: Callable[[Any], Any]

    def write(self, value: Any, arrays: Arrays) -> Any:
        return self.item.write(self.to_saved(value), arrays)

    def read(self, node: Any, arrays: Arrays) -> Any:
        return self.from_saved(self.item.read(node, arrays))


class Record:
    """A JSON object with the keys given, which are the format.

    Each key's value is a codec, or (attribute, codec) where the class has another name for it.
    """

    def __init__(
        self, name: str, built: Callable[..., Any], /, **keys: Codec | tuple[str, Codec]
    ) -> None:
        self.name, self.built = name, built
        self.keys = {k: each if isinstance(each, tuple) else (k, each) for k, each in keys.items()}

    def write(self, value: Any, arrays: Arrays) -> dict[str, Any]:
        return {
            key: codec.write(getattr(value, attribute), arrays)
            for key, (attribute, codec) in self.keys.items()
        }

    def read(self, node: Any, arrays: Arrays) -> Any:
        _expect(node, dict)
        values = {
            attribute: codec.read(node.get(key), arrays)
            for key, (attribute, codec) in self.keys.items()
        }
        return self.built(**values)


@dataclass(frozen=True)
class DenseOrSparse:
    """A matrix, written whole or as the record of its entries."""

    whole: Codec
    entries: Codec

    def write(self, value: Any, arrays: Arrays) -> Any:
        if isinstance(value, np.ndarray):
            return self.whole.write(value, arrays)
        found = value.tocoo()
        listed = {"shape": value.shape, "values": found.data, "rows": found.row}
        return self.entries.write(SimpleNamespace(**listed, columns=found.col), arrays)

    def read(self, node: Any, arrays: Arrays) -> Any:
        return (self.entries if isinstance(node, dict) else self.whole).read(node, arrays)


def from_entries(shape: tuple[int, int], values: Array, rows: Indices, columns: Indices) -> Matrix:
    if max(shape) > _MOST_SPARSE:
        raise ValueError("a sparse matrix is far too large")
    return sparse.csr_array((values, (rows, columns)), shape)


class OneOf:
    """One of several records, with its name under the key "kind"."""

    def __init__(self, *records: Record) -> None:
        self._by_name = {record.name: record for record in records}
        self._by_class = {record.built: record for record in records}

    def write(self, value: Any, arrays: Arrays) -> dict[str, Any]:
        record = self._by_class[type(value)]
        return {"kind": record.name} | record.write(value, arrays)

    def read(self, node: Any, arrays: Arrays) -> Any:
        return self._by_name[_expect(node, dict)["kind"]].read(node, arrays)
