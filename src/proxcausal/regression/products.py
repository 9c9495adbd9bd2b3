"""The second stage of a two-stage method, whose features are tensor products."""

from dataclasses import dataclass

import numpy as np

from proxcausal._types import Array
from proxcausal.kernels.features import Features
from proxcausal.kernels.gram import Gram
from proxcausal.regression.ridge import row_dots


@dataclass(frozen=True)
class ProductBasis:
    """An orthonormal basis for tensors like leftᵢ ⊗ rightᵢ, built from some of them.

    A tensor is held as a (left width, right width) matrix.
    """

    left: Array
    right: Array
    whitener: Array

    @staticmethod
    def fit(left: Array, right: Array, rank: int) -> "ProductBasis":
        gram = Gram.of("linear", "left", np.ones(left.shape[1]))
        gram *= Gram.of("linear", "right", np.ones(right.shape[1]))
        found = Features.fit(gram, {"left": left, "right": right}, rank)
        return ProductBasis(found.landmarks["left"], found.landmarks["right"], found.whitener)

    def __call__(self, left: Array, right: Array) -> Array:
        """The coordinates of leftᵢ ⊗ rightᵢ, one row each."""
        similarity = left @ self.left.T
        similarity *= right @ self.right.T
        return similarity @ self.whitener

    def project(self, tensor: Array) -> Array:
        return row_dots(self.left @ tensor, self.right) @ self.whitener

    def expand(self, coordinates: Array) -> Array:
        return self.left.T @ (self.right * (self.whitener @ coordinates)[:, None])

    def rotated(self, rotation: Array) -> "ProductBasis":
        return ProductBasis(self.left, self.right, self.whitener @ rotation)
