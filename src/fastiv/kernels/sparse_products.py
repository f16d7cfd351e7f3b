"""Sparse cross-products and residuals of a CSR matrix S with short rows. Empty weights are ones.

The cross-product lists the pairs of entries of each row under one of their columns, and then
merges repeats. Unlike SciPy's, it reads S only in order. Sums with a common column c are kept
densely instead, at slot[c]; other columns have slot -1.
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel
from fastiv.kernels.sparse import Csr

TILE = 2048  # rows
ONE = np.uint32(1)


@kernel
def count_pairs(matrix: Csr, slot: Indices, counts: Indices) -> None:
    """Add to ``counts`` the pairs that will be listed under each column."""
    starts, columns, _ = matrix
    for i in range(len(starts) - 1):
        for p in range(starts[i] + 1, starts[i + 1]):
            if slot[columns[p]] < 0:
                for q in range(starts[i], p):
                    counts[min(columns[p], columns[q])] += slot[columns[q]] < 0


@kernel
def list_pairs(
    matrix: Csr, weights: Array, slot: Indices, lists: Csr, side: Array, diagonal: Array
) -> None:
    """Add the weighted product of each pair to ``side`` or ``diagonal``, or append it to a list.

    ``lists`` is (the next free place for each column, the other columns, the products).
    """
    (starts, columns, entries), (ends, others, products) = matrix, lists
    for i in range(len(starts) - 1):
        weight = weights[i] if len(weights) else 1.0
        for p in range(starts[i], starts[i + 1]):
            scaled = weight * entries[p]
            diagonal[columns[p]] += scaled * entries[p]
            for q in range(starts[i], p):
                a, b = min(columns[p], columns[q]), max(columns[p], columns[q])
                if slot[b] >= 0:
                    side[a, slot[b]] += scaled * entries[q]
                elif slot[a] >= 0:
                    side[b, slot[a]] += scaled * entries[q]
                else:
                    others[ends[a]], products[ends[a]] = b, scaled * entries[q]
                    ends[a] += 1


@kernel
def merge_repeats(matrix: Csr, width: int) -> int:
    """Add up the repeated entries in each row, in place. Returns how many entries are left."""
    starts, columns, entries = matrix
    latest, filled, first = np.zeros(width, np.int64), 0, 0  # one beyond a column's place
    for a in range(len(starts) - 1):
        for p in range(first, starts[a + 1]):
            if latest[columns[p]] > starts[a]:
                entries[latest[columns[p]] - 1] += entries[p]
            else:
                columns[filled], entries[filled] = columns[p], entries[p]
                filled += 1
                latest[columns[filled - 1]] = filled
        first, starts[a + 1] = starts[a + 1], filled
    return filled


@kernel
def times_four(matrix: Csr, vectors: Array, out: Array) -> None:
    """Set out = S vectors, for a multiple of four columns that are stored by rows."""
    starts, columns, entries = matrix
    for i in range(len(out)):
        for j in range(0, out.shape[1], 4):
            a = b = c = d = 0.0
            for p in range(starts[i], starts[i + 1]):
                a += entries[p] * vectors[columns[p], j]
                b += entries[p] * vectors[columns[p], j + 1]
                c += entries[p] * vectors[columns[p], j + 2]
                d += entries[p] * vectors[columns[p], j + 3]
            out[i, j], out[i, j + 1], out[i, j + 2], out[i, j + 3] = a, b, c, d


@kernel
def sweep(
    dummies: Indices, matrix: Csr, weights: Array, coefficients: Array, values: Array, sums: Array
) -> float:
    """Subtract S coefficients from the vector ``values``, and add S'D(weights) values to ``sums``.

    S has a one in column dummies[f, i] of row i, for each factor f, and then the entries of
    ``matrix``, which may have no rows. Empty coefficients stand for zeros. Returns the weighted
    sum of squares that is left.
    """
    starts, columns, entries = matrix
    squares, weighted = 0.0, np.empty(TILE)
    for first in range(0, len(values), TILE):
        tile, bounds = values[first : first + TILE], starts[first : first + TILE + 1]
        if len(coefficients):
            for f in range(len(dummies)):
                codes = dummies[f, first : first + TILE]
                for i in range(len(tile)):
                    tile[i] -= coefficients[codes[i]]
            for i in range(len(bounds) - 1):
                p = bounds[i]
                while (
                    p != bounds[i + 1]
                ):  # unlike a range this is not unrolled, as suits short rows
                    tile[i] -= entries[p] * coefficients[columns[p]]
                    p += ONE
        own = weights[first : first + TILE]
        for i in range(len(tile)):
            weighted[i] = own[i] * tile[i] if len(own) else tile[i]
            squares += weighted[i] * tile[i]
        for f in range(len(dummies)):
            codes = dummies[f, first : first + TILE]
            for i in range(len(tile)):
                sums[codes[i]] += weighted[i]
        for i in range(len(bounds) - 1):
            p = bounds[i]
            while p != bounds[i + 1]:
                sums[columns[p]] += entries[p] * weighted[i]
                p += ONE
    return squares
