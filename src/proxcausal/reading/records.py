"""Splitting irregular delimited text into records. Arrow's reader takes the regular kind."""

import csv
import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import NamedTuple

from proxcausal._errors import DataError

_END = "\uffff"  # a non-character, put after the last line
_LONGEST_CELL = 2**30
_limit_lock = threading.Lock()


class Record(NamedTuple):
    line: int  # its first
    cells: list[str]
    text: list[str]  # its lines


def split_records(text: str, separator: str, first_line: int) -> list[Record]:
    """Blank ones too. A last record whose quote is still open has no cells."""
    lines = io.StringIO(text, newline="").readlines()
    source = (line.replace("\t", " ").strip() for line in lines) if separator == " " else lines
    reader, start = csv.reader(chain(source, [_END]), delimiter=separator, skipinitialspace=True), 0
    records = []
    with _long_cells():
        for cells in reader:
            if spanned := lines[start : reader.line_num]:
                closed = reader.line_num <= len(lines)
                records.append(
                    Record(first_line + start, (cells or [""]) if closed else [], spanned)
                )
            start = reader.line_num
    return records


def is_blank(record: Record) -> bool:
    return not any(map(str.strip, record.cells))


def check_quotes(record: Record, separator: str) -> None:
    """A stray quote takes in the rows after it, until the next quote."""
    if separator != " " and record.cells:
        with suppress(csv.Error), _long_cells():
            next(csv.reader(record.text, delimiter=separator, skipinitialspace=True, strict=True))
            return
    raise DataError(f"Line {record.line} cannot be read: a quote is not closed. Check its quotes.")


@contextmanager
def _long_cells() -> Iterator[None]:
    """The limit belongs to the whole process, so it is put back."""
    with _limit_lock:
        before = csv.field_size_limit(_LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(before)
