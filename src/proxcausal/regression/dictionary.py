"""Ready-made blocks of features for regressions that should miss neither lines nor bends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxcausal._types import Array, Indices, Points
from proxcausal.data.dataset import Dataset
from proxcausal.kernels.binding import bind, principal
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Axes, Factor, Gram
from proxcausal.kernels.lengths import median_length

# Next to the noise, a residual variance this small changes no fit.
NEGLIGIBLE = 1e-5

GAUSSIAN_VARIANCE = 0.5  # about that of the median Gaussian features of one normal column
_WIDE = 256

Block = Callable[[Points], Array]


@dataclass(frozen=True)
class Dictionary:
    """Blocks of features, side by side."""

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


def smooth_block(data: Dataset, gram: Gram, rank: int) -> Features:
    return Features.fit(gram, data.pilot.points, max(rank, 1), NEGLIGIBLE)


def linear_block(data: Dataset, role: str, rank: int) -> Features:
    """The role's columns, or a projection of them if they outnumber ``rank``. Total variance 1."""
    width = data.schema[role].width
    if width <= rank:
        return Features.identity(role, width).then(np.eye(width) / max(width, 1) ** 0.5)
    return smooth_block(data, Gram.of("linear", role, np.full(width, width**0.5)), rank)


def summary_blocks(data: Dataset, role: str, linear: int, smooth: int) -> tuple[Features, Features]:
    """The role's leading linear directions, and its leading Gaussian ones."""
    if (key := ("bends", role)) not in data.memo:
        features = smooth_block(data, smooth_gram(data, role), 128)
        data.memo[key] = principal(features, data, 32, 1e-3, GAUSSIAN_VARIANCE)
    return _lines(data, role).columns(linear), data.memo[key].columns(smooth)


def is_wide(data: Dataset, role: str) -> bool:
    return data.schema[role].width > _WIDE


def smooth_gram(data: Dataset, role: str) -> Gram:
    """The median Gaussian kernel; for a very wide role, on its leading linear directions.

    Summed over thousands of columns, noise would swamp the distances.
    """
    if not is_wide(data, role):
        return bind(data, role)
    if (key := ("projected", role)) not in data.memo:
        lines, width = _lines(data, role), data.schema[role].width
        projection = lines.landmarks[role].T @ lines.whitener / width
        lengths = np.full(lines.rank, median_length(data.pilot.points[role] @ projection))
        axes = Axes(role, np.arange(width), lengths, projection)
        data.memo[key] = Gram(((Factor("gaussian", (axes,)),),))
    gram: Gram = data.memo[key]
    return gram


def _lines(data: Dataset, role: str) -> Features:
    if (key := ("lines", role)) not in data.memo:
        data.memo[key] = principal(linear_block(data, role, _WIDE), data, 64, 1e-6, 1.0)
    lines: Features = data.memo[key]
    return lines


def covariate_blocks(data: Dataset, rank: int) -> list[Block]:
    """Linear in every covariate, curved in each alone, and curved in all together."""
    covariates = data.schema["x"]
    if not covariates.width:
        return []
    numeric = data.pilot.points["x"][:, : len(covariates.numeric)]
    graded = np.flatnonzero([len(np.unique(column)) > 2 for column in numeric.T])
    bends = [partial(_bends, graded)] if 1 < len(graded) <= rank else []
    return [
        linear_block(data, "x", 4 * rank),
        *bends,
        smooth_block(data, smooth_gram(data, "x"), rank // 3),
    ]


def _bends(columns: Indices, points: Points) -> Array:
    values = points["x"][:, columns]
    bends: Array = np.hstack([np.tanh(values), np.sqrt(1 + values**2) - 1.35]) / len(columns) ** 0.5
    return bends
