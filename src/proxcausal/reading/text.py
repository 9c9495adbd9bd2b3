"""A delimited text file as a table.

The first rows suggest each column's kind, and the file is read on that guess. If the whole file
then shows otherwise, it is read again.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from proxcausal._errors import DataError
from proxcausal._types import Array
from proxcausal.reading.arrow_csv import ArrowParser, Columns
from proxcausal.reading.decoding import WrongEncodingError, evident_encoding, likeliest_encoding
from proxcausal.reading.delimited import Body, first_text
from proxcausal.reading.dialect import Dialect
from proxcausal.reading.numerals import (
    EXACT_INTEGERS,
    Declared,
    Evidence,
    Kind,
    check_marks,
    glance,
)
from proxcausal.reading.sources import Source

T = TypeVar("T")

_CELLS_GLANCED = 5000
_NO_MARK = "\x7f"  # With this for a decimal mark, Arrow takes only whole numbers.


def read_text(
    source: Source,
    wanted: Sequence[str],
    declared: Declared,
    separator: str | None,
    encoding: str | None,
    gather: Callable[[Iterator[pd.DataFrame]], T],
) -> T:
    """``gather`` takes the parts, whose index is the line."""
    read = partial(_read, source, wanted, declared, separator, gather)
    if encoding := encoding or evident_encoding(source.start):
        return read(encoding)
    with suppress(WrongEncodingError):
        return read("utf-8")
    return read(likeliest_encoding(source, wanted))


def _read(
    source: Source,
    wanted: Sequence[str],
    declared: Declared,
    separator: str | None,
    gather: Callable[[Iterator[pd.DataFrame]], T],
    encoding: str,
) -> T:
    dialect = Dialect.of(first_text(source, encoding), separator, wanted, source.name)
    sample = dialect.sample[: max(_CELLS_GLANCED // len(dialect.places), 2)]
    evidence = {
        name: glance([cells[place] for cells in sample]) for name, place in dialect.places.items()
    }
    kinds, rounded, attempts = declared.kinds(evidence, dialect.separator), set[str](), 0
    while True:
        # Seen as text, a file always gives the same evidence, so the search ends.
        offered = {k: e for k, e in evidence.items() if k not in rounded and attempts < 2}
        parser = _parser(offered, kinds, declared.decimal, dialect.separator)
        reading = _Reading(Body(source, encoding, dialect, parser), kinds)
        table, evidence = gather(iter(reading)), reading.evidence()
        found = declared.kinds(evidence, dialect.separator)
        if found == kinds and not reading.rounded:
            check_marks(kinds, evidence)
            reading.body.warn()
            return table
        kinds, rounded, attempts = found, rounded | reading.rounded, attempts + 1


def _parser(
    evidence: dict[str, Evidence], kinds: dict[str, Kind], decimal: str | None, separator: str
) -> ArrowParser:
    """Arrow's numbers say nothing of how they were written, so it gets only the clear columns."""
    numeric = {name: seen for name, seen in evidence.items() if kinds[name].name == "number"}
    marks = {decimal or seen.mark for seen in numeric.values()} - {None}
    mark = "," if "," in marks else "."
    plain = mark == "." and separator != ";" and not any(e.either_comma for e in numeric.values())
    clear = [
        name
        for name, seen in numeric.items()
        if kinds[name].mark == mark and (decimal or seen.mark or plain or not seen.either)
    ]
    return ArrowParser(clear, mark if marks or plain else _NO_MARK)


@dataclass
class _Reading:
    """One pass, which also gathers the evidence."""

    body: Body
    kinds: dict[str, Kind]
    rounded: set[str] = field(default_factory=set)  # where Arrow may have merged identifiers
    _texts: dict[str, Evidence] = field(default_factory=dict)
    _counts: dict[tuple[str, ...], Array] = field(default_factory=dict)  # by the columns parsed

    def __iter__(self) -> Iterator[pd.DataFrame]:
        rows = 0
        for lines, block in self.body:
            yield self._frame(lines, block, rows)
            rows += block.rows
        if not rows:
            raise DataError(f"{self.body.source.name} has a header but no rows.")

    def evidence(self) -> dict[str, Evidence]:
        found = dict(self._texts)
        for names, counts in self._counts.items():
            for name, (present, fractions) in zip(names, counts.T.tolist(), strict=True):
                seen = Evidence.of_numbers(present, fractions, self.body.parser.mark)
                found[name] = found[name] + seen if name in found else seen
        return {name: found[name] for name in self.kinds}

    def _frame(self, lines: "pd.Index[int]", block: Columns, rows_before: int) -> pd.DataFrame:
        numbers, names = block.numbers, tuple(block.parsed)
        self._counts[names] = self._counts.get(names, 0) + np.array(
            [block.present, block.fractions]
        )
        for place in np.flatnonzero((block.fractions == 0) & (block.present > 0)):
            if np.nanmax(np.abs(numbers[:, place])) >= EXACT_INTEGERS:
                self.rounded.add(block.parsed[place])
        frame = pd.DataFrame(numbers, lines, block.parsed, copy=False)
        if not block.texts:
            return frame
        columns = {}
        for name, text in block.texts.items():
            self._texts[name] = self._texts.get(name, Evidence()) + text.evidence(
                lines, rows_before
            )
            columns[name] = text.read(self.kinds[name])
        return pd.concat([frame, pd.DataFrame(columns, lines)], axis=1)[list(self.kinds)]
