"""Totals for the levels of factors, and the fits that the levels' coefficients give.

``columns`` has the values of n rows as (p, n), and the levels' arrays are (levels, p), so that a
row visits its level's memory once. ``weights`` has shape (n,), or is empty and stands for ones.
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel, lean, lean_kernel
from fastiv.kernels.prefetch import AHEAD, LINE, prefetch
from fastiv.kernels.sparse import Csr

_WIDTH = 16  # columns that are taken in one sweep of the rows
_NEXT = np.uint32(1)
_NEAR = 10  # links are sorted by their first level, but for so many last bits
_ONE, _TWO, _THREE, _FOUR = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)


@lean
def _ask_for(table: Array, level: int, first: int, count: int) -> None:
    """Prefetch so many columns of a level's row."""
    start = np.int64(level) * table.shape[1] + first
    prefetch(table, start)
    if count > 4:
        prefetch(table, start + count - 1)
    if count > LINE + 1:
        prefetch(table, start + LINE)


@lean
def _add(
    sums: Array, level: int, scale: float, columns: Array, first: int, count: int, i: int
) -> None:
    """Add a multiple of some columns of row i to a level's sums."""
    at, row, j, end = np.uint64(level), np.uint64(i), np.uint64(first), np.uint64(first + count)
    for _ in range(count // 4):  # all four are read before any is written, so they overlap
        a = sums[at, j] + scale * columns[j, row]
        b = sums[at, j + _ONE] + scale * columns[j + _ONE, row]
        c = sums[at, j + _TWO] + scale * columns[j + _TWO, row]
        d = sums[at, j + _THREE] + scale * columns[j + _THREE, row]
        sums[at, j], sums[at, j + _ONE], sums[at, j + _TWO], sums[at, j + _THREE] = a, b, c, d
        j += _FOUR
    while j != end:  # unlike a range this is not vectorised, as suits so few
        sums[at, j] += scale * columns[j, row]
        j += _ONE


@lean
def _subtract(
    fits: Array, level: int, scale: float, columns: Array, first: int, count: int, i: int
) -> None:
    """Subtract a multiple of a level's fits from some columns of row i."""
    at, row, j, end = np.uint64(level), np.uint64(i), np.uint64(first), np.uint64(first + count)
    while j != end:
        columns[j, row] -= scale * fits[at, j]
        j += _ONE


@lean
def _sweep(
    codes: Indices, weights: Array, columns: Array, table: Array, first: int, count: int, adds: bool
) -> None:
    """Add some columns to the levels' table, or subtract the table from them."""
    for i in range(len(codes)):
        _ask_for(table, codes[np.uint64(min(i + AHEAD, len(codes) - 1))], first, count)
        if adds:
            _add(table, codes[i], weights[i] if len(weights) else 1.0, columns, first, count, i)
        else:
            _subtract(table, codes[i], 1.0, columns, first, count, i)


@lean
def _sweep_all(codes: Indices, weights: Array, columns: Array, table: Array, adds: bool) -> None:
    """A few columns get a loop that knows their number, which is twice as quick."""
    if len(columns) == 1:
        _sweep(codes, weights, columns, table, 0, 1, adds)
    elif len(columns) == 2:
        _sweep(codes, weights, columns, table, 0, 2, adds)
    elif len(columns) == 3:
        _sweep(codes, weights, columns, table, 0, 3, adds)
    elif len(columns) == 4:
        _sweep(codes, weights, columns, table, 0, 4, adds)
    else:
        for first in range(0, len(columns), _WIDTH):
            _sweep(codes, weights, columns, table, first, min(len(columns) - first, _WIDTH), adds)


@lean_kernel
def add_levels(codes: Indices, weights: Array, columns: Array, sums: Array) -> None:
    """Add each row's weighted values to the ``sums`` of its level, which ``codes`` gives."""
    _sweep_all(codes, weights, columns, sums, True)


@lean_kernel
def subtract_levels(codes: Indices, fits: Array, columns: Array) -> None:
    """Subtract from each row's values the ``fits`` of its level, which ``codes`` gives."""
    _sweep_all(codes, fits[0, :0], columns, fits, False)


@lean_kernel
def add_entries(matrix: Csr, weights: Array, columns: Array, sums: Array) -> None:
    """As `add_levels`, for the entries of a sparse (n, levels) matrix in place of dummies."""
    starts, places, entries = matrix
    for first in range(0, len(columns), _WIDTH):
        count = min(len(columns) - first, _WIDTH)
        for i in range(len(starts) - 1):
            weight, p = weights[i] if len(weights) else 1.0, starts[i]
            while p != starts[i + 1]:
                _ask_for(sums, places[min(p + AHEAD, len(places) - 1)], first, count)
                _add(sums, places[p], weight * entries[p], columns, first, count, i)
                p += _NEXT


@lean_kernel
def subtract_entries(matrix: Csr, fits: Array, columns: Array) -> None:
    """As `subtract_levels`, for the entries of a sparse (n, levels) matrix in place of dummies."""
    starts, places, entries = matrix
    for first in range(0, len(columns), _WIDTH):
        count = min(len(columns) - first, _WIDTH)
        for i in range(len(starts) - 1):
            p = starts[i]
            while p != starts[i + 1]:
                _ask_for(fits, places[min(p + AHEAD, len(places) - 1)], first, count)
                _subtract(fits, places[p], entries[p], columns, first, count, i)
                p += _NEXT


@kernel
def list_links(table: Csr, mass: Array, ends: Indices, strengths: Array, diagonal: Array) -> None:
    """List the terms of B' inv(D(mass)) B, for the sparse table B of workers by firms, say.

    Parameters
    ----------
    ends, strengths : (links, 2), (links,)
        Overwritten with the two columns of each pair of entries in a row, and with their term.
        They are roughly in the order of the first column, which keeps that in the cache.
    diagonal : (columns,)
        Overwritten: the terms of single entries are added to it.
    """
    starts, places, entries = table
    free = np.zeros((len(diagonal) >> _NEAR) + 3, np.int64)
    for i in range(len(mass)):
        for p in range(starts[i], starts[i + 1]):
            for q in range(starts[i], p):
                free[(np.int64(min(places[p], places[q])) >> _NEAR) + 1] += 1
    for j in range(1, len(free)):
        free[j] += free[j - 1]
    for i in range(len(mass)):
        for p in range(starts[i], starts[i + 1]):
            share = entries[p] / mass[i]
            prefetch(diagonal, places[min(p + AHEAD, len(places) - 1)])
            diagonal[places[p]] += share * entries[p]
            for q in range(starts[i], p):
                low, high = min(places[p], places[q]), max(places[p], places[q])
                at = free[np.int64(low) >> _NEAR]
                free[np.int64(low) >> _NEAR] = at + 1
                ends[at, 0], ends[at, 1], strengths[at] = low, high, share * entries[q]


@lean_kernel
def subtract_links(ends: Indices, strengths: Array, vectors: Array, out: Array) -> None:
    """Subtract from ``out`` the symmetric matrix of `list_links` times four ``vectors``.

    Both are (4 columns,), with each column's four entries together.
    """
    for k in range(len(strengths)):
        later = _FOUR * ends[min(k + AHEAD, len(ends) - 1), 1]
        prefetch(vectors, later)
        prefetch(out, later)
        a, b, s = _FOUR * ends[k, 0], _FOUR * ends[k, 1], strengths[k]
        at_a, at_b = _less(out, a, s, vectors, b), _less(out, b, s, vectors, a)
        out[a], out[a + _ONE], out[a + _TWO], out[a + _THREE] = at_a
        out[b], out[b + _ONE], out[b + _TWO], out[b + _THREE] = at_b


@lean
def _less(x: Array, i: np.uint64, s: float, y: Array, j: np.uint64) -> tuple[float, ...]:
    """Four entries of x from i, less s times those of y from j."""
    return (
        x[i] - s * y[j],
        x[i + _ONE] - s * y[j + _ONE],
        x[i + _TWO] - s * y[j + _TWO],
        x[i + _THREE] - s * y[j + _THREE],
    )
