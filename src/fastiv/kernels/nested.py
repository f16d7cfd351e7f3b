"""Nested first stages from one triangular factor.

Row j of ``explained`` holds the coordinates of the orthonormal Y = [X, y] on instrument j, after
all earlier ones. Model g uses the first ``sizes[g]`` instruments.
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel


@kernel
def add_leave_one_out(
    basis: Array,
    codes: Indices,
    scale: Array,
    x: Array,
    hw: Array,
    shares: Array,
    coordinates: Array,
    limit: float,
    sums: Array,
) -> None:
    """Add each row's squared leave-one-out residual of x on the first 1, 2, ... instruments.

    Row i of the orthonormal instruments is scale[i] basis[codes[i]]. A leverage is that of one
    copy, and above ``limit`` it makes the sum infinite.
    """
    size = len(coordinates)
    fits, leverages = np.empty((len(basis), size)), np.empty((len(basis), size))
    for d in range(len(basis)):
        fit, leverage = 0.0, 0.0
        for j in range(size):
            fit += basis[d, j] * coordinates[j]
            leverage += basis[d, j] ** 2
            fits[d, j], leverages[d, j] = fit, leverage
    for i in range(len(x)):
        own_fits, own_leverages, root, value, base = (
            fits[codes[i]],
            leverages[codes[i]],
            scale[i],
            x[i],
            hw[i],
        )
        for j in range(size):
            h = base + shares[i] * root**2 * own_leverages[j]
            square = ((value - root * own_fits[j]) / (1 - h)) ** 2
            sums[j] += square if h <= limit else np.inf


@kernel
def pseudo_r2(scale: Array, first: Array, second: Array) -> Array:
    """(x'P(w)x)^2 / (x'P(w)^2 x x'x) for each of the user's regressors, x = Y scale[:, j]."""
    out = np.empty(len(scale) - 1)
    for j in range(len(out)):
        once, twice, total = 0.0, 0.0, 0.0
        for a in range(j + 1):
            total += scale[a, j] ** 2
            for b in range(j + 1):
                once += scale[a, j] * first[a, b] * scale[b, j]
                twice += scale[a, j] * second[a, b] * scale[b, j]
        out[j] = once / twice * once / total
    return out
