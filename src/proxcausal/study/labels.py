"""Covariates with thousands of labels, whose matrix of indicators D is never dense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from proxcausal._errors import DataError
from proxcausal._labels import in_order, plain_label
from proxcausal._types import Array, Indices, Label, Points

# The key in a row's points under which its labels' numbers travel, one column a covariate.
ABSORBED = "absorbed"


@dataclass(frozen=True)
class LabelNumbers:
    """Numbers the labels of all the absorbed covariates in one sequence."""

    numbers: dict[str, dict[Label, int]]

    @staticmethod
    def of(labels: Mapping[str, Any]) -> "LabelNumbers":
        return LabelNumbers.in_order({name: in_order(each) for name, each in labels.items()})

    @staticmethod
    def in_order(labels: Mapping[str, Sequence[Label]]) -> "LabelNumbers":
        numbers, start = {}, 0
        for name, levels in labels.items():
            numbers[name] = {level: start + i for i, level in enumerate(levels)}
            start += len(levels)
        return LabelNumbers(numbers)

    def __call__(self, labels: Mapping[str, "pd.Series[Any]"]) -> Array:
        columns = []
        for name, numbers in self.numbers.items():
            codes, distinct = pd.factorize(labels[name])
            plain = list(map(plain_label, distinct))
            if unknown := [each for each in plain if each not in numbers]:
                raise DataError(f"Column {name!r} has no label {unknown[0]!r} in the data.")
            columns.append(np.array([numbers[each] for each in plain])[codes])
        return np.column_stack(columns).astype(np.float64)


@dataclass(frozen=True)
class LabelSums:
    """Sums by label, as pieces that each hold only the labels that some rows had.

    Pieces are merged once they outgrow the first, so adding many blocks takes linear time.
    """

    pieces: tuple[tuple[Indices, Array], ...]

    @staticmethod
    def of(points: Points, values: Array, weight: Array) -> "LabelSums":
        """DᵀW ``values``."""
        numbers = points[ABSORBED].astype(np.intp)
        weighted = values * weight[:, None]
        return LabelSums(tuple((column, weighted) for column in numbers.T))._merged()

    def __add__(self, other: "LabelSums") -> "LabelSums":
        both = LabelSums(self.pieces + other.pieces)
        first, *rest = (len(numbers) for numbers, _ in both.pieces)
        return both._merged() if sum(rest) >= first else both

    def total(self) -> tuple[Indices, Array]:
        """The labels that were seen, in order, and their sums, of shape (labels, columns)."""
        return self._merged().pieces[0]

    def _merged(self) -> "LabelSums":
        numbers, values = (np.concatenate(each) for each in zip(*self.pieces, strict=True))
        distinct, places = np.unique(numbers, return_inverse=True)
        adder = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        return LabelSums(((distinct, np.asarray(adder @ values)),))
