"""Decompositions of matrices whose size does not grow with the rows.

They call LAPACK directly: the checks in NumPy's and SciPy's wrappers cost more than the
arithmetic of a small fit. A routine that fails leaves plausible numbers behind, so its status is
always read.
"""

import functools
import math

import numpy as np
from scipy.linalg import blas, lapack

from fastiv._errors import IdentificationError, SolverError
from fastiv._machine import one_blas_thread
from fastiv._types import Array
from fastiv.kernels import batch, lanes
from fastiv.kernels import linalg as kernels

_TINY = 16  # up to this order a compiled loop beats the call to LAPACK
_WORST_EQUATIONS = 1e10  # about their condition; beyond it a single fit must judge them
_SINGULAR = "The estimating equations are singular for these data."


def _failure(status: int) -> Exception:
    """The error for a solver's status: a zero pivot if positive, a bad argument if negative."""
    if status > 0:
        return IdentificationError(_SINGULAR)
    return SolverError(f"LAPACK refused argument {-status} of a call.")


def triangular_inverse(upper: Array, overwrite: bool = False) -> Array:
    """The inverse of an upper triangular matrix."""
    if len(upper) <= 256:  # waking the threads of SciPy's BLAS can take far longer
        return kernels.upper_inverse(upper)
    with one_blas_thread.lifted(len(upper) ** 3 / 3):
        lower, status = lapack.dtrtri(upper.T, lower=1, overwrite_c=overwrite)
    if status:
        raise _failure(status)
    return lower.T


def upper_outer(upper: Array) -> Array:
    """The upper triangle of upper upper'."""
    with one_blas_thread.lifted(len(upper) ** 3 / 3):
        lower, status = lapack.dlauum(upper.T, lower=1)
    if status and len(upper):
        raise _failure(status)
    return np.ascontiguousarray(lower.T)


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
    """The solution of matrix x = right. It raises `IdentificationError` if there is none."""
    _, _, solution, status = lapack.dgesv(matrix, right)
    if status:
        raise _failure(status)
    return solution


def solve_each(matrices: Array, right: Array) -> Array:
    """`solve` for each matrix along any leading axes."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        raise IdentificationError(_SINGULAR) from None


def null_direction(equations: Array) -> tuple[Array, Array]:
    """The a = [-theta, 1] that solves the equations [H, h] a = 0, and inv(H).

    In a batch of them, along a first axis, the a of any that are nearly singular is NaN.
    """
    if equations.ndim == 3:
        return _null_directions(equations)
    if len(equations) > _TINY:
        solution = solve(
            equations[:, :-1], np.column_stack([equations[:, -1], np.eye(len(equations))])
        )
        return np.append(-solution[:, 0], 1.0), np.ascontiguousarray(solution[:, 1:])
    a, inverse, is_regular = kernels.null_direction(equations)
    if not is_regular:
        raise IdentificationError(_SINGULAR)
    return a, inverse


def _null_directions(equations: Array) -> tuple[Array, Array]:
    count, size, _ = equations.shape
    systems = np.empty((count, size, 2 * size + 1))
    systems[..., : size + 1], systems[..., size + 1 :] = equations, identity(size)
    batch.reduce_rows(systems, lanes.empty(size, 2 * size + 1))
    a, inverses = np.ones((count, size + 1)), np.ascontiguousarray(systems[..., size + 1 :])
    a[:, :-1] = -systems[..., size]
    norms = (
        np.abs(each).reshape(count, -1).sum(axis=1) for each in (equations[..., :-1], inverses)
    )
    a[~(math.prod(norms) < _WORST_EQUATIONS)] = np.nan
    return a, inverses


def factors(matrices: Array) -> tuple[Array, Array]:
    """For each matrix of a batch, the upper triangular R with R'R = matrix, and inv(R); or NaN."""
    count, size, _ = matrices.shape
    out = np.empty((count, 2 * size, size))
    batch.factorise(np.ascontiguousarray(matrices), out, lanes.zeros(2 * size, size))
    return np.triu(out[:, :size].mT), np.ascontiguousarray(out[:, size:])


def congruence(outer: Array, inner: Array) -> Array:
    """The product outer inner outer'."""
    return kernels.congruence(outer, inner) if len(inner) <= _TINY else outer @ inner @ outer.T


def solve_checked(matrix: Array, right: Array) -> tuple[Array, float]:
    """The solution of matrix x = right, and the condition number after balancing.

    A singular matrix gives NaN and infinity.
    """
    *_, solution, reciprocal, _, _, status = lapack.dgesvx(matrix, right[:, None])
    if status and status <= len(matrix):  # one more says only that the condition is poor
        return np.full(len(matrix), np.nan), np.inf
    return solution[:, 0], 1 / reciprocal if reciprocal > 0 else np.inf


def solve_upper(upper: Array, right: Array, transposed: bool = False) -> Array:
    """The solution of upper x = right, or of upper' x = right if ``transposed``."""
    solution, status = lapack.dtrtrs(upper.T, right, 1, 0 if transposed else 1)
    if status and len(upper):
        raise _failure(status)
    return solution


def least_squares(matrix: Array, right: Array) -> Array:
    """The x that minimises |matrix x - right|, for a matrix of full column rank."""
    _, solution, status = lapack.dgels(matrix, right)
    if status:
        raise _failure(status)
    return solution[: matrix.shape[1]]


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
    """An identity matrix, which must not be written to."""
    return _small_identity(size) if size < 100 else np.eye(size)


def after_identity(size: int, corner: Array, scale: float = 1.0) -> Array:
    """The block-diagonal matrix of ``scale`` times an identity of this size, and ``corner``."""
    return kernels.after_identity(size, np.ascontiguousarray(corner), scale)


def reciprocals(values: Array) -> Array:
    """One over each value that is positive, and zero for the others."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def smallest_eigenvalue(symmetric: Array) -> float:
    """The smallest eigenvalue of a symmetric matrix, or `SolverError` if not finite."""
    if len(symmetric) == 1:
        return symmetric.item()
    if len(symmetric) == 2:
        (xx, xy), (_, yy) = symmetric.tolist()
        if math.isfinite(xx + xy + yy):
            return kernels.smaller_eigenvalue(xx, xy, yy)
    values, _, status = lapack.dsyev(symmetric, 0)
    # With NaN on the diagonal LAPACK can report success, and eigenvalues of zero.
    if status or not math.isfinite(blas.dasum(symmetric.ravel())):
        raise SolverError("The eigenvalues that this estimate needs could not be computed.")
    return values.item(0)


def smallest_eigenvalues(symmetric: Array) -> Array:
    """The smallest eigenvalue of each symmetric matrix along any leading axes.

    In a stack, a matrix with NaN gives NaN.
    """
    if symmetric.ndim == 2:
        return smallest_eigenvalue(symmetric)  # type: ignore[return-value]
    if symmetric.shape[-1] == 1:
        return symmetric[..., 0, 0]
    if symmetric.shape[-1] == 2:
        return kernels.smaller_eigenvalues(symmetric.reshape(-1, 4)).reshape(symmetric.shape[:-2])
    is_finite = np.asarray(np.isfinite(symmetric).all(axis=(-2, -1)))
    values = np.linalg.eigvalsh(np.where(is_finite[..., None, None], symmetric, 0.0))
    return np.where(is_finite, values[..., 0], np.nan)
