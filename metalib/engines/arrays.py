"""Array types, and linear algebra on many small matrices at once.

The matrix axes come first here, so that each step is one long vector operation. For the
1 × 1 to 4 × 4 matrices of meta-analysis that is several times faster than a LAPACK call per
matrix, and a matrix that is not positive definite gives NaN in its own place, not an exception
for the whole stack.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def inverse_cholesky(matrices: Array) -> tuple[Array, Array]:
    """For each A = C Cᵀ in a (d, d, ...) stack, the lower triangular C⁻¹ and log |A|."""
    size = len(matrices)
    factor, inverse = np.zeros(matrices.shape), np.zeros(matrices.shape)
    log_determinant = np.zeros(matrices.shape[2:])
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(size):
            column = matrices[j:, j]
            if j:
                column = column - np.einsum("ik...,k...->i...", factor[j:, :j], factor[j, :j])
            log_determinant += np.log(column[0])
            inverse[j, j] = 1 / np.sqrt(column[0])
            factor[j:, j] = column * inverse[j, j]
            if j:
                row = np.einsum("k...,ki...->i...", factor[j, :j], inverse[:j, :j])
                inverse[j, :j] = -row * inverse[j, j]
    return inverse, log_determinant


def invert(matrices: Array) -> tuple[Array, Array]:
    """For each positive definite A in a (d, d, ...) stack, A⁻¹ and log |A|."""
    if len(matrices) == 1:
        positive = np.where(matrices > 0, matrices, np.nan)
        return 1 / positive, np.log(positive[0, 0])
    root, log_determinant = inverse_cholesky(matrices)
    return np.einsum("ki...,kj...->ij...", root, root), log_determinant


def matrix_axes_first(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.transpose(-2, -1, *range(matrices.ndim - 2)))


def matrix_axes_last(matrices: Array) -> Array:
    return matrices.transpose(*range(2, matrices.ndim), 0, 1)


def diagonals(matrices: Array) -> Array:
    """The diagonals of a (..., d, d) stack."""
    return matrices.diagonal(axis1=-2, axis2=-1)


def outer(vectors: Array) -> Array:
    """v vᵀ for each v in a (..., d) stack."""
    return vectors[..., :, None] * vectors[..., None, :]


def correlations(covariances: Array) -> Array:
    """Correlations of a (..., d, d) stack; NaN beside a zero variance."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return covariances / outer(np.sqrt(diagonals(covariances)))


def symmetric_blocks(upper: Array, cross: Array, lower: Array) -> Array:
    """The stack of matrices [[upper, cross], [crossᵀ, lower]]."""
    rows = np.concatenate([upper, cross], axis=-1), np.concatenate([cross.mT, lower], axis=-1)
    return np.concatenate(rows, axis=-2)


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` (and at least one) items that cover `count`."""
    size = max(size, 1)
    return [slice(first, first + size) for first in range(0, count, size)]
