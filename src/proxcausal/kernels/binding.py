"""Kernels and features settled on one data set."""

from dataclasses import replace

import numpy as np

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


def principal(features: Features, data: Dataset, most: int, floor: float, total: float) -> Features:
    """The centred features' leading directions, down to ``floor`` times the first's variance.

    They are scaled to a ``total`` variance, so that a prior means the same in any dimension.
    """
    values = features(data.pilot.points)
    weight = data.pilot.weight / data.pilot.weight.sum()
    centred = (values - weight @ values) * np.sqrt(weight)[:, None]
    variances, directions = np.linalg.eigh(centred.T @ centred)
    kept = np.flatnonzero(variances > max(floor * variances.max(initial=0), 1e-12))[::-1][:most]
    scale = np.sqrt(total / max(variances[kept].sum(), 1e-12))
    return replace(features, offset=weight @ values).then(scale * directions[:, kept])
