"""The steps from the cross-product of [S, Y] to the standard form.

S is [controls, instruments], with p columns, and Q its orthonormal basis. Y is [X, y], with v = g +
1 columns. A ``shift`` is the multiple of the intercept that is taken from each column, and
``sizes`` are the columns' norms before that, which set their rounding error.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import (
    add_rows,
    congruence,
    cross,
    skipping_cholesky,
    times,
    upper_inverse,
)
from fastiv.kernels.tiles import copy_shifted

# A combination of columns counts as zero below this share of the sizes of its terms. Rounding
# leaves about 1e-15; a raw cubic in ten calendar years leaves 3e-10.
NEGLIGIBLE = 1e-13
VARIABLE_MARGIN = 10  # a variable is judged by its own size, not by those of the terms
SUSPECT = 1e-9  # a squared pivot below this share of its diagonal may be rounding error
WELL_CONDITIONED = 1e6  # the condition of a cross-product that still leaves ten digits
LEAST_ROOT = 3e-159  # the square of anything less keeps under six digits
GREATEST_ROOT = 1.3e154  # the square of anything more overflows
TINY_SIZE = 1e-130  # above it, whatever is not negligible in a column has a sound square

SOUND, COLLINEAR, EXACT_FIRST_STAGE = 0, 1, 2  # the statuses of `find_degenerate`


@small_kernel
def rough_means(values: Array) -> Array:
    """The means of the columns of an (n, p) array, over thirty or so evenly spaced rows."""
    step = len(values) // 32 + 1
    means = np.zeros(values.shape[1])
    share = 1 / len(range(0, len(values), step))
    for i in range(0, len(values), step):
        for j in range(len(means)):
            means[j] += share * values[i, j]
    return means


@small_kernel
def centre(columns: Array, variables: Array, shift: Array, out: Array, centred: Array) -> None:
    """Subtract rough means from the columns and variables, except from the leading intercept.

    Parameters
    ----------
    columns, variables : (n, p), (n, v)
        S and Y.
    shift : (p + v,)
        Overwritten with the means, and zero for the intercept.
    out, centred : (n, at least p), (n, v)
        Overwritten with S and Y less their shifts. ``out`` is in C order.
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
    """About the norms that the columns had before ``shift`` times column 0 was removed.

    ``squares`` are their sums of squares after it. Both, and the result, have one entry a column.
    """
    sizes = np.empty(len(shift))
    for j in range(len(shift)):
        sizes[j] = np.sqrt(squares[j]) + abs(shift[j]) * np.sqrt(squares[0])
    return sizes


@small_kernel
def pivot_floors(squares: Array, sizes: Array) -> Array:
    """The squared pivots below which a column may be spanned by earlier ones.

    ``squares`` is the diagonal of the cross-product. The result has the shape of ``sizes``, (p,).
    """
    floors = np.empty(len(sizes))
    for j in range(len(sizes)):
        noise = NEGLIGIBLE * sizes[j]
        floors[j] = max(SUSPECT * squares[j], noise * noise)
    return floors


@small_kernel
def project_variables(
    inverse: Array, side: Array, squares: Array
) -> tuple[Array, Array, float, bool]:
    """Split the variables into their fit on Q and their residual.

    Parameters
    ----------
    inverse : (p, p)
        The inverse Cholesky factor of S'S.
    side : (p + v, v)
        [S, Y]'Y.
    squares : (at least p,)
        The diagonal of S'S.

    Returns
    -------
    coordinates : (p, v)
        Q'Y.
    tail : (v, v)
        The upper Cholesky factor of Y'M Y.
    condition : float
        That of S'S, as the sum of the variance inflation factors.
    is_accurate : bool
        False if Y'M Y lost too many digits, so that ``tail`` must be found on the rows.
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
    """The upper Cholesky factor of Y'M Y, of shape (v, v), and whether it kept its digits.

    Parameters
    ----------
    coordinates, gram : (p, v), (v, v)
        Q'Y and Y'Y.
    condition : float
        That of S'S. The higher it is, the less may cancel.
    """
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
    """Factorise S'S and split the variables, for columns that need no special care.

    Parameters
    ----------
    gram, side : (at least p, at least p), (p + v, v)
        S'S and [S, Y]'Y. Only the upper triangles of S'S and Y'Y matter.
    shift : (p + v,)
        What was subtracted from [S, Y].

    Returns
    -------
    inverse : (p, p)
        The inverse Cholesky factor of S'S.
    coordinates, tail : (p, v), (v, v)
        As `project_variables` returns them.
    sizes : (p + v,)
        The sizes of [S, Y].
    condition : float
        That of S'S.
    is_sound : bool
        False if a column or a variable is nearly spanned by earlier ones, or is tiny in itself or
        beside another. The rest is then not to be used.
    """
    width, squares = len(side) - side.shape[1], np.empty(len(side))
    for j in range(len(side)):
        squares[j] = gram[j, j] if j < width else side[j, j - width]
    sizes = column_sizes(squares, shift)
    factor, skipped = skipping_cholesky(gram, pivot_floors(squares, sizes[:width]))
    inverse = upper_inverse(factor)
    coordinates, tail, condition, is_accurate = project_variables(inverse, side, squares)
    least, most = 1.0, 1.0
    for size in sizes:
        least, most = min(least, size), max(most, size)
    is_in_range = least >= TINY_SIZE * most
    is_sound = skipped == 0 and is_accurate and condition <= WELL_CONDITIONED and is_in_range
    return inverse, coordinates, tail, sizes, condition, is_sound


@small_kernel
def standardize(projected: Array, tail: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Make the partialled variables orthonormal.

    Parameters
    ----------
    projected : (k, v)
        Their coordinates on the instruments, or any square root of Y'Pt Y.
    tail : (v, v)
        The upper Cholesky factor of Y'M Y.

    Returns
    -------
    scale, unscale, explained, unexplained, A : (v, v), but (k, v) for explained
        As in `StandardForm`.
    """
    scale = tail.copy()
    add_rows(scale, projected)
    unscale = upper_inverse(scale)
    explained = times(projected, unscale)
    return scale, unscale, explained, times(tail, unscale), cross(explained, explained)


@small_kernel
def find_degenerate(scale: Array, tail: Array, sizes: Array) -> tuple[int, int]:
    """Find the first variable that leaves the model degenerate.

    Parameters
    ----------
    scale, tail : (v, v)
        The triangular roots of Y'M_W Y and Y'M Y.
    sizes : (v,)
        The sizes of the variables.

    Returns
    -------
    variable : int
        Its position, or -1 if there is none.
    status : int
        `COLLINEAR` if the controls and earlier variables span it, `EXACT_FIRST_STAGE` if it is a
        regressor that the controls and instruments span, and `SOUND` if there is none.
    """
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
    """The matrix that takes a = [-theta, 1] to the user's [endogenous, controls] coefficients.

    It has shape (g + l, l + g + 1).

    Parameters
    ----------
    control_map : (l, l)
        From coefficients of Qw to those of the user's controls.
    levels : (l, v)
        Qw'Y, once ``shift`` is taken from Y.
    shift : (v,)
        If it is not zero, the first control is the intercept.
    unscale : (v, v)
        As in `StandardForm`.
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


@small_kernel
def find_out_of_range(to_user: Array, nobs: int) -> int:
    """The first coefficient whose OLS variance a float cannot hold, or -1 if there is none.

    ``to_user`` is the (g + l, l + g + 1) result of `user_map`.
    """
    for a in range(len(to_user)):
        error = 0.0
        for b in range(len(to_user)):
            error = max(error, abs(to_user[a, b]))
        error /= np.sqrt(nobs)
        # An ordinary coefficient with a huge variance is that of rows with negligible weights.
        is_huge = error > GREATEST_ROOT and abs(to_user[a, -1]) > 1 / TINY_SIZE
        if is_huge or error < LEAST_ROOT:
            return a
    return -1


@small_kernel
def from_split(
    coordinates: Array, tail: Array, sizes: Array, shift: Array, control_map: Array, w: int, n: int
) -> tuple[Array, Array, Array, Array, Array, Array, int, int]:
    """Take all the steps from the split of the variables to their standard form.

    Parameters
    ----------
    coordinates : (w + k, v)
        Q'Y. Its first ``w`` rows end with those of the l controls.
    tail, sizes, shift, control_map : (v, v), (v,), (v,), (l, l)
        As `standardize`, `find_degenerate` and `user_map` take them.

    Returns
    -------
    scale, unscale, explained, unexplained, A, to_user
        As in `StandardForm`.
    status, out_of_range : int
        What `find_degenerate` and `find_out_of_range` say, for ``n`` observations.
    """
    scale, unscale, explained, unexplained, A = standardize(coordinates[w:], tail)
    to_user = user_map(control_map, coordinates[w - len(control_map) : w], shift, unscale)
    status, out_of_range = find_degenerate(scale, tail, sizes)[1], find_out_of_range(to_user, n)
    return scale, unscale, explained, unexplained, A, to_user, status, out_of_range


@small_kernel
def in_user_units(to_user: Array, a: Array, covariance: Array) -> tuple[Array, Array]:
    """The user's coefficients, (K,), and their covariance, (K, K).

    Parameters
    ----------
    to_user : (K, K + 1)
        The result of `user_map`.
    a : (K + 1,) or (g + 1,)
        [-theta, 1], with the controls or without.
    covariance : (K, K)
        That of theta.
    """
    params, first = np.zeros(len(to_user)), to_user.shape[1] - len(a)
    for i in range(len(params)):
        for j in range(len(a)):
            params[i] += to_user[i, first + j] * a[j]
    return params, congruence(to_user, covariance)
