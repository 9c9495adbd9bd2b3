"""The middle of a sandwich variance: the covariance of a weighted total of scores.

With one score sᵢ a row, it is Σᵢ wᵢ² sᵢsᵢᵀ (White 1980). With G clusters, whose scores total
S_g = Σ wᵢsᵢ, it is G / (G − 1) Σ S_g S_gᵀ (Liang and Zeger 1986).
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from proxcausal._types import Array, Matrix
from proxcausal.passes.matrices import gram_sum
from proxcausal.passes.precision import SINGLE
from proxcausal.passes.rows import Rows
from proxcausal.passes.threads import blas_on_one_thread


def score_sums(scores: Matrix, rows: Rows, groups: int) -> Array:
    """One block's share, from scores of shape (rows, k): (groups, k), or (k, k) if no groups."""
    if not groups:
        return gram_sum(scores, rows.weight**2)
    return group_totals(scores, rows, groups, rows.weight)


def group_totals(values: Matrix, rows: Rows, groups: int, weight: Array) -> Array:
    """Σ weight × values within each group, of shape (groups, k)."""
    weight = weight.astype(np.result_type(values.dtype, SINGLE))
    members = sparse.csr_array((weight, (rows.group, np.arange(len(rows)))), (groups, len(rows)))
    totals: Array = (members @ values).astype(np.float64)
    return totals


def score_covariance(sums: Array, groups: int) -> Array:
    """The (k, k) covariance, from the total of `score_sums` over the blocks."""
    return sums.T @ sums * (groups / (groups - 1)) if groups else sums


def square_root(covariance: Array) -> Array:
    """R with RᵀR = covariance, and no more rows than its rank."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    with blas_on_one_thread():  # SciPy's threads would fight NumPy's for the cores.
        triangle, order, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None], tol=1e-12)
    root: Array = np.triu(triangle)[:rank, np.argsort(order)] * scale
    return root
