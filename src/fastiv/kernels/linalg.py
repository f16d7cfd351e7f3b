"""Algebra on a few columns, where a NumPy call would cost more than its arithmetic."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel


@small_kernel
def cross(left: Array, right: Array) -> Array:
    """The product left' right, of shape (p, q), from shapes (n, p) and (n, q)."""
    out = np.zeros((left.shape[1], right.shape[1]))
    for i in range(left.shape[0]):
        for a in range(left.shape[1]):
            for b in range(right.shape[1]):
                out[a, b] += left[i, a] * right[i, b]
    return out


@small_kernel
def times(left: Array, right: Array) -> Array:
    """The product left right, of shape (n, q), from shapes (n, p) and (p, q)."""
    out = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for a in range(left.shape[1]):
            for b in range(right.shape[1]):
                out[i, b] += left[i, a] * right[a, b]
    return out


@small_kernel
def after_identity(size: int, corner: Array, scale: float) -> Array:
    """The block-diagonal matrix of ``scale`` times an identity, and a square ``corner``.

    The identity has order ``size``.
    """
    out = np.zeros((size + len(corner), size + len(corner)))
    for j in range(size):
        out[j, j] = scale
    for a in range(len(corner)):
        for b in range(len(corner)):
            out[size + a, size + b] = corner[a, b]
    return out


@small_kernel
def skipping_cholesky(gram: Array, floors: Array) -> tuple[Array, int]:
    """The Cholesky factor of a cross-product, skipping columns that earlier ones span.

    Parameters
    ----------
    gram : (at least p, at least p)
        Only the upper triangle of its first p rows and columns is read.
    floors : (p,)
        A column whose squared pivot is not above its floor is skipped.

    Returns
    -------
    factor : (p, p)
        Upper triangular, with a row of zeros for each skipped column.
    skipped : int
        How many there are.
    """
    size, skipped = len(floors), 0
    factor = np.zeros((size, size))
    for j in range(size):
        row = factor[j, j:]
        for b in range(size - j):
            row[b] = gram[j, j + b]
        for i in range(j):
            weight, above = factor[i, j], factor[i, j:]
            for b in range(size - j):
                row[b] -= weight * above[b]
        is_kept = row[0] > floors[j]
        scale = 1 / np.sqrt(row[0]) if is_kept else 0.0
        skipped += not is_kept
        for b in range(size - j):
            row[b] *= scale
    return factor, skipped


@small_kernel
def upper_inverse(upper: Array) -> Array:
    """The inverse of an upper triangular (p, p) matrix. A zero pivot gives infinity or NaN."""
    size = len(upper)
    out = np.zeros((size, size))
    for j in range(size - 1, -1, -1):
        out[j, j] = 1 / upper[j, j]
        for i in range(j + 1, size):
            weight, row, below = upper[j, i] * out[j, j], out[j, i:], out[i, i:]
            for b in range(size - i):
                row[b] -= weight * below[b]
    return out


@small_kernel
def add_rows(upper: Array, rows: Array) -> None:
    """Update the R of a QR decomposition for further rows, by Givens rotations.

    Parameters
    ----------
    upper : (p, p)
        R. Overwritten with the triangle whose cross-product is R'R + rows' rows.
    rows : (n, p)
        The further rows.
    """
    size = len(upper)
    row = np.empty(size)
    for i in range(len(rows)):
        for b in range(size):
            row[b] = rows[i, b]
        for j in range(size):
            length = np.sqrt(upper[j, j] * upper[j, j] + row[j] * row[j])
            if length > 0:
                cos, sin = upper[j, j] / length, row[j] / length
                for b in range(j, size):
                    upper[j, b], row[b] = (
                        cos * upper[j, b] + sin * row[b],
                        cos * row[b] - sin * upper[j, b],
                    )


@small_kernel
def congruence(outer: Array, inner: Array) -> Array:
    """The product outer inner outer', of shape (q, q), from shapes (q, p) and (p, p).

    Any further columns of ``outer`` are ignored.
    """
    out = np.zeros((len(outer), len(outer)))
    for a in range(len(outer)):
        for j in range(len(inner)):
            half = 0.0
            for i in range(len(inner)):
                half += outer[a, i] * inner[i, j]
            for b in range(len(outer)):
                out[a, b] += half * outer[b, j]
    return out


@small_kernel
def sandwich(bread: Array, sigma: Array) -> Array:
    """The `congruence` of a (p, p) sigma with a smaller bread, which an identity precedes."""
    return congruence(after_identity(len(sigma) - len(bread), bread, 1.0), sigma)


@small_kernel
def null_direction(equations: Array) -> tuple[Array, Array, bool]:
    """Solve [H, h] a = 0 and invert H, by Gauss-Jordan elimination with partial pivoting.

    Parameters
    ----------
    equations : (K, K + 1)
        [H, h].

    Returns
    -------
    a : (K + 1,)
        [-inv(H) h, 1].
    inverse : (K, K)
        inv(H).
    is_regular : bool
        False if a pivot was zero. The others then mean nothing.
    """
    size = len(equations)
    work, a, inverse = np.zeros((size, 2 * size + 1)), np.ones(size + 1), np.empty((size, size))
    for i in range(size):
        work[i, size + 1 + i] = 1.0
        for j in range(size + 1):
            work[i, j] = equations[i, j]
    for j in range(size):
        best = j
        for i in range(j + 1, size):
            best = i if abs(work[i, j]) > abs(work[best, j]) else best
        pivot = work[best, j]
        if pivot == 0:
            return a, inverse, False
        for b in range(j, 2 * size + 1):
            work[best, b], work[j, b] = work[j, b], work[best, b] / pivot
        for i in range(size):
            multiple = work[i, j] if i != j else 0.0
            for b in range(j, 2 * size + 1):
                work[i, b] -= multiple * work[j, b]
    for i in range(size):
        a[i] = -work[i, size]
        for j in range(size):
            inverse[i, j] = work[i, size + 1 + j]
    return a, inverse, True


@small_kernel
def row_squares(matrix: Array, columns: int, scale: float) -> Array:
    """``scale`` times each row's sum of squares over the first columns, of shape (n,)."""
    out = np.zeros(len(matrix))
    for i in range(len(matrix)):
        for j in range(columns):
            out[i] += matrix[i, j] * matrix[i, j]
        out[i] *= scale
    return out


@small_kernel
def smaller_eigenvalue(xx: float, xy: float, yy: float) -> float:
    """The smaller eigenvalue of the matrix [[xx, xy], [xy, yy]]."""
    mean, radius = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    # From the determinant where the difference would cancel.
    return (xx * yy - xy * xy) / (mean + radius) if mean > 0 else mean - radius


@small_kernel
def smaller_eigenvalues(matrices: Array) -> Array:
    """The smaller eigenvalue of each of some symmetric 2 x 2 matrices.

    ``matrices`` has shape (count, 4), with the entries of one matrix in each row.
    """
    out = np.empty(len(matrices))
    for s in range(len(matrices)):
        out[s] = smaller_eigenvalue(matrices[s, 0], matrices[s, 1], matrices[s, 3])
    return out
