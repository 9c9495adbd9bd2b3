"""Blocks of features, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.data.dataset import Dataset

Block = Callable[[Points], Array]


@dataclass(frozen=True)
class Dictionary:
    """From points to a matrix of shape (rows, sum of the widths)."""

    blocks: tuple[Block, ...]
    widths: tuple[int, ...]

    @staticmethod
    def of(data: Dataset, blocks: Sequence[Block]) -> "Dictionary":
        """The blocks that have any columns."""
        sized = [(block, block(data.pilot[:1].points).shape[1]) for block in blocks]
        return Dictionary(tuple(b for b, width in sized if width), tuple(w for _, w in sized if w))

    @property
    def block_numbers(self) -> Indices:
        return np.repeat(np.arange(len(self.widths)), self.widths)

    def __call__(self, points: Points) -> Array:
        nothing = np.empty((len(points["a"]), 0))
        return np.hstack([nothing, *(block(points) for block in self.blocks)])
