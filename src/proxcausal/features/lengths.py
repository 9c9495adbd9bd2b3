"""The median heuristic."""

import numpy as np
from scipy.spatial.distance import pdist

from proxcausal._types import Array, Indices

# The pilot is in random order, so its first rows are a fair sample.
MEDIAN_ROWS = 2048
_STRIP = 64


def median_length(values: Array) -> float:
    """The length l with l² = half the median squared distance between rows.

    Where half the pairs or more are ties, the median is taken over the pairs that differ.
    """
    if (values == values[0]).all():
        return 1.0
    rows = values[:MEDIAN_ROWS]
    if (rows == values[0]).all():
        rows = np.vstack([values[:1], values[(values != values[0]).any(axis=1)][:MEDIAN_ROWS]])
    pairs = _squared_distances(rows)
    ties = np.count_nonzero(pairs < 1e-12)
    if ties == len(pairs):
        return 1.0
    skipped = ties if 2 * ties >= len(pairs) else 0
    ends = skipped + len(pairs)
    return float(np.sqrt(_ranked(pairs, np.array([(ends - 1) // 2, ends // 2])).mean() / 2))


def _ranked(values: Array, ranks: Indices) -> Array:
    """The values at these neighbouring ranks. A sample brackets them, so that few are sorted."""
    sample = np.sort(values[::101])
    share = ranks[0] / len(values)
    low, high = sample[
        (np.clip([share - 0.02, share + 0.02], 0, 1) * (len(sample) - 1)).astype(int)
    ]
    above = values >= low
    inside = values[above & (values <= high)]
    places = ranks - (len(values) - np.count_nonzero(above))
    if places[0] < 0 or places[-1] >= len(inside):
        inside, places = values, ranks
    found: Array = np.partition(inside, places)[places]
    return found


def _squared_distances(rows: Array) -> Array:
    if rows.shape[1] <= 16:
        return pdist(rows, "sqeuclidean")
    norms = np.einsum("ij,ij->i", rows, rows)
    pairs = []
    for start in range(0, len(rows), _STRIP):  # of the lower triangle
        strip, before = slice(start, start + _STRIP), slice(start + _STRIP)
        squared = norms[strip, None] + norms[before] - 2 * (rows[strip] @ rows[before].T)
        squared[squared < 1e-13 * norms[before]] = 0.0
        pairs += [
            squared[:, :start].ravel(),
            squared[:, start:][np.tri(len(squared), k=-1, dtype=bool)],
        ]
    return np.concatenate(pairs)
