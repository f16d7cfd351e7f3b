"""Decompositions of matrices whose size does not grow with the rows.

They call LAPACK directly: the checks in NumPy's and SciPy's wrappers cost more than the
arithmetic of a small fit.
"""

import functools

import numpy as np
from scipy.linalg import lapack

from fastiv._errors import IdentificationError
from fastiv._types import Array


def cholesky(matrix: Array) -> Array | None:
    """The upper triangular R with R'R = matrix, or None if it is not positive definite."""
    factor, status = lapack.dpotrf(matrix)
    return None if status else factor


def triangular_inverse(upper: Array) -> Array:
    return lapack.dtrtri(upper)[0] if len(upper) else upper


@functools.lru_cache(maxsize=8)
def _upper_ones(size: int) -> Array:
    return np.triu(np.ones((size, size), dtype=bool))


def triangle(matrix: Array) -> Array:
    """The square R of a QR decomposition."""
    rows, size = matrix.shape
    if rows < size:
        matrix = np.vstack([matrix, np.zeros((size - rows, size))])
    if size > 32:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    return lapack.dgeqrf(matrix)[0][:size] * _upper_ones(size)


def stack_triangles(first: Array, second: Array) -> Array:
    """The R of two sets of rows, from the R of each."""
    return triangle(np.vstack([first, second]))


def solve(matrix: Array, right: Array) -> Array:
    *_, solution, status = lapack.dgesv(matrix, right)
    if status:
        raise IdentificationError("The estimating equations are singular for these data.")
    return solution


def inverse(matrix: Array) -> Array:
    return solve(matrix, identity(len(matrix)))


def identity(size: int) -> Array:
    matrix = np.zeros((size, size))
    matrix.ravel()[:: size + 1] = 1.0
    return matrix


def after_identity(size: int, corner: Array, scale: float = 1.0) -> Array:
    """The block-diagonal matrix of ``scale`` times an identity of this size, and ``corner``."""
    total = size + len(corner)
    matrix = np.zeros((total, total))
    matrix.ravel()[:: total + 1] = scale
    matrix[size:, size:] = corner
    return matrix


def smallest_eigenvalue(symmetric: Array) -> float:
    return float(lapack.dsyev(symmetric, compute_v=0)[0][0])
