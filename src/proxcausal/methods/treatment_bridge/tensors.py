"""A basis for the second stage's sᵢ, which has far fewer dimensions than their q × p entries."""

from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array
from proxcausal.features.kernels import KernelFunction
from proxcausal.features.nystrom import Features
from proxcausal.passes.matrices import row_dots


@dataclass(frozen=True)
class TensorBasis:
    """An orthonormal basis for matrices like leftᵢ rightᵢᵀ, built from s of them.

    Two such matrices have the inner product (leftᵢᵀleftⱼ)(rightᵢᵀrightⱼ), which for the sᵢ is
    Algorithm 1's BᵀK_ZZ B ⊙ K_ÃÃ. The coordinates are that kernel's Nyström features.
    """

    left: Array  # (s, q)
    right: Array  # (s, p)
    loadings: Array  # (s, s)

    @staticmethod
    def fit(left: Array, right: Array, rank: int, tolerance: float) -> "TensorBasis":
        kernel = KernelFunction.of("linear", "left", np.ones(left.shape[1]))
        kernel *= KernelFunction.of("linear", "right", np.ones(right.shape[1]))
        found = Features.fit(kernel, {"left": left, "right": right}, rank, tolerance)
        return TensorBasis(found.landmarks["left"], found.landmarks["right"], found.loadings)

    def __call__(self, left: Array, right: Array) -> Array:
        """The coordinates of each leftᵢ rightᵢᵀ, of shape (rows, s)."""
        similarity = left @ self.left.T
        similarity *= right @ self.right.T
        return similarity @ self.loadings

    def project(self, matrix: Array) -> Array:
        """From any (q, p) matrix to its s coordinates."""
        return row_dots(self.left @ matrix, self.right) @ self.loadings

    def expand(self, coordinates: Array) -> Array:
        """From s coordinates to their (q, p) matrix."""
        return self.left.T @ (self.right * (self.loadings @ coordinates)[:, None])

    def rotated(self, rotation: Array) -> "TensorBasis":
        return TensorBasis(self.left, self.right, self.loadings @ rotation)
