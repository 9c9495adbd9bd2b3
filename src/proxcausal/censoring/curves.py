"""Survival curves by dose: a curve with one outcome for each time of the grid."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from proxcausal._types import Array
from proxcausal.inference.curve import Curve
from proxcausal.inference.errors import Errors
from proxcausal.inference.population import EVERYONE, Population


@dataclass(frozen=True)
class SurvivalCurves:
    """1 less the cumulative incidence of the event of interest."""

    times: Array  # (K + 1,), from 0
    curve: Curve  # at the K times after 0
    errors: Errors
    any_cause: "SurvivalCurves | None" = None  # if other events compete with this one

    def __call__(self, doses: Array, population: Population = EVERYONE) -> Array:
        """(doses, K + 1), projected on the curves that fall from 1 and stay above 0."""
        return never_rising(self.unconstrained(doses, population))

    def unconstrained(self, doses: Array, population: Population = EVERYONE) -> Array:
        return np.column_stack([np.ones(len(doses)), self.curve(doses, population)])


def never_rising(curves: Array) -> Array:
    """Each row's nearest falling curve, by least squares, within 0 and 1."""
    falling = [optimize.isotonic_regression(each, increasing=False).x for each in curves]
    return np.clip(falling, 0.0, 1.0)
