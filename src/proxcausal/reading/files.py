"""Opening a file of any supported format."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

import pandas as pd

from proxcausal._errors import DataError, DataWarning, listing, warn
from proxcausal.reading.numerals import Declared
from proxcausal.reading.parquet import ParquetTable, read_arrow
from proxcausal.reading.sources import Source, opened
from proxcausal.reading.tables import DaskTable, FrameTable, SpooledTable, Table, collect
from proxcausal.reading.text import read_text

_STREAMED_ABOVE = 2**22  # cells


@dataclass(frozen=True)
class FileOptions:
    """What a file may leave unclear."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    codes: tuple[str, ...] = ()
    missing_labels: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        named = {"tab": "\t", "\\t": "\t", "space": " "}
        object.__setattr__(self, "separator", named.get(self.separator or "", self.separator))
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(f"The separator must be one character, not {self.separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")


@dataclass(frozen=True)
class Uses:
    """What the roles say of how each column is to be read."""

    categorical: frozenset[str] = field(default_factory=frozenset)
    labels: frozenset[str] = field(default_factory=frozenset)  # those, and others kept as text
    numbers: Collection[str] = ()
    outcomes: Collection[str] = ()  # numbers, or two labels


@dataclass(frozen=True)
class DataFile:
    """A path, with how to read it."""

    path: str | os.PathLike[str]
    options: FileOptions = FileOptions()
    on_dask: bool = False  # whether Dask's workers are to read it


def open_table(file: DataFile, columns: Sequence[str], uses: Uses, *, stream: bool) -> Table:
    """The named columns, or all if none is named. With ``stream``, a large table stays on disk."""
    piped = file.path == "-"
    path, name = Path(file.path).expanduser(), "standard input" if piped else repr(str(file.path))
    most = _STREAMED_ABOVE if stream else float("inf")
    if file.on_dask:
        return DaskTable(
            ParquetTable(path.absolute(), columns, uses.labels, name).as_dask(), columns, columns
        )
    try:
        if not piped and path.is_dir():
            _question_options(name, "parquet", file.options)
            return _parquet(Source(path, name), columns, uses, most)
        with opened(None if piped else path, name) as source:
            return _read(source, columns, uses, file.options, most)
    except OSError as error:
        raise DataError(
            f"Cannot read {name}: {error.strerror or error}. Check the path."
        ) from error


def _read(
    source: Source, columns: Sequence[str], uses: Uses, options: FileOptions, most: float
) -> Table:
    """Each reader's library loads only when it is needed."""
    _question_options(source.name, source.format, options)
    declared = Declared(options.decimal, uses.labels, uses.categorical)
    if source.format not in ("text", "workbook", "parquet", "feather", "arrow"):
        from proxcausal.reading.statistical import ValueLabels, read_statistical

        labels = ValueLabels(options.codes, uses.numbers, uses.outcomes, options.missing_labels)
        return FrameTable(read_statistical(source, columns, labels, options.encoding))
    if options.codes or options.missing_labels:
        asked = listing(options.codes + options.missing_labels)
        raise DataError(f"{source.name} has no value labels, so {asked} cannot apply to it.")
    if source.format == "workbook":
        from proxcausal.reading.sheets import read_sheet

        return FrameTable(read_sheet(source, columns, declared, options.sheet))
    if source.format == "parquet":
        return _parquet(source, columns, uses, most)
    if source.format != "text":
        return FrameTable(read_arrow(source, columns, uses.labels))
    gather = partial(_gathered, most=most)
    return read_text(source, columns, declared, options.separator, options.encoding, gather)


def _question_options(file: str, kind: str, options: FileOptions) -> None:
    used = {"text": "separator decimal encoding", "workbook": "decimal sheet"}
    used |= dict.fromkeys(("parquet", "feather", "arrow"), "")
    for name in ("separator", "decimal", "encoding", "sheet"):
        if getattr(options, name) and name not in used.get(kind, "encoding").split():
            warn(f"{name}= (--{name}) does not apply to {file}, and was ignored.", DataWarning)


def _parquet(source: Source, columns: Sequence[str], uses: Uses, most: float) -> Table:
    table = ParquetTable(source.path.absolute(), columns, uses.labels, source.name)
    return table if table.cells > most and not source.temporary else _gathered(table.frames(), most)


def _gathered(frames: Iterator[pd.DataFrame], most: float) -> Table:
    held, cells = [], 0
    for frame in frames:
        held.append(frame)
        if (cells := cells + frame.size) > most:
            return SpooledTable(chain(held, frames))
    return FrameTable(collect(held))
