"""Totals for the levels of factors, and the fits that the levels' coefficients give.

``columns`` has the values of n rows as (p, n), and the levels' arrays are (levels, p). Four of the
p are taken at once, so a row visits its level's memory once for all of them. ``weights`` has shape
(n,), or is empty and stands for ones.
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel, portable
from fastiv.kernels.sparse import Csr

_TILE = 1024  # rows, whose levels stay in the cache for the next four columns
_NEAR = 10  # links are sorted by their first level, but for so many last bits


@portable
def _add_four(sums: Array, level: int, scale: float, columns: Array, j: int, i: int) -> None:
    a, b, c, d = columns[j, i], columns[j + 1, i], columns[j + 2, i], columns[j + 3, i]
    at = np.uint64(level)
    sums[at, j] += scale * a
    sums[at, j + 1] += scale * b
    sums[at, j + 2] += scale * c
    sums[at, j + 3] += scale * d


@portable
def _subtract_four(fits: Array, level: int, scale: float, columns: Array, j: int, i: int) -> None:
    at = np.uint64(level)
    a, b, c, d = fits[at, j], fits[at, j + 1], fits[at, j + 2], fits[at, j + 3]
    columns[j, i] -= scale * a
    columns[j + 1, i] -= scale * b
    columns[j + 2, i] -= scale * c
    columns[j + 3, i] -= scale * d


@kernel
def add_levels(codes: Indices, weights: Array, columns: Array, sums: Array) -> None:
    """Add each row's weighted values to the ``sums`` of its level, which ``codes`` gives."""
    fours = len(columns) // 4 * 4
    for first in range(0, len(codes), _TILE):
        last = min(first + _TILE, len(codes))
        for j in range(0, fours, 4):
            for i in range(first, last):
                _add_four(sums, codes[i], weights[i] if len(weights) else 1.0, columns, j, i)
        for j in range(fours, len(columns)):
            for i in range(first, last):
                weight = weights[i] if len(weights) else 1.0
                sums[np.uint64(codes[i]), j] += weight * columns[j, i]


@kernel
def subtract_levels(codes: Indices, fits: Array, columns: Array) -> None:
    """Subtract from each row's values the ``fits`` of its level, which ``codes`` gives."""
    fours = len(columns) // 4 * 4
    for first in range(0, len(codes), _TILE):
        last = min(first + _TILE, len(codes))
        for j in range(0, fours, 4):
            for i in range(first, last):
                _subtract_four(fits, codes[i], 1.0, columns, j, i)
        for j in range(fours, len(columns)):
            for i in range(first, last):
                columns[j, i] -= fits[np.uint64(codes[i]), j]


@kernel
def add_entries(matrix: Csr, weights: Array, columns: Array, sums: Array) -> None:
    """As `add_levels`, for the entries of a sparse (n, levels) matrix in place of dummies."""
    (starts, places, entries), fours = matrix, len(columns) // 4 * 4
    for i in range(len(starts) - 1):
        weight = weights[i] if len(weights) else 1.0
        for p in range(starts[i], starts[i + 1]):
            for j in range(0, fours, 4):
                _add_four(sums, places[p], weight * entries[p], columns, j, i)
            for j in range(fours, len(columns)):
                sums[places[p], j] += weight * entries[p] * columns[j, i]


@kernel
def subtract_entries(matrix: Csr, fits: Array, columns: Array) -> None:
    """As `subtract_levels`, for the entries of a sparse (n, levels) matrix in place of dummies."""
    (starts, places, entries), fours = matrix, len(columns) // 4 * 4
    for i in range(len(starts) - 1):
        for p in range(starts[i], starts[i + 1]):
            for j in range(0, fours, 4):
                _subtract_four(fits, places[p], entries[p], columns, j, i)
            for j in range(fours, len(columns)):
                columns[j, i] -= entries[p] * fits[places[p], j]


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
            diagonal[places[p]] += share * entries[p]
            for q in range(starts[i], p):
                low, high = min(places[p], places[q]), max(places[p], places[q])
                at = free[np.int64(low) >> _NEAR]
                free[np.int64(low) >> _NEAR] = at + 1
                ends[at, 0], ends[at, 1], strengths[at] = low, high, share * entries[q]


@kernel
def subtract_links(ends: Indices, strengths: Array, vectors: Array, out: Array) -> None:
    """Subtract from ``out`` the symmetric matrix of `list_links` times four ``vectors``.

    Both are (4 columns,), with each column's four entries together.
    """
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for k in range(len(strengths)):
        a, b, s = four * ends[k, 0], four * ends[k, 1], strengths[k]
        of_a = vectors[a], vectors[a + one], vectors[a + two], vectors[a + three]
        of_b = vectors[b], vectors[b + one], vectors[b + two], vectors[b + three]
        for j in range(4):
            out[a + np.uint64(j)] -= s * of_b[j]
        for j in range(4):
            out[b + np.uint64(j)] -= s * of_a[j]
