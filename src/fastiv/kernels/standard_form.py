"""From the cross-product of [S, Y] to the standard form. S is [controls, instruments]."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import add_rows, cross, skipping_cholesky, times, upper_inverse
from fastiv.kernels.tiles import copy_shifted

# A combination of columns counts as zero below this share of the sizes of its terms. Rounding
# leaves about 1e-15; a raw cubic in ten calendar years leaves 3e-10.
NEGLIGIBLE = 1e-13
VARIABLE_MARGIN = 10  # a variable is judged by its own size, not by those of the terms
SUSPECT = 1e-9  # a squared pivot below this share of its diagonal may be rounding error
WELL_CONDITIONED = 1e6  # the condition of a cross-product that still leaves ten digits

SOUND, COLLINEAR, EXACT_FIRST_STAGE = 0, 1, 2


@small_kernel
def rough_means(values: Array) -> Array:
    """Column means over thirty or so evenly spaced rows."""
    step = len(values) // 32 + 1
    means = np.zeros(values.shape[1])
    share = 1 / len(range(0, len(values), step))
    for i in range(0, len(values), step):
        for j in range(len(means)):
            means[j] += share * values[i, j]
    return means


@small_kernel
def centre(columns: Array, variables: Array, shift: Array, out: Array, centred: Array) -> None:
    """Set ``shift`` to the rough means of [columns, variables], but for the leading intercept.

    ``out`` and ``centred`` get the columns and the variables less that.
    """
    width, of_columns, of_variables = columns.shape[1], rough_means(columns), rough_means(variables)
    shift[0] = 0.0
    for j in range(1, len(shift)):
        shift[j] = of_columns[j] if j < width else of_variables[j - width]
    copy_shifted(columns, shift, 0, out)
    for j in range(variables.shape[1]):
        for i in range(len(variables)):
            centred[i, j] = variables[i, j] - of_variables[j]


@small_kernel
def column_sizes(squares: Array, shift: Array) -> Array:
    """About the norms that the columns had before ``shift`` times column 0 was removed."""
    sizes = np.empty(len(shift))
    for j in range(len(shift)):
        sizes[j] = np.sqrt(squares[j]) + abs(shift[j]) * np.sqrt(squares[0])
    return sizes


@small_kernel
def pivot_floors(squares: Array, sizes: Array) -> Array:
    """The squared pivots below which a column may be spanned by earlier ones."""
    floors = np.empty(len(sizes))
    for j in range(len(sizes)):
        noise = NEGLIGIBLE * sizes[j]
        floors[j] = max(SUSPECT * squares[j], noise * noise)
    return floors


@small_kernel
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
            condition += squares[i] * inverse[i, j] * inverse[i, j]
            for b in range(count):
                coordinates[j, b] += inverse[i, j] * side[i, b]
    tail, is_accurate = residual_root(coordinates, side[size:], condition)
    return coordinates, tail, condition, is_accurate


@small_kernel
def residual_root(coordinates: Array, gram: Array, condition: float) -> tuple[Array, bool]:
    """The Cholesky factor of Y'M Y, from Q'Y and Y'Y, and: did it keep its digits?"""
    residual, floors = cross(coordinates, coordinates), np.empty(len(gram))
    for a in range(len(gram)):
        floors[a] = max(1e-8 * condition, 1e-5) * gram[a, a]
        for b in range(len(gram)):
            residual[a, b] = gram[a, b] - residual[a, b]
    tail, skipped = skipping_cholesky(residual, floors)
    return tail, skipped == 0


@small_kernel
def factorise(
    gram: Array, side: Array, shift: Array
) -> tuple[Array, Array, Array, Array, float, bool]:
    """All the steps from S'S and ``side``, which is [S, Y]'Y.

    Returns the inverse factor, Q'Y, the root of Y'M Y, the sizes of all the columns, the condition,
    and whether that will do. It will not if some column is nearly spanned by earlier ones.
    """
    width, squares = len(side) - side.shape[1], np.empty(len(side))
    for j in range(len(side)):
        squares[j] = gram[j, j] if j < width else side[j, j - width]
    sizes = column_sizes(squares, shift)
    factor, skipped = skipping_cholesky(gram, pivot_floors(squares, sizes[:width]))
    inverse = upper_inverse(factor)
    coordinates, tail, condition, is_accurate = project_variables(inverse, side, squares)
    is_sound = skipped == 0 and is_accurate and condition <= WELL_CONDITIONED
    return inverse, coordinates, tail, sizes, condition, is_sound


@small_kernel
def standardize(projected: Array, tail: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Orthonormalise the partialled Y, given its coordinates on the instruments and the rest.

    Returns `StandardForm`'s scale, unscale, explained, unexplained and A.
    """
    scale = tail.copy()
    add_rows(scale, projected)
    unscale = upper_inverse(scale)
    explained = times(projected, unscale)
    return scale, unscale, explained, times(tail, unscale), cross(explained, explained)


@small_kernel
def find_degenerate(scale: Array, tail: Array, sizes: Array) -> tuple[int, int]:
    """The first variable that is `COLLINEAR` or has an `EXACT_FIRST_STAGE`, and which it is."""
    squares = cross(tail, tail)
    for j in range(len(sizes)):
        floor = VARIABLE_MARGIN * NEGLIGIBLE * sizes[j]
        if not abs(scale[j, j]) > floor:
            return j, COLLINEAR
        if j < len(sizes) - 1 and squares[j, j] <= floor * floor:
            return j, EXACT_FIRST_STAGE
    return -1, SOUND


@small_kernel
def user_map(control_map: Array, levels: Array, shift: Array, unscale: Array) -> Array:
    """The matrix that takes a = [-theta, 1] to [endogenous, controls] in the user's units.

    ``levels`` is Qw'Y, once ``shift`` is taken from Y. If that is not zero, an intercept leads.
    """
    l, g = len(control_map), len(unscale) - 1
    out, unit, whole = np.empty((g + l, l + g + 1)), 1 / unscale[g, g], levels.copy()
    for b in range(g + 1 if l else 0):
        whole[0, b] += shift[b] / control_map[0, 0] if shift[b] else 0.0
    moved = times(control_map, times(whole, unscale))
    for b in range(l + g + 1):
        for a in range(g):
            out[a, b] = 0.0 if b < l else -unit * unscale[a, b - l]
        for a in range(l):
            out[g + a, b] = unit * (-control_map[a, b] if b < l else moved[a, b - l])
    return out
