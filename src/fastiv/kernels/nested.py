"""Measures of fit for nested first stages, which use the first 1, 2, ... of k instruments."""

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
    """Add up the squared leave-one-out residuals of x in each nested first stage.

    Parameters
    ----------
    basis, codes, scale : (distinct rows, k), (n,), (n,)
        Row i of the orthonormal instruments is scale[i] basis[codes[i]].
    x : (n,)
        The regressor, with the controls partialled out.
    hw, shares : (n,)
        The controls' leverage on one copy of each row, and one over its number of copies.
    coordinates : (k,)
        The coordinates of x on the instruments.
    limit : float
        A leverage above this makes the sum infinite.
    sums : (k,)
        Overwritten: the squares on the first j + 1 instruments are added to sums[j].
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
    """The share (x'P(w)x)^2 / (x'P(w)^2 x x'x) for each endogenous regressor, of shape (g,).

    Parameters
    ----------
    scale : (g + 1, g + 1)
        Upper triangular. The user's regressor j is x = Y scale[:, j].
    first, second : (g + 1, g + 1)
        Y'P(w)Y and Y'P(w)^2 Y, for the averaged projection P(w).
    """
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
