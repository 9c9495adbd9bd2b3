"""Kernels for the roles of a method. They compose with ``+`` and ``*``."""

from proxcausal.kernels.settings import (
    Categorical,
    ColumnwiseGaussian,
    Gaussian,
    Kernel,
    Linear,
    Matern,
)

__all__ = ["Categorical", "ColumnwiseGaussian", "Gaussian", "Kernel", "Linear", "Matern"]
