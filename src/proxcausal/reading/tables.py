"""Where a table's parts live, and who runs a function over them."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from proxcausal._errors import DataError
from proxcausal.reading.names import locate, select

T = TypeVar("T")

_CELLS_PER_PART = 2**20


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


class ParquetTable:
    """A Parquet file or folder, read a batch at a time and afresh for every pass."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        try:
            dataset = pq.ParquetDataset(path)
            names = dataset.schema.names
            self._fragments = dataset.fragments
            lengths = [fragment.count_rows() for fragment in self._fragments]
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"{str(path)!r} cannot be read as Parquet: {error}") from error
        if not sum(lengths):
            raise DataError(f"{str(path)!r} holds no Parquet rows. Check the path.")
        self._path, self._schema = path, dataset.schema
        self._stored = {k: names[place] for k, place in locate(columns or names, names).items()}
        self._batch = max(_CELLS_PER_PART // len(self._stored), 1024)
        self._stamp = self._file_stamp()
        self.cells = sum(lengths) * len(self._stored)
        self.parts = sum(-(-length // self._batch) for length in lengths)

    def head(self) -> pd.DataFrame:
        return next(self._frames())

    def map(self, function: Callable[[pd.DataFrame, int], T]) -> Iterator[T]:
        return (function(frame, number) for number, frame in enumerate(self._frames()))

    def collect(self) -> pd.DataFrame:
        return pd.concat(self._frames())

    def _file_stamp(self) -> list[tuple[int, int]]:
        found = (Path(f.path).stat() for f in self._fragments if Path(f.path).exists())
        return [(status.st_size, status.st_mtime_ns) for status in found]

    def _frames(self) -> Iterator[pd.DataFrame]:
        if self._file_stamp() != self._stamp:
            raise DataError(f"{str(self._path)!r} has changed since the fit began. Fit again.")
        start = 0
        try:
            for fragment in self._fragments:
                for batch in self._batches(fragment):
                    frame = batch.to_pandas(ignore_metadata=True)
                    frame.index = pd.RangeIndex(start, start + len(frame))
                    start += len(frame)
                    yield frame.set_axis(list(self._stored), axis=1)
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"{str(self._path)!r} cannot be read as Parquet: {error}") from error

    def _batches(self, fragment: Any) -> Iterator[Any]:
        columns = list(self._stored.values())
        if set(columns) <= set(fragment.physical_schema.names):
            # Unlike the scanner below, this never holds a whole row group.
            file = pq.ParquetFile(fragment.path, buffer_size=2**20, pre_buffer=False)
            return (b.select(columns) for b in file.iter_batches(self._batch, columns=columns))
        # Some column is kept in the folder names.
        batches: Iterator[Any] = fragment.to_batches(
            self._schema, columns=columns, batch_size=self._batch, batch_readahead=1
        )
        return batches


class DaskTable:
    """A Dask frame. Its workers run each function, and only the results come back."""

    def __init__(self, frame: Any, columns: Sequence[str]) -> None:
        header = list(frame.columns)
        stored = [header[place] for place in locate(columns, header).values()]
        self._frame = frame[stored].rename(columns=dict(zip(stored, columns, strict=True)))
        self.parts: int = frame.npartitions

    def head(self) -> pd.DataFrame:
        for part in self._frame.partitions:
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
            yield from library.compute(*tasks[start : start + wave])


def _running_client() -> Any:
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError):
        return None


def wrap_frame(data: Any, columns: Sequence[str]) -> Table:
    """Wrap a pandas, Polars, Arrow or Dask frame, or a dict of columns."""
    if hasattr(data, "npartitions"):
        return DaskTable(data, columns)
    if hasattr(data, "collect_schema"):  # Polars, eager or lazy
        header = data.collect_schema().names()
        data = data.lazy().select([header[i] for i in locate(columns, header).values()]).collect()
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
