"""The k-class in standard form, where Y = [X, y] is orthonormal and the residual is Y a."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import after_identity, cross, times


@small_kernel
def moments(A: Array, unexplained: Array, excess: float) -> Array:
    """The k-class equations X'Y - kappa X'M Y, of shape (g, g + 1).

    They are computed as X'Pt Y - (kappa - 1) X'M Y.

    Parameters
    ----------
    A, unexplained : (g + 1, g + 1)
        Y'Pt Y, and a square root of Y'M Y.
    excess : float
        kappa - 1.
    """
    out = cross(unexplained, unexplained)
    for a in range(len(A)):
        for b in range(len(A)):
            out[a, b] = A[a, b] - excess * out[a, b]
    return out[:-1]


@small_kernel
def sum_of_squares(a: Array) -> float:
    """The sum of the squares of a vector."""
    total = 0.0
    for entry in a:
        total += entry * entry
    return total


@small_kernel
def purge(a: Array) -> Array:
    """The mix B of U that gives the regressors less their regression on the residual.

    For an orthonormal U = [R, y] and e = U a, U B = Rb = R - e (e'R) / (e'e). With ``a`` of shape
    (K + 1,), B has shape (K + 1, K).
    """
    B, total = np.empty((len(a), len(a) - 1)), sum_of_squares(a)
    for i in range(len(a)):
        for j in range(len(a) - 1):
            B[i, j] = (i == j) - a[i] * a[j] / total
    return B


@small_kernel
def bekker(explained: Array, unexplained: Array, a: Array, kappa: float, df: int, l: int) -> Array:
    """Bekker's Sigma = s2 (Rb'P Rb + (kappa - 1)^2 Rb'M Rb), of shape (l + g, l + g).

    It goes with the bread H = R'R - kappa R'M R.

    Parameters
    ----------
    explained, unexplained : (k, g + 1), (g + 1, g + 1)
        Square roots of Y'Pt Y and Y'M Y.
    a : (g + 1,)
        The estimate, as [-theta, 1].
    df, l : int
        The residual degrees of freedom, and the number of controls.
    """
    B, s2 = purge(a), sum_of_squares(a) / df
    projected, residual = times(explained, B), times(unexplained, B)
    sigma, noise = cross(projected, projected), cross(residual, residual)
    for i in range(len(sigma)):
        for j in range(len(sigma)):
            sigma[i, j] = s2 * (sigma[i, j] + (kappa - 1) * (kappa - 1) * noise[i, j])
    return after_identity(l, sigma, s2)
