"""Finding the table in delimited text, or in a sheet's rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise

import pandas as pd

from proxcausal._errors import DataError
from proxcausal.reading.faults import LINE
from proxcausal.reading.names import fold, locate

SEPARATORS = ("\t", ";", ",", "|", " ")
_END = "\uffff"  # a non-character, put after the last line
_ROWS_SNIFFED = 200
_ROWS_AT_ONCE = 50_000
_SEPARATOR_FLAG = "--separator (read_table's separator=)"

Line = tuple[int, list[str]]  # a line's number and its cells


def split_lines(
    text: str, separator: str | None, wanted: Sequence[str]
) -> tuple[Iterator[Line], str]:
    """The lines of the text that hold anything, and the separator that divided them."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text = text[declared.end() :]
    separator = separator or (declared[1] if declared else _detect(text[: 2**21], wanted))
    return _lines(text, separator), separator


def _lines(text: str, separator: str, *, strict: bool = True) -> Iterator[Line]:
    source: Iterable[str] = io.StringIO(text, newline="")
    if separator == " ":
        source = (line.replace("\t", " ").strip() for line in source)
    reader = csv.reader(chain(source, [_END]), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and any(_swallowed(cell, separator) for cell in cells):
                raise csv.Error("a quote is not closed")
            if any(map(str.strip, cells)) and cells != [_END]:
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {start} cannot be read: {error}. Check its quotes.") from error


def _swallowed(cell: str, separator: str) -> bool:
    """Whether a cell of several lines is really the rows after a stray quote."""
    if cell.endswith(_END):
        return True
    later = cell.splitlines()[1:]
    return (
        separator != " " and bool(later) and all(line.count(separator) >= 3 for line in later[:3])
    )


def _detect(text: str, wanted: Sequence[str]) -> str:
    def merit(separator: str) -> tuple[int, float]:
        rows = [cells for _, cells in islice(_lines(text, separator, strict=False), _ROWS_SNIFFED)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        steadiness = max(widths.values(), default=0) / max(len(rows), 1)
        return max((_names_in(cells, wanted) for cells in rows[:50]), default=0), round(
            steadiness, 1
        )

    return max(SEPARATORS, key=merit)


def _names_in(cells: Sequence[str], wanted: Sequence[str]) -> int:
    return len(set(map(fold, wanted)) & set(map(fold, cells)))


def text_table(lines: Iterator[Line], wanted: Sequence[str], name: str) -> pd.DataFrame:
    """The wanted columns, or all, as strings indexed by line number."""
    start = list(islice(lines, _ROWS_SNIFFED))
    if not start:
        raise DataError(f"{name} is empty.")
    at = _header_place([cells for _, cells in start], wanted)
    header, body = [cell.strip() for cell in start[at][1]], start[at + 1 :]
    body = [line for line in body if not _is_note(line[1], len(header))]
    if not body:
        raise DataError(f"{name} has a header but no rows.")
    header[0] = header[0].removeprefix("# ")
    if all(len(cells) == len(header) + 1 for _, cells in body) and _has_row_names(body):
        header = ["", *header]
    places = locate(wanted or [cell for cell in header if cell], header)
    rows = _checked(chain(body, lines), len(header), name)
    parts = []
    while chunk := [
        (n, *[cells[p] for p in places.values()]) for n, cells in islice(rows, _ROWS_AT_ONCE)
    ]:
        numbers, *columns = zip(*chunk, strict=True)
        index = pd.Index(numbers, name=LINE)
        parts.append(pd.DataFrame(dict(zip(places, columns, strict=True)), index, dtype="string"))
    return pd.concat(parts)


def _header_place(rows: list[list[str]], wanted: Sequence[str]) -> int:
    """The row with the most wanted names; failing that, the first that is as wide as the table."""
    named = [_names_in(cells, wanted) for cells in rows]
    if max(named):
        return named.index(max(named))
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    usual = Counter(filled).most_common(1)[0][0]
    for place, (cells, after) in enumerate(pairwise(rows)):
        # One name short is R's header if numbers follow, and otherwise a title.
        short = filled[place] == usual - 1 > 1 and any(re.match(r"-?[\d.]", c) for c in after[1:])
        if (filled[place] >= usual or short) and not cells[0].startswith("#"):
            return place
    return 0


def _has_row_names(body: list[Line]) -> bool:
    """R writes each row's name in a first column that has no header."""
    distinct = len({cells[0] for _, cells in body}) == len(body)
    return distinct and any(cells[-1].strip() for _, cells in body)


def _is_note(cells: list[str], width: int) -> bool:
    return cells[0].startswith("#") and not cells[0].startswith("#N") and len(cells) < width


def _checked(lines: Iterable[Line], width: int, name: str) -> Iterator[Line]:
    for number, cells in lines:
        if len(cells) != width:
            if _is_note(cells, width):
                continue
            if len(cells) < width or any(map(str.strip, cells[width:])):
                raise DataError(
                    f"Line {number} of {name} has {len(cells)} cells where the header has {width}: "
                    f"{', '.join(cells)[:60]!r}. Correct or remove it, or set {_SEPARATOR_FLAG}."
                )
        yield number, cells
