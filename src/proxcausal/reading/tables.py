"""Where a table's parts live, and who runs a function over them."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from proxcausal._errors import DataError, DataWarning, warn
from proxcausal._labels import merged_order
from proxcausal.reading.faults import LINE, LINE_OF_PART
from proxcausal.reading.names import in_index, locate, select
from proxcausal.reading.numerals import EXACT_INTEGERS

T = TypeVar("T")

CELLS_PER_PART = 2**20
_EXACT = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


class Table(Protocol):
    """A table in parts, holding only the columns that have a role."""

    @property
    def parts(self) -> int: ...

    def head(self) -> pd.DataFrame:
        """The first part that has rows."""

    def map(self, function: Callable[[pd.DataFrame, int], T]) -> Iterator[T]:
        """``function(part, number)`` for each part, in order."""


class FrameTable:
    """A table in memory."""

    parts = 1

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def head(self) -> pd.DataFrame:
        return self._frame

    def map(self, function: Callable[[pd.DataFrame, int], T]) -> Iterator[T]:
        yield function(self._frame, 0)


class SpooledTable:
    """Parts in a private temporary file, so that text is parsed once and not on every pass."""

    def __init__(self, frames: Iterable[pd.DataFrame]) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts = []
        try:
            for frame in frames:
                self._starts.append(self._file.tell())
                pickle.dump(frame, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise DataError(
                f"Cannot keep a working copy in {tempfile.gettempdir()!r}: {error.strerror}. Free "
                "some space, or name another folder in the environment variable TMPDIR."
            ) from error
        self.parts = len(self._starts)

    def head(self) -> pd.DataFrame:
        return self._part(0)

    def map(self, function: Callable[[pd.DataFrame, int], T]) -> Iterator[T]:
        return (function(self._part(number), number) for number in range(self.parts))

    def _part(self, number: int) -> pd.DataFrame:
        with self._lock:
            self._file.seek(self._starts[number])
            frame: pd.DataFrame = pickle.load(self._file)
        return frame.rename_axis(LINE_OF_PART) if frame.index.name == LINE else frame


def collect(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The parts as one frame, with no category or long identifier lost where their types differ."""
    parts = list(frames)
    if len(parts) == 1:
        return parts[0]
    whole = pd.concat(parts)
    for name in {name for part in parts for name in part.select_dtypes(["category", "integer"])}:
        pieces = [part[name] for part in parts]
        if pieces[0].dtype.name == "category":
            order = merged_order(tuple(each.cat.categories) for each in pieces)
            whole[name] = pd.Categorical(whole[name], list(order), pieces[0].cat.ordered)
        elif whole[name].dtype.kind == "f" and whole[name].abs().max() >= EXACT_INTEGERS:
            dtype: Any = "UInt64" if any(each.dtype.kind == "u" for each in pieces) else "Int64"
            whole[name] = pd.concat(each.astype(dtype) for each in pieces).array
    return whole


def from_arrow(table: pa.Table, labels: Collection[str] = ()) -> pd.DataFrame:
    """A dictionary has an order only if it is marked as ordered, or was a category in pandas."""
    described = (table.schema.pandas_metadata or {}).get("columns", ())
    declared = {each["name"] for each in described if each["pandas_type"] == "categorical"}
    declared -= {each["name"] for each in described if "dictionary" in each["numpy_type"]}
    table = _with_plain_dictionaries(table)
    frame: pd.DataFrame = table.to_pandas(ignore_metadata=True)
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(cells.type) and not (cells.type.ordered or name in declared):
            order = frame[name].cat.categories.sort_values()
            frame[name] = frame[name].cat.reorder_categories(order)
            if order.dtype.kind in "iuf" and name not in labels:
                frame = _as_numbers(frame, name)
        # A gap would turn whole numbers into floats, and so merge long identifiers.
        if cells.null_count and cells.type in _EXACT and frame[name].abs().max() >= EXACT_INTEGERS:
            frame[name] = cells.to_pandas(types_mapper=_EXACT.get)
    # Parquet keeps no dictionary of numbers.
    return frame.astype(dict.fromkeys(declared & set(frame), "category")) if declared else frame


def _with_plain_dictionaries(table: pa.Table) -> pa.Table:
    """Polars' codes are unsigned, which pyarrow 22 refuses, and Polars 1 marks no Enum ordered."""
    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(
            field.type.index_type
        ):
            is_enum = any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())
            kind = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered or is_enum)
            table = table.set_column(place, field.name, table[place].cast(kind))
    return table


def as_pandas(data: Any, labels: Collection[str] = ()) -> Any:
    """Another library's frame or column as a frame. Anything else stays as it is."""
    if hasattr(data, "to_arrow") and not isinstance(data, pd.Series | pd.DataFrame):  # Polars
        data = (data.to_frame() if hasattr(data, "to_frame") else data).to_arrow()
    if isinstance(data, pa.Array | pa.ChunkedArray):
        data = pa.table({"": data})
    if isinstance(data, pa.Table | pa.RecordBatch):
        return from_arrow(pa.table(data), labels)
    return data.to_pandas() if hasattr(data, "to_pandas") else data


def _without_dictionaries(frame: pd.DataFrame, labels: Collection[str]) -> pd.DataFrame:
    """pandas' own operations mistake a dictionary's unused labels for cells."""
    kinds = {name: getattr(dtype, "pyarrow_dtype", None) for name, dtype in frame.dtypes.items()}
    coded = {str(k): pa.array(frame[k]) for k in kinds if isinstance(kinds[k], pa.DictionaryType)}
    plain = from_arrow(pa.table(coded), labels)
    return frame.assign(**{name: plain[name].array for name in coded}) if coded else frame


def _as_numbers(frame: Any, name: object) -> Any:
    warn(
        f"Column {name!r} is a category of numbers, as Arrow and Dask make of folders' names, and "
        "was read as numbers. If they are labels, name it in categorical=.",
        DataWarning,
    )
    return frame.astype({name: np.float64})


class DaskTable:
    """A Dask frame. Its workers run each function, and only the results come back."""

    def __init__(self, frame: Any, columns: Sequence[str], labels: Collection[str]) -> None:
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index() if in_index([frame.index.name], frame, columns) else frame
        header = list(frame.columns)
        stored = [header[place] for place in locate(columns, header).values()]
        self._frame = frame[stored].rename(columns=dict(zip(stored, columns, strict=True)))
        for name, dtype in self._frame.dtypes.items():
            if name not in labels and _from_folder_names(dtype):
                self._frame = _as_numbers(self._frame, name)
        self._parts = self._frame.to_delayed()  # Dask may merge or split its partitions here.
        self.parts, self._starts = len(self._parts), [0] * len(self._parts)
        if not frame.known_divisions:  # Each may count its rows from 0.
            self._starts = [0, *accumulate(self.map(lambda part, number: len(part)))]

    def head(self) -> pd.DataFrame:
        for part in self._frame.partitions:
            with _typed_alike():
                rows: pd.DataFrame = part.head(10_000, compute=False).compute()
            if len(rows):
                break
        return _without_dictionaries(rows, rows.columns)

    def map(self, function: Callable[[pd.DataFrame, int], T]) -> Iterator[T]:
        import dask

        library: Any = dask
        shared = library.delayed(partial(_on_partition, function), traverse=False, pure=False)
        tasks = list(map(shared, self._parts, range(self.parts), self._starts))
        client = _running_client()
        # Waves bound how many results wait in memory at once.
        wave = 8 * (sum(client.nthreads().values()) if client else os.cpu_count() or 1) or 8
        for start in range(0, len(tasks), wave):
            with _typed_alike():
                results = library.compute(*tasks[start : start + wave])
            yield from results


def _on_partition(
    function: Callable[[pd.DataFrame, int], T], part: pd.DataFrame, number: int, start: int
) -> T:
    counts = part.index.to_numpy() if part.index.dtype == np.int64 else np.array([-1])
    if part.index.name is None and ((counts == 0) | (np.diff(counts, prepend=-1) == 1)).all():
        part = part.set_axis(pd.RangeIndex(start, start + len(part)))
    return function(_without_dictionaries(part, part.columns), number)


def _from_folder_names(dtype: Any) -> bool:
    """Arrow gives Dask their whole numbers in 32 bits, and their other numbers as text."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return False
    kinds, text = dtype.categories, dtype.categories.inferred_type == "string"
    numbers = pd.to_numeric(pd.Series(kinds if text else []), errors="coerce")
    return bool(kinds.dtype == np.int32 or (numbers.notna().all() and (numbers % 1 > 0).any()))


@contextmanager
def _typed_alike() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "Mismatched dtypes" not in str(error):
            raise
        advice = " ".join(str(error).partition("Usually")[2].split())
        raise DataError(
            "Dask typed the columns by the start of the file, and later rows differ. Pass the "
            f"file's path instead, or follow Dask's advice: Usually {advice}"
        ) from error


def _running_client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def wrap_frame(data: Any, columns: Sequence[str], labels: Collection[str] = ()) -> Table:
    """Wrap a pandas, Polars, Arrow or Dask frame, or a dict of columns."""
    if hasattr(data, "npartitions"):
        return DaskTable(data, columns, labels)
    if hasattr(data, "collect_schema"):  # Polars, eager or lazy
        header = data.collect_schema().names()
        data = data.lazy().select([header[i] for i in locate(columns, header).values()]).collect()
    if isinstance(data, pa.Table | pa.RecordBatch):
        data = data.select(list(locate(columns, data.schema.names).values()))
    data = as_pandas(data, labels)
    if isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The columns do not form a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"A {type(data).__name__} is not a table. Pass a pandas, Polars or Dask frame or a "
            "file's path, or pass arrays for the roles and no table."
        )
    return FrameTable(_without_dictionaries(select(data, columns), labels))
