"""The body of a text file, a block at a time.

Arrow reads a block that holds nothing but full rows. One with comments, blank lines or stray quotes
is first tidied through `records.py`. Only a column whose numbers Arrow cannot
parse is looked at as text.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice

import pandas as pd
import pyarrow as pa

from proxcausal._errors import DataError, DataWarning, listing, warn
from proxcausal._types import Indices
from proxcausal.reading.arrow_csv import ArrowParser, Columns
from proxcausal.reading.decoding import as_utf8
from proxcausal.reading.dialect import Dialect
from proxcausal.reading.faults import LINE, line_index
from proxcausal.reading.records import Record, check_quotes, is_blank, split_records
from proxcausal.reading.regular import may_mislead_arrow, outside_quotes, row_starts
from proxcausal.reading.sources import BLOCK_BYTES, Source

_LONGEST_RECORD = 2**27  # bytes
# Each block costs Arrow a little for every column, so wide files get larger ones.
_BYTES_PER_COLUMN, _LARGEST_BLOCK, _MOST_THREADS = 2**12, 2**25, 4
_SEPARATOR_FLAG = "--separator (read_table's separator=)"

_Parsed = tuple[Columns, Indices | range] | None


def first_text(source: Source, encoding: str) -> str:
    """Enough whole lines to sniff."""
    text = b""
    for lines in _whole_lines(source, encoding, BLOCK_BYTES // 4):
        text += lines
        if len(text) > BLOCK_BYTES // 8 and len(text.splitlines()) > 3:
            break
    return text.decode()


@dataclass
class Body:
    """One pass, which yields each block's line numbers and columns."""

    source: Source
    encoding: str
    dialect: Dialect
    parser: ArrowParser
    _commented: list[int] = field(default_factory=list)  # full rows that were skipped
    _swallowing: list[int] = field(default_factory=list)  # cells that look like several rows
    _unended: str = ""  # a last line that has no line end

    def __iter__(self) -> Iterator[tuple["pd.Index[int]", Columns]]:
        line, unfinished = 1 + self.dialect.header_lines, None
        threads = min(pa.cpu_count(), _MOST_THREADS)
        with ThreadPoolExecutor(threads) as pool:
            started = ((data, pool.submit(self._if_regular, data)) for data in self._blocks())
            waiting: deque[tuple[bytes, Future[_Parsed]]] = deque(islice(started, threads))
            while waiting:
                waiting.extend(islice(started, 1))
                data, parsing = waiting.popleft()
                # A block that begins within a quoted cell was parsed in vain.
                if unfinished is None and (parsed := parsing.result()):
                    columns, starts = parsed
                    yield pd.Index(starts[:-1], name=LINE) + line, columns
                    line += int(starts[-1])
                    continue
                text = "".join(unfinished.text if unfinished else ()) + data.decode()
                records = split_records(text, self.dialect.separator, line)
                unfinished = None if records[-1].cells else records.pop()
                line += sum(len(record.text) for record in records)
                if unfinished and (not waiting or len(text) > _LONGEST_RECORD):
                    check_quotes(unfinished, self.dialect.separator)
                if rows := [each for each in records if not is_blank(each) and self._is_row(each)]:
                    yield line_index([row.line for row in rows]), self._tidied(rows)

    def warn(self) -> None:
        name = self.source.name
        self.dialect.question(name, self._unended)
        if self._commented:
            warn(
                f"Skipped the rows of {name} that are commented out with # (line "
                f"{listing(self._commented, 5)}). To keep one, put quotes around its first cell.",
                DataWarning,
            )
        if self._swallowing:
            warn(
                f"In {name}, a quoted cell holds what look like several rows (line "
                f"{listing(self._swallowing, 5)}). Check its quotes.",
                DataWarning,
            )

    def _blocks(self) -> Iterator[bytes]:
        size = max(BLOCK_BYTES, min(_BYTES_PER_COLUMN * len(self.dialect.places), _LARGEST_BLOCK))
        above = self.dialect.header_lines
        for data in _whole_lines(self.source, self.encoding, size):
            if not data.endswith((b"\n", b"\r")):
                self._unended, data = data.splitlines()[-1].decode(), data + b"\n"
            if above and (lines := re.match(rb"([^\r\n]*+(\r\n?|\n)){0,%d}" % above, data)):
                data, above = data[lines.end() :], above - len(lines[0].splitlines())
            # Blank lines at the end are common, and need not slow the rows before them.
            blanks = re.search(rb"(?<=\n)[\r\n]+\Z", data[-64:])
            end = len(data) - len(blanks[0]) if blanks else len(data)
            yield from filter(None, (data[:end], data[end:]))

    def _if_regular(self, data: bytes) -> _Parsed:
        """The columns and `row_starts`, unless the block must be tidied first."""
        dialect = self.dialect
        if may_mislead_arrow(data, dialect):
            return None
        columns = self.parser(data, dialect.separator, dialect.width, dialect.places)
        if columns is None or (starts := row_starts(data, dialect, columns.rows)) is None:
            return None
        blank = rb'(^|\n|\r(?!\n))["\t %b]*[\r\n]' % re.escape(dialect.separator.encode())
        return None if columns.has_empty_row() and re.search(blank, data) else (columns, starts)

    def _tidied(self, rows: list[Record]) -> Columns:
        places, text = self.dialect.places, io.StringIO()
        # The last, empty cell keeps a row of one gap from being a blank line.
        csv.writer(text).writerows([*(row.cells[p] for p in places.values()), ""] for row in rows)
        in_order = {name: place for place, name in enumerate(places)}
        columns = self.parser(text.getvalue().encode(), ",", len(places) + 1, in_order)
        assert columns is not None
        return columns

    def _is_row(self, record: Record) -> bool:
        cells, width, separator = record.cells, self.dialect.width, self.dialect.separator
        if len(record.text) > 1:
            check_quotes(record, separator)
            if {record.text[k].count(separator) for k in (0, -1)} == {width - 1}:
                self._swallowing.append(record.line)
        if self.dialect.is_comment(record):
            self._commented += [record.line] * (len(cells) >= width)
            return False
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise DataError(
                f"Line {record.line} of {self.source.name} has {len(cells)} cells where the header "
                f"has {width}: {', '.join(cells)[:60]!r}. Correct or remove it, or set "
                f"{_SEPARATOR_FLAG}."
            )
        return True


def _whole_lines(source: Source, encoding: str, size: int) -> Iterator[bytes]:
    rest = b""
    for block in as_utf8(source, encoding, size):
        # A last carriage return may be half of a line's end.
        if end := (block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1):
            lines = b"".join([rest, memoryview(block)[:end]])
            yield lines[: (cut := outside_quotes(lines))]
            rest = lines[cut:] + block[end:]
        elif len(rest := rest + block) > _LONGEST_RECORD:
            raise DataError(f"{source.name} has a line of over 128 MB. Is it a table?")
    if rest := rest.rstrip(b"\x1a"):
        yield rest + b"\n" * rest.endswith(b"\r")
