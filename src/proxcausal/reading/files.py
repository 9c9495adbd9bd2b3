"""Opening a file of any supported format."""

import io
import os
import stat
import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from proxcausal._errors import DataError, listing, suggestion
from proxcausal._limits import MAX_TEXT_BYTES
from proxcausal.reading.decoding import decode, decompress
from proxcausal.reading.delimited import Line, split_lines, text_table
from proxcausal.reading.names import as_names, select
from proxcausal.reading.numerals import typed
from proxcausal.reading.tables import FrameTable, ParquetTable, Table

_STATISTICS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_STREAMED_ABOVE = 2**22  # cells


@dataclass(frozen=True)
class FileOptions:
    """What a file may leave unclear."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        named = {"tab": "\t", "\\t": "\t", "space": " "}
        object.__setattr__(self, "separator", named.get(self.separator or "", self.separator))
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(f"The separator must be one character, not {self.separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")


@dataclass(frozen=True)
class DataFile:
    """A path, with how to read it."""

    path: str | os.PathLike[str]
    options: FileOptions = FileOptions()


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    categorical: str | Sequence[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a file as `estimate` does, with settings for what it leaves unclear.

    Parameters
    ----------
    path : str or path
        Delimited text (which may be compressed), Excel, Parquet, Stata, SPSS or SAS. "-" is
        standard input.
    columns : list of str, optional
        The columns to read. By default, all.
    categorical : str or list of str
        Columns of a text file or sheet to keep as labels, such as "007".
    separator, decimal, encoding, sheet : str, optional
        Each is detected unless given.
    """
    source = DataFile(path, FileOptions(separator, decimal, encoding, sheet))
    table = open_table(source, as_names(columns, "columns"), as_names(categorical, "categorical"))
    return table.collect() if isinstance(table, ParquetTable) else table.head()


def open_table(source: DataFile, columns: Sequence[str], labels: Collection[str]) -> Table:
    """The named columns, or all if none is named. Large Parquet stays on disk."""
    path, options = source.path, source.options
    file, name = Path(path).expanduser(), "standard input" if path == "-" else repr(str(path))
    try:
        if path != "-" and _is_parquet(file):
            table = ParquetTable(file.absolute(), columns)
            return table if table.cells > _STREAMED_ABOVE else FrameTable(table.collect())
        if file.suffix.lower() in _STATISTICS:
            return FrameTable(_read_statistics(file, name, columns, options))
        content = _read_bytes(None if path == "-" else file, name)
    except OSError as error:
        raise DataError(
            f"Cannot read {name}: {error.strerror or error}. Check the path."
        ) from error
    if _is_spreadsheet(content):
        cells = _read_sheet(content, name, columns, options.sheet)
        return FrameTable(typed(cells, options.decimal, ",", labels))
    content = _within_limit(decompress(content, name), name)
    text = decode(content, name, options.encoding, list(columns))
    lines, separator = split_lines(text, options.separator, columns)
    return FrameTable(typed(text_table(lines, columns, name), options.decimal, separator, labels))


def _is_parquet(file: Path) -> bool:
    if not stat.S_ISREG(file.stat().st_mode):  # A pipe must not be read twice.
        return file.is_dir()
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _is_spreadsheet(content: bytes) -> bool:
    zipped = content.startswith(b"PK") and (
        b"xl/workbook" in content or b"spreadsheet" in content[:99]
    )
    return zipped or content.startswith(b"\xd0\xcf\x11\xe0")


def _read_bytes(file: Path | None, name: str) -> bytes:
    if file is None:
        return _within_limit(sys.stdin.buffer.read(MAX_TEXT_BYTES + 1), name)
    _check_size(file.stat().st_size, name)
    with file.open("rb") as stream:
        return _within_limit(stream.read(MAX_TEXT_BYTES + 1), name)


def _within_limit(content: bytes, name: str) -> bytes:
    _check_size(len(content), name)
    return content


def _check_size(size: int, name: str) -> None:
    if size > MAX_TEXT_BYTES:
        raise DataError(
            f"{name} is over the limit of {MAX_TEXT_BYTES / 2**30:g} GiB for text and "
            "spreadsheets. Convert it to Parquet, which has no limit."
        )


def _read_sheet(
    content: bytes, name: str, columns: Sequence[str], sheet: str | None
) -> pd.DataFrame:
    import python_calamine

    def lines(title: str) -> Iterator[Line]:
        rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        texts = ([_cell_text(cell) for cell in row] for row in rows)
        return ((number, row) for number, row in enumerate(texts, 1) if any(map(str.strip, row)))

    found, faults = {}, []
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, book.sheet_names)}")
        for title in book.sheet_names if sheet is None else [sheet]:
            try:
                found[title] = text_table(lines(title), columns, f"sheet {title!r} of {name}")
            except DataError as fault:
                faults.append(fault)
    except python_calamine.CalamineError as error:
        raise DataError(f"{name} cannot be read as a spreadsheet: {error}.") from error
    if not found:
        raise faults[0]
    if len(found) > 1:
        raise DataError(
            f"Sheets {listing(found)} of {name} could each be the table. "
            "Choose one with --sheet (read_table's sheet=)."
        )
    return next(iter(found.values()))


def _cell_text(cell: Any) -> str:
    # The exponent keeps a stored 1.234 from ever being read as thousands.
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else f"{cell:.17e}"
    return str(cell)


def _read_statistics(
    file: Path, name: str, columns: Sequence[str], options: FileOptions
) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, _STATISTICS[file.suffix.lower()])
    try:
        frame, about = read(
            str(file), **({"encoding": options.encoding} if options.encoding else {})
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
        raise DataError(f"{name} cannot be read as a {file.suffix} file: {error}.") from error
    for column, labels in about.variable_value_labels.items():
        # Labels on only some values mark points of a scale, which stays numeric.
        if frame[column].dropna().isin(labels).all():
            order = list(dict.fromkeys(labels.values()))
            frame[column] = pd.Categorical(frame[column].map(labels), categories=order)
    chosen = select(frame, columns) if columns else frame
    return pd.DataFrame(chosen.replace("", None))
