"""The kinds of value in a saved fit: how each is written as JSON, and checked when read.

Reading raises ValueError, TypeError or LookupError if a node is not what the schema says.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from operator import call
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from proxcausal._lazy import Lazy
from proxcausal._types import Array, Indices, Matrix


class Store:
    """A file's arrays by the name of their member, and the objects that it holds only once."""

    def __init__(self, arrays: dict[str, NDArray[Any]], shared: list[Any]) -> None:
        self.arrays, self.shared = arrays, shared
        self.seen: dict[Hashable, Any] = {}


_MOST_SPARSE = 2**20  # rows


class Codec(Protocol):
    def write(self, value: Any, store: Store) -> Any: ...

    def read(self, node: Any, store: Store) -> Any: ...


def _expect(node: Any, *types: type) -> Any:
    if type(node) not in types:
        raise TypeError(f"{type(node).__name__} in place of {types[0].__name__}")
    return node


class Plain:
    """A JSON value of one of these types."""

    def __init__(self, *types: type) -> None:
        self._types = types

    def write(self, value: Any, store: Store) -> Any:
        return value.item() if isinstance(value, np.generic) else value

    def read(self, node: Any, store: Store) -> Any:
        return _expect(node, *self._types)


class Word(Plain):
    """One of a few strings."""

    def __init__(self, *words: str) -> None:
        self._words = words

    def read(self, node: Any, store: Store) -> Any:
        if node not in self._words:
            raise ValueError(f"an unknown word, {node!r}")
        return node


@dataclass(frozen=True)
class Numbers:
    """An array, written as its member's name. One that is used twice is stored once."""

    dimensions: int | tuple[int, ...]
    kind: str = "f"

    def write(self, value: Any, store: Store) -> str:
        array = np.asarray(value)
        digest = hashlib.blake2b(array.tobytes("A")).digest()
        key = digest, array.shape, array.dtype.str, array.flags.f_contiguous
        name: str = store.seen.setdefault(key, f"{len(store.arrays)}.npy")
        store.arrays[name] = array
        return name

    def read(self, node: Any, store: Store) -> Any:
        array = store.arrays[_expect(node, str)]
        if array.ndim not in np.ravel(self.dimensions) or array.dtype.kind != self.kind:
            raise ValueError(f"{node} is the wrong kind of array")
        return array


@dataclass(frozen=True)
class ListOf:
    item: Codec

    def write(self, value: Iterable[Any], store: Store) -> list[Any]:
        return [self.item.write(each, store) for each in value]

    def read(self, node: Any, store: Store) -> tuple[Any, ...]:
        return tuple(self.item.read(each, store) for each in _expect(node, list))


@dataclass(frozen=True)
class MapOf:
    item: Codec

    def write(self, value: dict[str, Any], store: Store) -> dict[str, Any]:
        return {key: self.item.write(each, store) for key, each in value.items()}

    def read(self, node: Any, store: Store) -> dict[str, Any]:
        return {key: self.item.read(each, store) for key, each in _expect(node, dict).items()}


@dataclass(frozen=True)
class Maybe:
    """A value, or null, which reads as ``absent()``. So does a key that a record lacks."""

    item: Codec
    absent: Callable[[], Any] = lambda: None

    def write(self, value: Any, store: Store) -> Any:
        return None if value is None else self.item.write(value, store)

    def read(self, node: Any, store: Store) -> Any:
        return self.absent() if node is None else self.item.read(node, store)


@dataclass(frozen=True)
class Via:
    """A value that the program holds in another form than the file does."""

    item: Codec
    to_saved: Callable[[Any], Any]
    from_saved: Callable[[Any], Any]

    def write(self, value: Any, store: Store) -> Any:
        return self.item.write(self.to_saved(value), store)

    def read(self, node: Any, store: Store) -> Any:
        return self.from_saved(self.item.read(node, store))


class Record:
    """A JSON object with the keys given, which are the format.

    Each key's value is a codec, or (attribute, codec) where the class has another name for it.
    """

    def __init__(
        self, name: str, built: Callable[..., Any], /, **keys: Codec | tuple[str, Codec]
    ) -> None:
        self.name, self.built = name, built
        self.keys = {k: each if isinstance(each, tuple) else (k, each) for k, each in keys.items()}

    def write(self, value: Any, store: Store) -> dict[str, Any]:
        return {
            key: codec.write(getattr(value, attribute), store)
            for key, (attribute, codec) in self.keys.items()
        }

    def read(self, node: Any, store: Store) -> Any:
        _expect(node, dict)
        values = {
            attribute: codec.read(node.get(key), store)
            for key, (attribute, codec) in self.keys.items()
        }
        return self.built(**values)


@dataclass(frozen=True)
class DenseOrSparse:
    """A matrix, written whole or as the record of its entries."""

    whole: Codec
    entries: Codec

    def write(self, value: Any, store: Store) -> Any:
        if isinstance(value, np.ndarray):
            return self.whole.write(value, store)
        found = value.tocoo()
        listed = {"shape": value.shape, "values": found.data, "rows": found.row}
        return self.entries.write(SimpleNamespace(**listed, columns=found.col), store)

    def read(self, node: Any, store: Store) -> Any:
        return (self.entries if isinstance(node, dict) else self.whole).read(node, store)


def from_entries(shape: tuple[int, int], values: Array, rows: Indices, columns: Indices) -> Matrix:
    if max(shape) > _MOST_SPARSE:
        raise ValueError("a sparse matrix is far too large")
    return sparse.csr_array((values, (rows, columns)), shape)


class OneOf:
    """One of several records, with its name under the key "kind"."""

    def __init__(self, *records: Record) -> None:
        self._by_name: dict[str, Record] = {}
        self._by_class: dict[Any, Record] = {}
        self.add(*records)

    def add(self, *records: Record) -> None:
        """For records that may themselves hold one of these."""
        self._by_name |= {record.name: record for record in records}
        self._by_class |= {record.built: record for record in records}

    def write(self, value: Any, store: Store) -> dict[str, Any]:
        record = self._by_class[type(value)]
        return {"kind": record.name} | record.write(value, store)

    def read(self, node: Any, store: Store) -> Any:
        return self._by_name[_expect(node, dict)["kind"]].read(node, store)


@dataclass(frozen=True, eq=False)
class Shared:
    """An object that several others may hold. It is written once, and then as its number."""

    item: Codec

    def write(self, value: Any, store: Store) -> int:
        if (key := (self, id(value))) not in store.seen:
            store.shared.append(self.item.write(value, store))
            store.seen[key] = len(store.shared) - 1, value  # Held, its id is not used again.
        return int(store.seen[key][0])

    def read(self, node: Any, store: Store) -> Any:
        if type(node) is not int:
            return self.item.read(node, store)
        if (key := (self, node)) not in store.seen:
            store.seen[key] = self.item.read(_expect(store.shared[node], dict, list), store)
        return store.seen[key]


@dataclass(frozen=True)
class Tuple:
    """A list of so many values, each of its own kind."""

    items: tuple[Codec, ...]

    def write(self, value: Iterable[Any], store: Store) -> list[Any]:
        return [codec.write(each, store) for codec, each in zip(self.items, value, strict=True)]

    def read(self, node: Any, store: Store) -> tuple[Any, ...]:
        pairs = zip(self.items, _expect(node, list), strict=True)
        return tuple(codec.read(each, store) for codec, each in pairs)


def later(codec: Codec) -> Via:
    """A value that the program works out when it is first wanted."""
    return Via(codec, call, Lazy.known)


TEXT, FLAG, COUNT, NUMBER = Plain(str), Plain(bool), Plain(int), Plain(float, int)
VECTOR, MATRIX, INDICES, KEYS = Numbers(1), Numbers(2), Numbers(1, "i"), Numbers(1, "u")
LABEL = Plain(str, bool, int, float)
NAMES, LABELS = ListOf(TEXT), ListOf(LABEL)
SPARSE = Record(
    "sparse", from_entries, shape=ListOf(COUNT), values=VECTOR, rows=INDICES, columns=INDICES
)
EITHER = DenseOrSparse(MATRIX, SPARSE)
