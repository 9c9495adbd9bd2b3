"""Weighted ridge regression and its closed-form leave-one-out loss."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from proxcausal._types import Array, Indices
from proxcausal.features.nystrom import triangular_inverse
from proxcausal.features.penalty import Penalty, best_penalty, for_all_rows
from proxcausal.passes.dataset import Dataset
from proxcausal.passes.matrices import cross_sum, gram_sum, over_rows, row_dots
from proxcausal.passes.precision import SINGLE, for_ranking
from proxcausal.passes.rows import Rows
from proxcausal.passes.threads import blas_on_all_threads, blas_on_one_thread

_WHOLE_TARGETS, _SKETCH_ABOVE_ROWS = 64, 400
_MOST_FOR_ONE_THREAD = 1000  # columns of a matrix to factorise


class RegressionSums(NamedTuple):
    """What least squares of targets t on features f needs of the rows."""

    gram: Array  # Σ w f fᵀ, (features, features)
    cross: Array  # Σ w f tᵀ, (features, targets); a vector for one target
    squares: Array  # Σ w t², (targets,)
    mass: float  # Σ w

    @staticmethod
    def of(features: Array, targets: Array, weight: Array) -> "RegressionSums":
        gram, cross = gram_sum(features, weight), cross_sum(features, targets, weight)
        squares = over_rows(np.square(targets), weight.astype(np.result_type(targets, SINGLE)))
        return RegressionSums(gram, cross, squares, weight.sum())

    def ridge(self, penalty: float) -> Array:
        """The β that minimises the mean of (t − fᵀβ)², plus ``penalty`` ‖β‖²."""
        return ridge_solve(self.gram, self.cross, self.mass * penalty)


def cholesky_inverse(matrix: Array) -> Array:
    """The lower triangle R with RᵀR = matrix⁻¹, for a positive definite matrix."""
    if not 0 < len(matrix) <= _MOST_FOR_ONE_THREAD:
        with blas_on_all_threads():
            return triangular_inverse(np.linalg.cholesky(matrix).astype(np.float64, copy=False))
    with blas_on_one_thread():  # SciPy's threads would fight NumPy's for the cores.
        lower, failed = lapack.dpotrf(matrix.T, lower=1, clean=1)
        if failed:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
        root: Array = lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]
    return root


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, at under half the cost of a general one."""
    root = cholesky_inverse(matrix)
    return root.T @ root


def ridge_inverse(gram: Array, ridge: float) -> Array:
    """(gram + ridge I)⁻¹."""
    return np.linalg.inv(gram + ridge * np.eye(len(gram))).astype(np.float64, copy=False)


def ridge_solve(gram: Array, cross: Array, ridge: float) -> Array:
    """(gram + ridge I)⁻¹ cross."""
    return np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), cross).astype(
        np.float64, copy=False
    )


def spectrum(gram: Array) -> tuple[Array, Array]:
    """Eigenvalues, never negative, and eigenvectors."""
    values, vectors = np.linalg.eigh(gram)
    return np.maximum(values, 0.0), vectors


def symmetric_root(covariance: Array) -> Array:
    """It is unique, so nothing hangs on the signs of eigenvectors."""
    values, vectors = spectrum(covariance)
    root: Array = (vectors * np.sqrt(values)[..., None, :]) @ vectors.mT
    return root


def choose_penalty(
    fixed: float | None,
    grid: Array,
    data: Dataset,
    rows: Rows,
    problem: Callable[[], tuple[Array, Array]],
) -> Penalty:
    """The fixed penalty, or the best by leave-one-out on ``rows`` of the pilot.

    ``problem`` gives the features and the targets of those rows.
    """
    if fixed is not None:
        return Penalty(fixed)
    tuned = best_penalty(grid, leave_out_loss(*problem(), rows, grid))
    return for_all_rows(tuned, len(data.pilot) / data.rows)


def leave_out_loss(features: Array, targets: Array, rows: Rows, grid: Array) -> Array:
    """Mean squared error on each row, or each cluster, of the fit that left it out.

    With H = F (FᵀF + nλ)⁻¹ Fᵀ, a cluster's held-out residuals are (I − H_gg)⁻¹ times its ordinary
    ones; for one row, rᵢ / (1 − Hᵢᵢ). These are the losses for λ₁, λ₃ and ζ in the paper's
    supplement, under "Hyperparameter Selection". F is (rows, features), and the result (grid,).
    """
    root, mass = np.sqrt(rows.weight)[:, None], rows.weight.sum()
    scaled, targets = features * root, _sketched(targets.reshape(len(rows), -1)) * root
    values, vectors = spectrum(scaled.T @ scaled)
    # Directions far below the least penalty take no part in any fit.
    active = values > 1e-7 * mass * grid[0]
    rotated = scaled @ vectors[:, active]
    gains = 1 / (values[active] + mass * grid[:, None])
    projected = rotated.T @ targets
    alone, clusters = _by_cluster_size(rows)
    slack = np.maximum(1 - gains @ np.square(rotated[alone]).T, 1e-12)
    members = [rotated[cluster] for cluster in clusters]
    rotated, projected, targets = (for_ranking(len(rows), m) for m in (rotated, projected, targets))
    loss = np.empty(len(grid))
    for i, gain in enumerate(gains):
        residual = rotated @ (gain[:, None].astype(rotated.dtype) * projected)
        residual -= targets
        loss[i] = row_dots(residual, residual)[alone] @ slack[i] ** -2
        for cluster, stack in zip(clusters, members, strict=True):
            loss[i] += np.square(_left_out(stack * np.sqrt(gain), residual[cluster])).sum()
    return loss / float(mass)


def _sketched(targets: Array) -> Array:
    """Fewer columns with the same sums of squares, in expectation. The leading ones stay whole."""
    if len(targets) <= _SKETCH_ABOVE_ROWS or targets.shape[1] <= 1.5 * _WHOLE_TARGETS:
        return targets
    rest = targets[:, _WHOLE_TARGETS:]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rest.shape[1], _WHOLE_TARGETS // 2))
    return np.hstack([targets[:, :_WHOLE_TARGETS], rest @ signs / np.sqrt(signs.shape[1])])


def _left_out(stack: Array, residual: Array) -> Array:
    """(I − FFᵀ)⁻¹ r for a stack of clusters, solved on the smaller side of F."""
    _, size, rank = stack.shape
    if size <= rank:
        return ridge_solve(-stack @ stack.mT, residual, 1 + 1e-12)
    return residual + stack @ ridge_solve(-stack.mT @ stack, stack.mT @ residual, 1 + 1e-12)


def _by_cluster_size(rows: Rows) -> tuple[Indices, list[Indices]]:
    """The rows that stand alone, and for each larger size a (clusters, size) array of rows."""
    _, cluster, sizes = np.unique(rows.cluster, return_inverse=True, return_counts=True)
    order = np.argsort(cluster, kind="stable")
    size_of_row = sizes[cluster[order]]
    larger = [order[size_of_row == size].reshape(-1, size) for size in np.unique(sizes[sizes > 1])]
    return order[size_of_row == 1], larger
