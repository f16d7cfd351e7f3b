"""Decompositions of matrices whose size does not grow with the rows.

They call LAPACK directly: the checks in NumPy's and SciPy's wrappers cost more than the
arithmetic of a small fit.
"""

import functools

import numpy as np
from scipy.linalg import lapack

from fastiv._errors import IdentificationError
from fastiv._machine import one_blas_thread
from fastiv._types import Array
from fastiv.kernels import small as kernels

_TINY = 16  # up to this order a compiled loop beats the call to LAPACK
_SINGULAR = "The estimating equations are singular for these data."


def triangular_inverse(upper: Array, overwrite: bool = False) -> Array:
    if len(upper) <= 256:  # waking the threads of SciPy's BLAS can take far longer
        return kernels.upper_inverse(upper)
    with one_blas_thread.lifted(len(upper) ** 3 / 3):
        return lapack.dtrtri(upper.T, lower=1, overwrite_c=overwrite)[0].T


def upper_outer(upper: Array) -> Array:
    """The upper triangle of upper upper'."""
    with one_blas_thread.lifted(len(upper) ** 3 / 3):
        return np.ascontiguousarray(lapack.dlauum(upper.T, lower=1)[0].T)


def triangle(matrix: Array) -> Array:
    """The square R of a QR decomposition."""
    rows, size = matrix.shape
    if rows < size:
        matrix = np.vstack([matrix, np.zeros((size - rows, size))])
    return np.ascontiguousarray(np.linalg.qr(matrix, mode="r"))


def stack_triangles(first: Array, second: Array) -> Array:
    """The R of two sets of rows, from the R of each."""
    return triangle(np.vstack([first, second]))


def solve(matrix: Array, right: Array) -> Array:
    _, _, solution, status = lapack.dgesv(matrix, right)
    if status:
        raise IdentificationError(_SINGULAR)
    return solution


def null_direction(equations: Array) -> tuple[Array, Array]:
    """For equations [H, h]: the a = [-theta, 1] that solves them, and inv(H)."""
    if len(equations) > _TINY:
        solution = solve(
            equations[:, :-1], np.column_stack([equations[:, -1], np.eye(len(equations))])
        )
        return np.append(-solution[:, 0], 1.0), np.ascontiguousarray(solution[:, 1:])
    a, inverse, is_regular = kernels.null_direction(equations)
    if not is_regular:
        raise IdentificationError(_SINGULAR)
    return a, inverse


def congruence(outer: Array, inner: Array) -> Array:
    """outer inner outer'."""
    return kernels.congruence(outer, inner) if len(inner) <= _TINY else outer @ inner @ outer.T


def solve_checked(matrix: Array, right: Array) -> tuple[Array, float]:
    """The solution, and the condition number once rows and columns are balanced."""
    answer = lapack.dgesvx(matrix, right[:, None])
    return answer[7][:, 0], 1 / answer[8] if answer[8] > 0 else np.inf


def solve_upper(upper: Array, right: Array, transposed: bool = False) -> Array:
    return lapack.dtrtrs(upper.T, right, 1, 0 if transposed else 1)[0]


def least_squares(matrix: Array, right: Array) -> Array:
    return lapack.dgels(matrix, right)[1][: matrix.shape[1]]


def complement(vector: Array) -> Array:
    """An orthonormal basis of the directions at right angles to a vector."""
    return np.linalg.qr(vector[:, None], mode="complete")[0][:, 1:]


def cholesky(matrix: Array) -> Array | None:
    """The upper triangular R with R'R = matrix, or None if it is not positive definite."""
    with one_blas_thread.lifted(len(matrix) ** 3 / 3):
        lower, status = lapack.dpotrf(matrix.T, 1)
    return None if status else lower.T


def inverse(matrix: Array) -> Array:
    return solve(matrix, identity(len(matrix)))


@functools.lru_cache(maxsize=16)
def _small_identity(size: int) -> Array:
    return np.broadcast_to(np.eye(size), (size, size))  # read-only, since it is shared


def identity(size: int) -> Array:
    return _small_identity(size) if size < 100 else np.eye(size)


def after_identity(size: int, corner: Array, scale: float = 1.0) -> Array:
    """The block-diagonal matrix of ``scale`` times an identity of this size, and ``corner``."""
    return kernels.after_identity(size, np.ascontiguousarray(corner), scale)


def reciprocals(values: Array) -> Array:
    """1 / values where they are positive, and zero elsewhere."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def smallest_eigenvalue(symmetric: Array) -> float:
    if len(symmetric) == 1:
        return symmetric.item()
    return lapack.dsyev(symmetric, 0)[0].item(0)
