"""Looking up the features of a dose, in passes over a large table."""

import numpy as np

from proxcausal.features.algebra import DoseTable, FeatureMap
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.precision import SINGLE
from proxcausal.passes.shortcuts import is_long_and_graded

_KNOTS = 2048
_MOST_ERROR = 5e-4  # in a feature, halfway between two knots


def tabulated(data: Dataset, features: FeatureMap) -> FeatureMap:
    """The same features; from a table, if that pays and is accurate."""
    if not is_long_and_graded(data):
        return features
    low, high = data.distinct_doses[[0, -1], 0]
    doses, step = np.linspace(low, high, 2 * _KNOTS - 1, retstep=True)
    exact = features({"a": doses[:, None]})
    table = DoseTable(float(low), 2 * float(step), np.ascontiguousarray(exact[::2], SINGLE))
    between, seen = {"a": doses[1::2, None]}, {"a": data.pilot.points["a"]}
    # A long tail spreads the knots too thinly, and a jump may lie between two of them.
    errors = table(between) - exact[1::2], table(seen) - features(seen)
    return features if max(np.abs(each).max() for each in errors) > _MOST_ERROR else table
