"""Blocks of features, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.features.nystrom import Features
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import beside
from proxcausal.passes.precision import like
from proxcausal.passes.sharing import once

Block = Callable[[Points], Array]


@dataclass(frozen=True)
class Dictionary:
    """From points to a matrix of shape (rows, sum of the widths)."""

    blocks: tuple[Block, ...]
    widths: tuple[int, ...]

    @staticmethod
    def of(data: Dataset, blocks: Sequence[Block]) -> "Dictionary":
        """The blocks that have any columns."""
        first = data.pilot[:1].points
        widths = [b.rank if isinstance(b, Features) else b(first).shape[1] for b in blocks]
        kept = tuple(block for block, width in zip(blocks, widths, strict=True) if width)
        return Dictionary(kept, tuple(filter(None, widths)))

    @property
    def block_numbers(self) -> Indices:
        return np.repeat(np.arange(len(self.widths)), self.widths)

    def __call__(self, points: Points) -> Array:
        return once(points, self, self._join)

    def _join(self, points: Points) -> Array:
        none = like(points, np.empty((len(points["a"]), 0)))
        return beside([none, *(once(points, block, block) for block in self.blocks)])
