"""Matrices with one row a unit. They lie column by column, so that joining columns is one copy.

Results take the lower precision of their operands, but totals over rows are double. Indicators of
many cells are sparse.
"""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from proxcausal._types import Array, Matrix
from proxcausal.passes.precision import SINGLE
from proxcausal.passes.threads import blas_on_one_thread


def times(values: Array, matrix: Array) -> Array:
    """values @ matrix, in the precision of ``values``."""
    return (matrix.astype(values.dtype, copy=False).T @ values.T).T


def over_rows(left: Array, right: Array) -> Array:
    """leftᵀ right. For a small result, `@` would hold up other threads."""
    total: Array = np.dot(left.T, right).astype(np.float64, copy=False)
    return total


def gram_sum(features: Matrix, weight: Array) -> Array:
    """Σ wᵢ fᵢ fᵢᵀ, by a symmetric product at half the cost of a general one."""
    if not isinstance(features, np.ndarray):
        return cross_sum(features, features, weight)
    scaled = by_row(features, np.sqrt(weight))
    return over_rows(scaled, scaled)


def cross_sum(left: Matrix, right: Matrix, weight: Array) -> Array:
    """Σ wᵢ lᵢ rᵢᵀ. ``right``, which should be the narrower, takes the weights and the precision."""
    if not isinstance(right, np.ndarray):
        total: Array = left.T @ sparse.csr_array(right * weight[:, None])
        return total
    right = right.astype(SINGLE if left.dtype == SINGLE else np.float64, copy=False)
    return over_rows(left, by_row(right, weight))


def beside(parts: Iterable[Array], dtype: Any = None) -> Array:
    """`numpy.hstack`, for one part or more."""
    parts = list(parts)
    dtype = dtype or (SINGLE if any(part.dtype == SINGLE for part in parts) else np.float64)
    shape = len(parts[0]), sum(part.shape[1] for part in parts)
    joined: Array = np.concatenate(parts, axis=1, out=np.empty(shape, dtype, order="F"))
    return joined


def with_constant(values: Array) -> Array:
    columns = values[:, None] if values.ndim == 1 else values
    return beside([np.ones((len(values), 1)), columns], np.float64)


def dense(values: Matrix) -> Array:
    full: Array = values if isinstance(values, np.ndarray) else values.toarray()
    return full


def columns_of(values: Array, places: Any) -> Array:
    """values[:, places]; a view, if they are neighbours in order."""
    if len(places) and (np.diff(places) == 1).all():
        return values[:, places[0] : places[-1] + 1]
    return np.asarray(values.T[places].T)


def rows_of(values: Array, which: Any) -> Array:
    """values[which], still column by column."""
    if isinstance(which, slice):
        return values[which]
    if not values.flags.f_contiguous:  # `take` would first copy all of it.
        return np.asfortranarray(values[which])
    return np.take(values.T, np.flatnonzero(which) if which.dtype == bool else which, axis=-1).T


def by_row(values: Array, factor: Array) -> Array:
    """Each row times its factor, in the precision of ``values``. If all are 1, no copy is made."""
    if (factor == 1).all():
        return values
    scaled: Array = values.T * factor.astype(np.result_type(values.dtype, SINGLE), copy=False)
    return scaled.T


def row_dots(left: Array, right: Array) -> Array:
    """lᵢᵀrᵢ for each row."""
    dots: Array = np.einsum("ij,ij->i", left, right)
    return dots


def row_products(left: Matrix, right: Array) -> Array:
    """lᵢ ⊗ rᵢ for each row; sparse, if ``left`` is."""
    rows, width = left.shape[0], right.shape[1]
    if isinstance(left, np.ndarray):
        products: Array = np.multiply(left.T[:, None], right.T, order="C")
        return products.reshape(left.shape[1] * width, rows).T
    left = left.tocoo()
    values = (left.data[:, None] * right[left.row]).ravel()
    places = left.row.repeat(width), (left.col[:, None] * width + np.arange(width)).ravel()
    return cast(Array, sparse.csr_array((values, places), (rows, left.shape[1] * width)))


def square_root(covariance: Array) -> Array:
    """R with RᵀR = covariance, and no more rows than its rank."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    with blas_on_one_thread():  # SciPy's threads would fight NumPy's for the cores.
        triangle, order, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None], tol=1e-12)
    root: Array = np.triu(triangle)[:rank, np.argsort(order)] * scale
    return root
