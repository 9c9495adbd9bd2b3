"""Kernels and features settled on one data set."""

import numpy as np

from proxcausal._types import Array
from proxcausal.data.dataset import Dataset
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Gram
from proxcausal.kernels.settings import Gaussian, Kernel

MEDIAN_GAUSSIAN = Gaussian()


def bind(data: Dataset, role: str, kernel: Kernel = MEDIAN_GAUSSIAN) -> Gram:
    """The kernel on one role, with its lengths taken from the pilot."""
    if (role, kernel) not in data.memo:
        data.memo[role, kernel] = kernel._bind(role, data.schema[role], data.pilot.points[role])
    gram: Gram = data.memo[role, kernel]
    return gram


def dose_features(data: Dataset, gram: Gram, rank: int) -> Features:
    """Features of the treatment that also span doses too rare to be in the pilot."""
    return Features.fit(gram, {"a": data.distinct_doses}, rank)


def principal(features: Features, data: Dataset, most: int, floor: float = 1e-4) -> Features:
    """The features' leading directions of variation, down to ``floor`` times the first."""
    values = features(data.pilot.points)
    centred = values - values.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred / len(values))
    leading: Array = directions[:, variances > max(floor * variances[-1], 1e-12)]
    return features.then(leading[:, ::-1][:, :most])
