"""Scales on which two means are compared."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array


@dataclass(frozen=True)
class Scale:
    """An effect is inverse(link(mean₁) − link(mean₀)). Intervals are formed before the inverse."""

    name: str
    link: Callable[[Array], Array]
    derivative: Callable[[Array], Array]  # of the link
    inverse: Callable[[Array], Array]


DIFFERENCE = Scale("difference", np.asarray, np.ones_like, np.asarray)
