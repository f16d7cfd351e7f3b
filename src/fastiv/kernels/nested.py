"""Nested first stages from one triangular factor.

Row j of ``explained`` holds the coordinates of the orthonormal Y = [X, y] on instrument j, after
all earlier ones. Model g uses the first ``sizes[g]`` instruments.
"""

import math

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel


@kernel
def projections(explained: Array, sizes: Indices) -> Array:
    """Y'P_g Y for every model."""
    width = explained.shape[1]
    out, g = np.empty((len(sizes), width, width)), 0
    running = np.zeros((width, width))
    for j in range(sizes[-1]):
        for a in range(width):
            for b in range(width):
                running[a, b] += explained[j, a] * explained[j, b]
                out[g, a, b] = running[a, b]
        g += j + 1 == sizes[g]
    return out


@kernel
def roots_of_pairs(moments: Array) -> Array:
    """The smallest eigenvalue of each 2 x 2 matrix: the LIML roots with one regressor."""
    roots = np.empty(len(moments))
    for g in range(len(moments)):
        xx, xy, yy = moments[g, 0, 0], moments[g, 0, 1], moments[g, 1, 1]
        largest = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
        roots[g] = max(xx * yy - xy**2, 0.0) / largest if largest > 0 else 0.0
    return roots


@kernel
def roots(moments: Array) -> Array:
    """The same for any number of regressors."""
    out = np.empty(len(moments))
    for g in range(len(moments)):
        out[g] = max(np.linalg.eigvalsh(moments[g])[0], 0.0)
    return out


@kernel
def average(
    explained: Array, sizes: Indices, w: Array, own_roots: Array
) -> tuple[Array, float, Array, Array, Array, Array]:
    """Each instrument's tail sum t of the weights; L; Y'P(w)Y; Y'P(w)^2 Y; and F'Y and F'F.

    F = (P(w) - L) X are the instruments, and F'Y comes with one more row, for y.
    """
    width = explained.shape[1]
    t, first, second = np.empty(sizes[-1]), np.zeros((width, width)), np.zeros((width, width))
    tail, L = 0.0, 0.0
    for g in range(len(sizes) - 1, -1, -1):
        tail += w[g]
        L += w[g] * own_roots[g]
        for j in range(sizes[g - 1] if g else 0, sizes[g]):
            t[j] = tail
            for a in range(width):
                for b in range(width):
                    first[a, b] += tail * explained[j, a] * explained[j, b]
                    second[a, b] += tail**2 * explained[j, a] * explained[j, b]
    moments = first.copy()
    for a in range(width):
        moments[a, a] -= L
    FF = np.empty((width - 1, width - 1))
    for a in range(width - 1):
        for b in range(width - 1):
            FF[a, b] = second[a, b] - L * (first[a, b] + moments[a, b])
    return t, L, first, second, moments, FF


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


@kernel
def weighted_sizes(w: Array, sizes: Indices) -> tuple[float, float]:
    """KW+ and KW-."""
    plus, minus = 0.0, 0.0
    for g in range(len(w)):
        plus += sizes[g] * max(w[g], 0.0)
        minus += sizes[g] * max(-w[g], 0.0)
    return plus, minus
