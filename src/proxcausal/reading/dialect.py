"""What the start of a text file shows: its separator, its header, and how it marks comments."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxcausal._errors import DataError, DataWarning, warn
from proxcausal.reading.header import ROWS_SNIFFED, header_place, is_number, names_in
from proxcausal.reading.names import fold, locate
from proxcausal.reading.records import Record, check_quotes, is_blank, split_records
from proxcausal.reading.sources import question_ending

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/?A|[A-Z/0]+[!?])\s*")
# Wide rows are not sniffed by the hundred.
_ENOUGH_TEXT, _MOST_TEXT, _FEWEST_ROWS = 2**18, 2**21, 8


@dataclass(frozen=True)
class Dialect:
    separator: str
    header_lines: int  # up to the header's end
    width: int
    places: dict[str, int]  # of the wanted columns
    hashes_are_data: bool  # whether a full row that begins with # is a row
    sample: list[list[str]]  # the first rows
    unsure_names: bool  # whether a first column was taken for row names that R would have quoted

    @staticmethod
    def of(text: str, separator: str | None, wanted: Sequence[str], name: str) -> "Dialect":
        if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
            text, separator = text[declared.end() :], separator or declared[1]
        separator = separator or _detect(text, wanted)
        records = _first_records(text, separator)
        if not records:
            if stray := [each for each in split_records(text, separator, 1) if not each.cells]:
                check_quotes(stray[0], separator)
            raise DataError(f"{name} is empty.")
        at = header_place([record.cells for record in records], wanted)
        header = [cell.strip() for cell in records[at].cells]
        header[0] = header[0].removeprefix("# ")
        if header[0] == "#" and len(records[-1].cells) == len(header) - 1:
            del header[0]
        body = [r.cells for r in records[at + 1 :] if len(r.cells) >= len(header)]
        marked = sum(cells[0].startswith("#") for cells in body) > len(body) / 2
        body = [cells for cells in body if marked or not cells[0].startswith("#")]
        if named := all(len(cells) == len(header) + 1 for cells in body) and _has_row_names(body):
            header = ["", *header]
        places = locate(wanted or [cell for cell in header if cell], header)
        labels = 0 in places.values() and 2 * sum(is_number(c[0]) for c in body) < len(body)
        last_line = records[at].line + len(records[at].text) - 1
        unsure = named and not re.match(r'"\d+"', records[-1].text[0])
        return Dialect(separator, last_line, len(header), places, marked or labels, body, unsure)

    def question(self, name: str, unended: str) -> None:
        """Warn of shifted columns, or of a last line with no end whose last cell looks cut."""
        if self.unsure_names:
            warn(
                f"Each row of {name} has one cell more than the header, so the first was taken for "
                "its name, as R writes it. If it is the last column that lacks a name, add one.",
                DataWarning,
            )
        last = unended.rpartition(self.separator)[2].strip()
        others = [cells[-1].strip() for cells in self.sample[:-1]]
        if unended and others and not last.endswith('"') and _looks_cut(last, others):
            question_ending(name, f"ends in {last!r} with no line end")

    def is_comment(self, record: Record) -> bool:
        if not record.text[0].startswith("#") or _SPREADSHEET_ERROR.fullmatch(record.cells[0]):
            return False
        return len(record.cells) != self.width or not self.hashes_are_data


def _first_records(text: str, separator: str) -> list[Record]:
    end = 0
    for number, line in enumerate(io.StringIO(text[:_MOST_TEXT], newline="")):
        if number > 5 * ROWS_SNIFFED or (number > _FEWEST_ROWS and end > _ENOUGH_TEXT):
            break
        end += len(line)
    end = len(text) if end >= _MOST_TEXT else end
    for part in (text[:end], text):  # One long cell may outlast the first.
        records = [each for each in split_records(part, separator, 1) if not is_blank(each)]
        if len(records) > 2:
            break
    return records[:ROWS_SNIFFED]


def _detect(text: str, wanted: Sequence[str]) -> str:
    folded = [fold(name) for name in wanted]

    def merit(separator: str) -> tuple[int, float]:
        rows = [record.cells for record in _first_records(text, separator)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if _is_one_column(rows, separator):
            widths.clear()
        steadiness = max(widths.values(), default=0) / max(len(rows), 1)
        named = max((names_in(cells, folded) for cells in rows[:50]), default=0)
        return named, round(steadiness, 1)

    start = text[:_ENOUGH_TEXT]
    present = [each for each in _SEPARATORS if each in start]
    return max([_SEPARATORS[0], *present], key=merit) if present else _SEPARATORS[0]


def _is_one_column(rows: list[list[str]], separator: str) -> bool:
    """One name over decimal commas, or over words with spaces, is not a title over a table."""
    if len(rows) < 2 or len(rows[0]) > 1:
        return False
    if separator == ",":
        return len(rows[1]) == 2 and all(map(is_number, rows[1]))
    return separator == " " and not any(is_number(cell) for cells in rows for cell in cells)


def _has_row_names(body: list[list[str]]) -> bool:
    """R writes each row's name in a first column that has no header."""
    names = {cells[0] for cells in body if not re.fullmatch(r"-.*|\d*[.,]\d{3,}|", cells[0])}
    return len(names) == len(body) and any(cells[-1].strip() for cells in body)


def _looks_cut(last: str, others: list[str]) -> bool:
    """A number with fewer digits or decimals than nineteen in twenty, or the start of a label."""
    if not is_number(last):
        return last not in others and any(each.startswith(last) for each in others)
    sizes = [
        (len(each.lstrip("+-")), len(each.lstrip("+-0123456789")))
        for each in (last, *filter(is_number, others))
    ]
    return bool((sizes[0] < np.quantile(sizes[1:] or sizes, 0.05, axis=0, method="lower")).any())
