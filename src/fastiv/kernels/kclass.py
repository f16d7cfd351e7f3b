"""The k-class in standard form, where Y = [X, y] is orthonormal and the residual is Y a."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import after_identity, cross, times


@small_kernel
def moments(A: Array, unexplained: Array, excess: float) -> Array:
    """X'Y - kappa X'M Y = X'Pt Y - (kappa - 1) X'M Y, with ``excess`` = kappa - 1."""
    out = cross(unexplained, unexplained)
    for a in range(len(A)):
        for b in range(len(A)):
            out[a, b] = A[a, b] - excess * out[a, b]
    return out[:-1]


@small_kernel
def sum_of_squares(a: Array) -> float:
    total = 0.0
    for entry in a:
        total += entry * entry
    return total


@small_kernel
def purge(a: Array) -> Array:
    """B such that U B = Rb = R - e (e'R) / (e'e), for an orthonormal U = [R, y] and e = U a."""
    B, total = np.empty((len(a), len(a) - 1)), sum_of_squares(a)
    for i in range(len(a)):
        for j in range(len(a) - 1):
            B[i, j] = (i == j) - a[i] * a[j] / total
    return B


@small_kernel
def bekker(explained: Array, unexplained: Array, a: Array, kappa: float, df: int, l: int) -> Array:
    """Bekker's Sigma = s2 (Rb'P Rb + (kappa - 1)^2 Rb'M Rb), for H = R'R - kappa R'M R."""
    B, s2 = purge(a), sum_of_squares(a) / df
    projected, residual = times(explained, B), times(unexplained, B)
    sigma, noise = cross(projected, projected), cross(residual, residual)
    for i in range(len(sigma)):
        for j in range(len(sigma)):
            sigma[i, j] = s2 * (sigma[i, j] + (kappa - 1) * (kappa - 1) * noise[i, j])
    return after_identity(l, sigma, s2)
