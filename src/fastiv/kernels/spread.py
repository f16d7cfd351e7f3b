"""Whether Fuller's residuals are larger where the first stage is, for one regressor."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import smaller_eigenvalues


@small_kernel
def fuller_mix(A: Array, df: int, unscale: Array) -> Array:
    """The mix of [x, y] that is Fuller's residual, from the standard form's A and ``unscale``."""
    root = smaller_eigenvalues(A.reshape(1, 4))[0]
    excess, mix = root / (1 - root) - 1 / df, np.empty(2)
    theta = A[0, 1] * (1 + excess) / (A[0, 0] - excess * (1 - A[0, 0]))
    mix[0], mix[1] = unscale[0, 1] - theta * unscale[0, 0], unscale[1, 1]
    return mix


@small_kernel
def coefficients(inverse: Array, coordinates: Array, mix: Array, controls: int) -> Array:
    """The columns' coefficients for x's fit beyond the controls, and for their fit of Y mix."""
    out = np.zeros((len(inverse), 2))
    for i in range(len(inverse)):
        for j in range(i, controls):
            out[i, 1] += inverse[i, j] * (coordinates[j, 0] * mix[0] + coordinates[j, 1] * mix[1])
        for j in range(max(i, controls), len(inverse)):
            out[i, 0] += inverse[i, j] * coordinates[j, 0]
    return out


@small_kernel
def sums(
    fits: Array, variables: Array, shift: Array, mix: Array, weights: Array, copies: Array
) -> Array:
    """The rows, and the sums of f^2, e^2, f^2 e^2 and its square. An empty array means ones."""
    n = ff = ee = both = squares = 0.0
    for i in range(len(fits)):
        weight = weights[i] if len(weights) else 1.0
        count = copies[i] if len(copies) else 1.0
        e = (variables[i, 0] - shift[0]) * mix[0] + (variables[i, 1] - shift[1]) * mix[1]
        fit, residual = fits[i, 0], e - fits[i, 1]
        first, second = weight * fit * fit, weight * residual * residual
        n, ff, ee, product = n + count, ff + first, ee + second, first * second / count
        both, squares = both + product, squares + product * product
    out = np.empty(5)
    out[0], out[1], out[2], out[3], out[4] = n, ff, ee, both, squares
    return out
