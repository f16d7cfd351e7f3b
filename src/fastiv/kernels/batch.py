"""The linear algebra of a batch of B samples of one shape, a group of `lanes` at a time.

An array of shape (B, ...) has a sample in each place of its first axis, and one of shape [G, ...]
has a group of them, in vectors. Either may have a single entry for all. S is the p columns
[controls, instruments] on n rows, and Q is their orthonormal basis. No kernel allocates: ``room``
is vectors that it may overwrite. A sample for which a step fails gets NaN.
"""

from fastiv._types import Array
from fastiv.kernels.compile import batch_kernel
from fastiv.kernels.lane_algebra import (
    PANEL,
    add_gram,
    copy,
    dot,
    eliminate,
    fill,
    invert_factor,
    subtract_product,
    tile_height,
)
from fastiv.kernels.lanes import WIDTH, corner, full, gathered, packed, shared, where


@batch_kernel
def orthonormalise(
    columns: Array,
    roots: Array,
    has_intercept: bool,
    controls: int,
    bases: Array,
    leverages: Array,
    facts: Array,
    room: tuple[Array, Array, Array],
) -> None:
    """Find each sample's Q, from the Cholesky factor of S'S.

    Parameters
    ----------
    columns, roots : (B, n, p), (B, 1, n)
        S, and the roots of the rows' weights.
    has_intercept : bool
        Whether the first column is ones, so that the others can be centred.
    controls : int
        How many columns are controls.
    bases : [G, n, p]
        Overwritten with Q.
    leverages : (B, 2, n)
        Overwritten with the diagonals of P_W and P.
    facts : (B, 3, p)
        Overwritten with each column's shift, its sum of squares after that, and its variance
        inflation factor.
    room : [2 p + 2, p], [1, n], [n, 4]
    """
    n, p = columns.shape[1], columns.shape[2]
    L, ones, panel, height = packed(room[0]), packed(room[1]), packed(room[2]), tile_height(p)
    inverse, shift, squares = corner(L, p, 0), corner(L, 2 * p, 0), corner(L, 2 * p + 1, 0)
    fill(ones, 1.0, 1, n)
    for g in range(len(bases)):
        S, root, Q = gathered(columns, g), gathered(roots, g), packed(bases[g])
        fill(L, 0.0, 2 * p + 1, p)
        count = min(n, 16) * has_intercept  # any shift near the mean will do
        for i in range(count):
            for j in range(1, p):
                shift[0, j] += S[i * (n // count), j] * (1 / count)
        for top in range(0, n, height):
            rows, tile = min(height, n - top), corner(Q, top, 0)
            for i in range(top, top + rows):
                scale = root[0, i]
                for j in range(p):
                    Q[i, j] = (S[i, j] - shift[0, j]) * scale
            add_gram(L, tile, tile, ones, rows, p, panel)
        for j in range(p):
            squares[0, j] = L[j, j]
        invert_factor(L, p)

        h, known = gathered(leverages, g), gathered(facts, g)
        for top in range(0, n, height):
            rows, rest = min(height, n - top), corner(Q, 0, controls)
            eliminate(L, corner(Q, top, 0), rows, p, False)
            for i in range(top, top + rows):
                h[0, i] = leading = dot(Q, i, Q, i, controls)
                h[1, i] = leading + dot(rest, i, rest, i, p - controls)
        for j in range(p):
            known[0, j], known[1, j] = shift[0, j], squares[0, j]
            known[2, j] = squares[0, j] * dot(inverse, j, inverse, j, p)


@batch_kernel
def project(
    bases: Array, first: int, values: Array, coordinates: Array, fits: Array, room: Array
) -> None:
    """Find the coordinates Q'values, and then the fit that they give, while Q is in the cache.

    Parameters
    ----------
    bases : [G, n, p]
        Q. The fit is on its columns from ``first`` on.
    values : (B, c, n or 0)
        Without rows, the coordinates are given, perhaps for only the leading columns.
    coordinates, fits : (B, c, p), (B, c, n or 0)
    room : [2, c, n]
    """
    count, p, n = coordinates.shape[1], coordinates.shape[2], bases.shape[1]
    long, short, height = packed(room[0]), packed(room[1]), tile_height(p)
    for g in range(-(-len(coordinates) // WIDTH)):
        Q, known = packed(bases[g % len(bases)]), gathered(coordinates, g)
        if values.shape[2]:
            copy(long, gathered(values, g), count, n)
            fill(short, 0.0, count, p)
            for t in range(0, n, height):
                tile = corner(Q, t, 0).T
                subtract_product(short.T, tile, corner(long, 0, t), p, count, min(height, n - t))
        for i in range(count):  # `short` has minus the coordinates
            for j in range(p):
                if values.shape[2]:
                    known[i, j] = -short[i, j]
                short[i, j] = -known[i, j]
        if fits.shape[2]:
            fill(long, 0.0, count, n)
            subtract_product(
                long.T, corner(Q, 0, first), corner(short, 0, first), n, count, p - first
            )
            copy(gathered(fits, g), long, count, n)


@batch_kernel
def pair_sums(
    bases: Array, first: int, size: int, a: Array, out: Array, room: tuple[Array, Array, Array]
) -> None:
    """The sum over all i, j of P_ij^2 a_i a_j, which is the sum of the squares of Q'D(a)Q.

    Parameters
    ----------
    bases : [G, n, p]
        Q. P projects on ``size`` of its columns, from ``first`` on.
    a, out : (B, 1, n), (B, 1, 1)
        The values, and the array to overwrite with the sums.
    room : [size, size], [1, n], [n, 4]
    """
    n, T, w, panel = a.shape[2], packed(room[0]), packed(room[1]), packed(room[2])
    for g in range(-(-len(out) // WIDTH)):
        Q, total = corner(packed(bases[g % len(bases)]), 0, first), full(0.0)
        copy(w, gathered(a, g), 1, n)
        fill(T, 0.0, size, size)
        add_gram(T, Q, Q, w, n, size, panel)
        for i in range(size):
            total += 2 * dot(T, i, T, i, i) + T[i, i] * T[i, i]
        gathered(out, g)[0, 0] = total


@batch_kernel
def earlier_pairs(
    bases: Array,
    first: int,
    values: Array,
    slacks: Array,
    is_damped: bool,
    out: Array,
    room: tuple[Array, Array],
) -> None:
    """The sum over j < i of w_ij a_i a_j', where w_ij = P_ij^2 / (s_i s_j + P_ij^2).

    Parameters
    ----------
    bases : [G, n, p]
        Q. P projects on its columns from ``first`` on.
    values, slacks : (B, c, n), (B, 1, n)
        The a_i and the s_i.
    is_damped : bool
        If not, the denominator is s_i s_j alone.
    out : (B, c, c)
        Overwritten with the sums.
    room : [c + 5, n], [c + 4, c]
    """
    c, n, size = values.shape[1], values.shape[2], bases.shape[2] - first
    a, total, damping = packed(room[0]), packed(room[1]), 1.0 * is_damped
    s, w, sums = corner(a, c, 0), corner(a, c + 1, 0), corner(total, c, 0)
    for g in range(-(-len(out) // WIDTH)):
        Q = corner(packed(bases[g % len(bases)]), 0, first)
        copy(a, gathered(values, g), c, n)
        copy(s, gathered(slacks, g), 1, n)
        fill(total, 0.0, c, c)
        for top in range(0, n, PANEL):
            rows = min(PANEL, n - top)
            fill(w, 0.0, rows, top + rows)
            subtract_product(w, corner(Q, top, 0), Q, rows, top + rows, size)
            for i in range(rows):
                own = s[0, top + i]
                for j in range(top + i):
                    square = w[i, j] * w[i, j]
                    w[i, j] = square / (own * s[0, j] + damping * square)
                fill(corner(w, i, top + i), 0.0, 1, rows - i)
            fill(sums, 0.0, rows, c)
            subtract_product(sums, w, a, rows, c, top + rows)
            subtract_product(total, corner(a, 0, top), sums.T, c, c, rows)
        copy(gathered(out, g), total, c, c)


@batch_kernel
def quadratic_forms(lower: Array, a: Array, out: Array, room: Array) -> None:
    """The number a' lower a of each sample, for one lower triangular matrix.

    Parameters
    ----------
    lower : (n, n)
    a, out : (B, 1, n), (B, 1, 1)
        The vectors, and the array to overwrite with the numbers.
    room : [2, some, n]
        For some groups at once, which then share each reading of the matrix.
    """
    n, groups, X, C = len(lower), -(-len(out) // WIDTH), packed(room[0]), packed(room[1])
    for first in range(0, groups, room.shape[1]):
        count = min(room.shape[1], groups - first)
        fill(C, 0.0, count, n)
        for j in range(count):
            copy(corner(X, j, 0), gathered(a, first + j), 1, n)
        for top in range(0, n, PANEL):
            rows, own = min(PANEL, n - top), corner(shared(lower), top, 0)
            subtract_product(corner(C.T, top, 0), own, X, rows, count, top + rows)
        for j in range(count):
            gathered(out, first + j)[0, 0] = -dot(X, j, C, j, n)


@batch_kernel
def factorise(matrices: Array, out: Array, room: Array) -> None:
    """The Cholesky factor L of each symmetric matrix, above inv(L').

    Parameters
    ----------
    matrices, out : (B, v, v), (B, 2 v, v)
        Only the lower triangle of L is to be read.
    room : [2 v, v]
    """
    size, L = matrices.shape[1], packed(room)
    for g in range(-(-len(out) // WIDTH)):
        copy(L, gathered(matrices, g), size, size)
        invert_factor(L, size)
        copy(gathered(out, g), L, 2 * size, size)


@batch_kernel
def reduce_rows(systems: Array, room: Array) -> None:
    """Overwrite each [H, R] with [I, inv(H) R], by Gauss-Jordan elimination with pivoting.

    Parameters
    ----------
    systems : (B, K, K + any)
    room : [K, K + any]
    """
    size, width, M = systems.shape[1], systems.shape[2], packed(room)
    for g in range(-(-len(systems) // WIDTH)):
        copy(M, gathered(systems, g), size, width)
        for j in range(size):
            for i in range(j + 1, size):
                is_larger = abs(M[i, j]) > abs(M[j, j])
                for c in range(j, width):
                    upper, lower = M[j, c], M[i, c]
                    M[j, c], M[i, c] = (
                        where(is_larger, lower, upper),
                        where(is_larger, upper, lower),
                    )
            pivot = M[j, j]
            for c in range(j, width):
                M[j, c] /= pivot
            for i in range(size):
                multiple = M[i, j] * (1.0 * (i != j))
                for c in range(j, width):
                    M[i, c] -= multiple * M[j, c]
        copy(gathered(systems, g), M, size, width)
