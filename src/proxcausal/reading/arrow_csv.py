"""Arrow's reader, on one block of delimited text."""

import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from proxcausal._types import Array, Indices
from proxcausal.reading.numerals import ARROW_GAPS, Text, Words

_CODED = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class Columns:
    parsed: list[str]  # those that Arrow read as numbers
    numbers: Array  # (rows, those)
    present: Indices  # how many numbers each has
    fractions: Indices  # and how many of those are not whole
    texts: dict[str, Text]  # the rest

    @property
    def rows(self) -> int:
        return len(self.numbers)

    def has_empty_row(self) -> bool:
        empty = np.asarray(np.isnan(self.numbers[:, :1]).all(axis=1))
        empty[empty] = np.isnan(self.numbers[empty]).all(axis=1)
        for text in self.texts.values():
            empty &= empty.any() and text.empty()
        return bool(empty.any())


@dataclass
class ArrowParser:
    """``numeric`` loses a column once Arrow has failed on it."""

    numeric: list[str]
    mark: str  # the decimal one
    _words: Callable[[Any], Words] = field(default_factory=lambda: lru_cache(1024)(Words))

    def __call__(
        self, data: bytes, separator: str, width: int, places: dict[str, int]
    ) -> Columns | None:
        """None if some row has another width."""

        def read(numeric: list[str]) -> pa.Table | None:
            floats = set(numeric)
            kinds = {str(p): pa.float64() if k in floats else _CODED for k, p in places.items()}
            table = self._read(data, separator, width, kinds)
            return None if table is None else table.rename_columns(list(places))

        table = read(numeric := self.numeric)
        if table is None and numeric and (strings := read([])) is not None:
            numeric = self.numeric = self._parsing(strings, numeric)
            table = read(numeric)
        if table is None or not len(table):
            return None
        numbers = np.empty((len(table), 0))
        if numeric:
            (batch,) = table.select(numeric).combine_chunks().to_batches()
            numbers = batch.to_tensor(null_to_nan=True, row_major=False).to_numpy()
        others = sorted(set(places) - set(numeric))
        texts = {name: Text(table[name].combine_chunks(), self._words) for name in others}
        present = len(numbers) - np.count_nonzero(np.isnan(numbers), axis=0)
        whole = np.count_nonzero(numbers == np.rint(numbers), axis=0)
        return Columns(numeric, numbers, present, present - whole, texts)

    def _read(
        self, data: bytes, separator: str, width: int, kinds: dict[str, pa.DataType]
    ) -> pa.Table | None:
        names = list(map(str, range(width)))
        with suppress(pa.ArrowInvalid):
            return csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(column_names=names, block_size=len(data) + 1, use_threads=False),
                csv.ParseOptions(
                    delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
                ),
                csv.ConvertOptions(
                    column_types=kinds,
                    include_columns=list(kinds),
                    null_values=ARROW_GAPS,
                    decimal_point=self.mark,
                    check_utf8=False,
                ),
            )
        return None

    def _parsing(self, texts: pa.Table, names: list[str]) -> list[str]:
        """Those that Arrow can parse, found by halving, since one stray cell fails them all."""
        buffer = io.BytesIO()
        csv.write_csv(texts.select(names), buffer, csv.WriteOptions(include_header=False))
        kinds = dict.fromkeys(map(str, range(len(names))), pa.float64())
        if self._read(buffer.getvalue(), ",", len(names), kinds) is not None:
            return names
        half = len(names) // 2
        return (
            self._parsing(texts, names[:half]) + self._parsing(texts, names[half:]) if half else []
        )
