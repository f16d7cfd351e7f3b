"""From the cross-product of [S, Y] to the standard form. S is [controls, instruments]."""

import math

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel
from fastiv.kernels.small import add_rows, cross, skipping_cholesky, times, upper_inverse

# A combination of columns counts as zero below this share of the sizes of its terms. Rounding
# leaves about 1e-15; a raw cubic in ten calendar years leaves 3e-10.
NEGLIGIBLE = 1e-13
VARIABLE_MARGIN = 10  # a variable is judged by its own size, not by those of the terms
SUSPECT = 1e-9  # a squared pivot below this share of its diagonal may be rounding error

SOUND, COLLINEAR, EXACT_FIRST_STAGE = 0, 1, 2


@kernel
def rough_means(values: Array) -> Array:
    """Column means over a hundred or so evenly spaced rows."""
    step = len(values) // 128 + 1
    means = np.zeros(values.shape[1])
    share = 1 / len(range(0, len(values), step))
    for i in range(0, len(values), step):
        for j in range(len(means)):
            means[j] += share * values[i, j]
    return means


@kernel
def column_sizes(squares: Array, shift: Array) -> Array:
    """About the norms that the columns had before ``shift`` times column 0 was removed."""
    sizes = np.empty(len(shift))
    for j in range(len(shift)):
        sizes[j] = math.sqrt(squares[j]) + abs(shift[j]) * math.sqrt(squares[0])
    return sizes


@kernel
def pivot_floors(squares: Array, sizes: Array) -> Array:
    """The squared pivots below which a column may be spanned by earlier ones."""
    floors = np.empty(len(sizes))
    for j in range(len(sizes)):
        floors[j] = max(SUSPECT * squares[j], (NEGLIGIBLE * sizes[j]) ** 2)
    return floors


@kernel
def project_variables(
    inverse: Array, side: Array, squares: Array
) -> tuple[Array, Array, float, bool]:
    """Q'Y, the Cholesky factor of Y'M Y, the condition of S'S, and: did Y'M Y keep its digits?

    ``inverse`` is the inverse Cholesky factor of S'S, ``squares`` its diagonal, and ``side`` is
    [S, Y]'Y. The condition is the sum of the variance inflation factors.
    """
    size, count = len(inverse), side.shape[1]
    coordinates, condition = np.zeros((size, count)), 0.0
    for i in range(size):
        for j in range(i, size):
            condition += squares[i] * inverse[i, j] ** 2
            for b in range(count):
                coordinates[j, b] += inverse[i, j] * side[i, b]
    residual, floors = cross(coordinates, coordinates), np.empty(count)
    for a in range(count):
        floors[a] = max(1e-8 * condition, 1e-5) * side[size + a, a]
        for b in range(count):
            residual[a, b] = side[size + a, b] - residual[a, b]
    tail, skipped = skipping_cholesky(residual, floors)
    return coordinates, tail, condition, skipped == 0


@kernel
def standardize(projected: Array, tail: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Orthonormalise the partialled Y, given its coordinates on the instruments and the rest.

    Returns `StandardForm`'s scale, unscale, explained, unexplained and A.
    """
    scale = tail.copy()
    add_rows(scale, projected)
    unscale = upper_inverse(scale)
    explained = times(projected, unscale)
    return scale, unscale, explained, times(tail, unscale), cross(explained, explained)


@kernel
def find_degenerate(scale: Array, tail: Array, sizes: Array) -> tuple[int, int]:
    """The first variable that is `COLLINEAR` or has an `EXACT_FIRST_STAGE`, and which it is."""
    squares = cross(tail, tail)
    for j in range(len(sizes)):
        floor = VARIABLE_MARGIN * NEGLIGIBLE * sizes[j]
        if not abs(scale[j, j]) > floor:
            return j, COLLINEAR
        if j < len(sizes) - 1 and squares[j, j] <= floor**2:
            return j, EXACT_FIRST_STAGE
    return -1, SOUND


@kernel
def user_map(control_map: Array, levels: Array, unscale: Array) -> Array:
    """The matrix that takes a = [-theta, 1] to [endogenous, controls] in the user's units."""
    l, g = len(control_map), len(unscale) - 1
    out, unit = np.empty((g + l, l + g + 1)), 1 / unscale[g, g]
    moved = times(control_map, levels)
    for b in range(l + g + 1):
        for a in range(g):
            out[a, b] = 0.0 if b < l else -unit * unscale[a, b - l]
        for a in range(l):
            out[g + a, b] = unit * (-control_map[a, b] if b < l else moved[a, b - l])
    return out
