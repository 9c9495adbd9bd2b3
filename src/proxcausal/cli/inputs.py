"""Turning the command line's words into data."""

import csv
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from proxcausal._errors import DataError
from proxcausal.reading.files import DataFile, FileOptions

_CONNECT_SECONDS = 10


def items(text: str) -> list[str]:
    """A list with commas between. Double quotes keep a comma inside an item."""
    cells = (cell for row in csv.reader(text.splitlines(), skipinitialspace=True) for cell in row)
    return [cell.strip() for cell in cells if cell.strip()]


@contextmanager
def opened(file: str, options: FileOptions, scheduler: str | None) -> Iterator[Any]:
    """The data to estimate from. With a scheduler, its cluster serves until the block ends."""
    if scheduler is None:
        yield DataFile(file, options)
        return
    try:
        import dask.dataframe
        import distributed
    except ImportError:
        raise DataError("--scheduler needs Dask. Install the extra: proxcausal[dask].") from None
    cluster: Any = distributed
    frames: Any = dask.dataframe
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = cluster.Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {scheduler!r}: {error}") from error
    with client:
        try:
            frame = frames.read_parquet(file)
        except (OSError, ValueError) as error:
            raise DataError(f"With --scheduler, {file!r} must be Parquet: {error}") from error
        if frame.columns.empty:
            raise DataError(f"{file!r} holds no Parquet files. Check the path.")
        yield frame
