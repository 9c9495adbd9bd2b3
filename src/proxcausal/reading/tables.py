"""Where a table's parts live, and who runs a function over them."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from proxcausal._errors import DataError, DataWarning, warn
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
        if whole[name].dtype.kind == "f" and whole[name].abs().max() >= EXACT_INTEGERS:
            dtype: Any = "UInt64" if any(each.dtype.kind == "u" for each in pieces) else "Int64"
            whole[name] = pd.concat(each.astype(dtype) for each in pieces).array
        elif pieces[0].dtype.name == "category" and whole[name].dtype.name != "category":
            labels = dict.fromkeys(label for each in pieces for label in each.cat.categories)
            whole[name] = pd.Categorical(whole[name], list(labels))
    return whole


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """A gap would turn whole numbers into floats, and so merge long identifiers."""
    frame: pd.DataFrame = table.to_pandas(ignore_metadata=True)
    for place, column in enumerate(table.itercolumns()):
        if (
            column.null_count
            and column.type in _EXACT
            and frame.iloc[:, place].abs().max() >= EXACT_INTEGERS
        ):
            frame.isetitem(place, column.to_pandas(types_mapper=_EXACT.get).array)
    return frame


class DaskTable:
    """A Dask frame. Its workers run each function, and only the results come back."""

    def __init__(self, frame: Any, columns: Sequence[str], labels: Collection[str]) -> None:
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index() if in_index([frame.index.name], frame, columns) else frame
        header = list(frame.columns)
        stored = [header[place] for place in locate(columns, header).values()]
        self._frame = frame[stored].rename(columns=dict(zip(stored, columns, strict=True)))
        self.parts: int = frame.npartitions
        for name, dtype in self._frame.dtypes.items():
            if name not in labels and _from_folder_names(dtype):
                warn(
                    f"Column {name!r} is a category of numbers, as Dask makes of folders' names, "
                    "and was read as numbers. If they are labels, name it in categorical=.",
                    DataWarning,
                )
                self._frame = self._frame.astype({name: np.float64})

    def head(self) -> pd.DataFrame:
        for part in self._frame.partitions:
            with _typed_alike():
                rows: pd.DataFrame = part.head(10_000, compute=False).compute()
            if len(rows):
                break
        return rows

    def map(self, function: Callable[[pd.DataFrame, int], T]) -> Iterator[T]:
        import dask

        library: Any = dask
        shared = library.delayed(function, traverse=False, pure=False)
        tasks = [shared(part, number) for number, part in enumerate(self._frame.to_delayed())]
        client = _running_client()
        # Waves bound how many results wait in memory at once.
        wave = 8 * (sum(client.nthreads().values()) if client else os.cpu_count() or 1) or 8
        for start in range(0, len(tasks), wave):
            with _typed_alike():
                results = library.compute(*tasks[start : start + wave])
            yield from results


def _from_folder_names(dtype: Any) -> bool:
    """Arrow gives Dask their whole numbers in 32 bits, and their other numbers as text."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return False
    if dtype.categories.dtype == np.int32:
        return True
    numbers = pd.to_numeric(pd.Series(dtype.categories.astype(str)), errors="coerce")
    return bool(
        dtype.categories.inferred_type == "string"
        and numbers.notna().all()
        and (numbers % 1 > 0).any()
    )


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
        data = data.to_arrow()
    if isinstance(data, pa.Table | pa.RecordBatch):
        stored = list(locate(columns, data.schema.names).values())
        data = from_arrow(pa.table(data).select(stored))
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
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
    return FrameTable(select(data, columns))
