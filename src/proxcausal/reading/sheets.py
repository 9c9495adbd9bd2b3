"""Workbooks. A stored number stays as it is, and only text cells are parsed."""

import datetime
import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import python_calamine as calamine

from proxcausal._errors import DataError, DataWarning, listing, suggestion, warn
from proxcausal.reading.faults import line_index
from proxcausal.reading.header import ROWS_SNIFFED, header_place
from proxcausal.reading.names import fold, locate
from proxcausal.reading.numerals import Declared, Evidence, Text, check_marks
from proxcausal.reading.sources import Source

_TEMPORAL = (datetime.date, datetime.time, datetime.timedelta)
_FAR_CELL = "Look for a stray cell far from the rest, with Ctrl+End."


class _Sheet(NamedTuple):
    title: str
    header: list[str]
    header_line: int


def read_sheet(
    source: Source, wanted: Sequence[str], declared: Declared, title: str | None
) -> pd.DataFrame:
    try:
        with source.path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheet = _choose(book, source.name, wanted, title)
        rows = book.get_sheet_by_name(sheet.title).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise DataError(f"{source.name} cannot be read as a spreadsheet: {error}.") from error
    places = locate(wanted or [name for name in sheet.header if name], sheet.header)
    body = dict(enumerate(rows[sheet.header_line :], sheet.header_line + 1))
    blank = {line for line, row in body.items() if _is_blank(row) or _is_note(row)}
    if blank:
        blank -= _lines_with_errors(source, sheet.title, blank)
    lines = line_index([line for line in body if line not in blank])
    if lines.empty:
        raise DataError(f"Sheet {sheet.title!r} of {source.name} has a header but no rows.")
    cells = {name: [body[line][place] for line in lines] for name, place in places.items()}
    return _typed(cells, lines, declared)


def _choose(book: Any, name: str, wanted: Sequence[str], title: str | None) -> _Sheet:
    """The one visible sheet that has the columns. A hidden one must be asked for."""
    if title is not None and title not in book.sheet_names:
        raise DataError(f"{name} has no sheet {title!r}. {suggestion(title, book.sheet_names)}")
    titles = [m.name for m in book.sheets_metadata if m.typ == calamine.SheetTypeEnum.WorkSheet]
    hidden = [
        m.name for m in book.sheets_metadata if m.visible != calamine.SheetVisibleEnum.Visible
    ]

    unread = []

    def headed(titles: list[str]) -> Iterator[_Sheet]:
        for each in titles:
            try:
                yield from _headed(book, each, wanted)
            except calamine.CalamineError as error:
                unread.append(f"Sheet {each!r} of {name} cannot be read ({error}). {_FAR_CELL}")

    def complete(sheets: Iterable[_Sheet]) -> list[str]:
        return [each.title for each in sheets if _likeness(each, wanted) == len(wanted)]

    sheets = list(headed([k for k in titles if k not in hidden] if title is None else [title]))
    if len(found := complete(sheets)) > 1:
        raise DataError(
            f"Sheets {listing(found)} of {name} could each be the table. "
            "Choose one with --sheet (read_table's sheet=)."
        )
    if (
        not found
        and title is None
        and (found := complete(headed([k for k in titles if k in hidden])))
    ):
        raise DataError(
            f"The table is in the hidden sheet {listing(found)} of {name}. To read it, name it "
            "with --sheet (read_table's sheet=)."
        )
    if unread and not found:
        raise DataError(unread[0])
    for message in unread:
        warn(f"{message} The table was taken from {found[0]!r}.", DataWarning)
    if not sheets:
        raise DataError(f"{name if title is None else f'Sheet {title!r} of {name}'} is empty.")
    return max(sheets, key=lambda each: _likeness(each, wanted))


def _headed(book: Any, title: str, wanted: Sequence[str]) -> Iterator[_Sheet]:
    rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False, nrows=10 * ROWS_SNIFFED)
    lines = [line for line, row in enumerate(rows, 1) if not _is_blank(row)][:ROWS_SNIFFED]
    if texts := [[_as_text(cell).strip() for cell in rows[line - 1]] for line in lines]:
        at = header_place(texts, wanted)
        yield _Sheet(title, texts[at], lines[at])


def _likeness(sheet: _Sheet, wanted: Sequence[str]) -> float:
    """How many of the wanted columns it has. A near miss counts half."""
    names = dict.fromkeys(map(fold, sheet.header))
    absent = [name for name in map(fold, wanted) if name not in names]
    near = sum(bool(get_close_matches(name, names, n=1)) for name in absent[:20])
    return len(wanted) - len(absent) + near / 2


def _is_blank(row: list[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def _is_note(row: list[Any]) -> bool:
    return (
        len(row) > 1 and isinstance(row[0], str) and row[0].startswith("# ") and _is_blank(row[1:])
    )


def _lines_with_errors(source: Source, title: str, blank: set[int]) -> set[int]:
    """calamine gives #N/A and its kin as empty cells, so such a row would pass for a blank one."""
    try:
        with zipfile.ZipFile(source.path) as archive:
            if "content.xml" in archive.namelist():  # OpenDocument keeps an error's text.
                return set()
            cells = re.findall(rb'<(?:\w+:)?c\s[^>]*\bt="e"[^>]*', _sheet_xml(archive, title))
        return {int(line) for cell in cells for line in re.findall(rb'\br="[A-Z]+(\d+)"', cell)}
    except (zipfile.BadZipFile, ElementTree.ParseError, LookupError):
        warn(
            f"Skipped rows {listing(sorted(blank), 5)} of {source.name}, which are blank or hold "
            "only errors such as #N/A.",
            DataWarning,
        )
        return set()


def _sheet_xml(archive: zipfile.ZipFile, title: str) -> bytes:
    def elements(name: str) -> list[dict[str, str]]:
        tree = ElementTree.fromstring(archive.read(name))
        return [{k.rpartition("}")[2]: v for k, v in each.attrib.items()} for each in tree.iter()]

    book = {posixpath.basename(name): name for name in archive.namelist()}["workbook.xml"]
    folder = posixpath.dirname(book)
    ids = {each["name"]: each["id"] for each in elements(book) if {"name", "id"} <= set(each)}
    links = elements(posixpath.join(folder, "_rels", "workbook.xml.rels"))
    target = {each.get("Id"): each.get("Target", "") for each in links}[ids[title]]
    return archive.read(posixpath.normpath(posixpath.join(folder, target)).lstrip("/"))


def _as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _typed(cells: dict[str, list[Any]], lines: "pd.Index[int]", declared: Declared) -> pd.DataFrame:
    def text(values: Any) -> Text:
        return Text(pa.array(values, pa.string()).dictionary_encode())

    stored, typed, evidence = {}, {}, {}
    for name, column in cells.items():
        stored[name] = np.array([type(cell) in (int, float) for cell in column])
        typed[name] = text(["" if type(c) in (int, float) else str(c) for c in column])
        # A stored number has no decimal mark, so it counts alike for both.
        whole = sum(type(cell) in (int, float) and not cell % 1 for cell in column)
        numbers = Evidence.of_numbers(int(stored[name].sum()))._replace(digits=whole)
        evidence[name] = typed[name].evidence(lines) + numbers
    kinds, columns = declared.kinds(evidence, ","), {}
    check_marks(kinds, evidence)
    for name, column in cells.items():
        if (
            name not in declared.labels
            and 2 * sum(isinstance(c, _TEMPORAL) for c in column) > evidence[name].present
        ):
            columns[name] = pd.Series([None if c == "" else c for c in column]).array
        elif kinds[name].name == "number":
            columns[name] = typed[name].read(kinds[name])
            columns[name][stored[name]] = [c for c in column if type(c) in (int, float)]
        else:
            columns[name] = text(list(map(_as_text, column))).read(kinds[name])
    return pd.DataFrame(columns, lines)
