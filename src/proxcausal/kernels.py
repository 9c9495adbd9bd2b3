"""Kernels for the roles of a method. They compose with ``+`` and ``*``."""

from proxcausal.features.kernel_settings import (
    Categorical,
    ColumnwiseGaussian,
    Gaussian,
    Kernel,
    Linear,
    Matern,
)

__all__ = ["Categorical", "ColumnwiseGaussian", "Gaussian", "Kernel", "Linear", "Matern"]
