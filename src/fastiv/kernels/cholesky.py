"""The sparse factorisation G = L D L', and what follows from it.

Columns are numbered in the order of elimination. The leading ones, the head, are stored sparse;
the rest, the core, are left to dense algebra or to iteration. A ``pattern`` is (starts, rows):
below its unit diagonal, head column j of L has entries in the increasing rows
rows[starts[j]:starts[j + 1]]. Arrays called ``lower`` hold one value for each such entry.
"""

import heapq

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel
from fastiv.kernels.sparse import Csr

TILE = 2048  # rows

Pattern = tuple[Indices, Indices]
Inverse = tuple[Array, Array, Array]  # inv(G): the head's diagonal, on the pattern, and the core


@kernel
def eliminate(
    gram: Csr,
    order: Indices,
    position: Indices,
    pattern: Pattern,
    by_rows: Csr,
    floors: Array,
    lower: Array,
    pivots: Array,
) -> tuple[Array, Array]:
    """Find the head of L and D; or, given them, their derivatives in the direction ``gram``.

    ``gram`` is symmetric and in its own order, in which column order[j] is eliminated j-th.
    ``by_rows`` lists for each row of L its columns, and where each entry stands in ``lower``.

    With ``floors``, this fills ``lower`` and ``pivots``. A column whose pivot is not above its
    floor is skipped: it gets zeros. With no floors it reads them, and returns the derivative of
    ``pivots`` and the R for which that of L D L' is L R' + R L'.
    """
    starts, rows = pattern
    is_derivative = len(floors) == 0
    right, diagonal, column = np.zeros(len(lower)), np.zeros(len(pivots)), np.zeros(len(order))
    for j in range(len(pivots)):
        for p in range(gram[0][order[j]], gram[0][order[j] + 1]):
            if position[gram[1][p]] >= j:
                column[position[gram[1][p]]] = gram[2][p]
        for q in range(by_rows[0][j], by_rows[0][j + 1]):
            first = by_rows[2][q]
            of_lower, of_right = right[first], lower[first]
            for p in range(first, starts[by_rows[1][q] + 1]):
                column[rows[p]] -= of_lower * lower[p] + of_right * right[p]
        if not is_derivative:
            pivots[j] = column[j] if column[j] > floors[j] else 0.0
        is_kept = pivots[j] > 0
        diagonal[j] = column[j] if is_kept else 0.0
        for p in range(starts[j], starts[j + 1]):
            if is_kept:
                if not is_derivative:
                    lower[p] = column[rows[p]] / pivots[j]
                right[p] = column[rows[p]] - lower[p] * diagonal[j] / 2
            column[rows[p]] = 0.0
        column[j] = 0.0
    return diagonal, right


@kernel
def substitute(pattern: Pattern, lower: Array, vectors: Array, is_transposed: bool) -> None:
    """Overwrite each row v of ``vectors`` with inv(L) v, or with inv(L') v."""
    starts, rows = pattern
    for v in vectors:
        if is_transposed:
            for j in range(len(starts) - 2, -1, -1):
                total = v[j]
                for p in range(starts[j], starts[j + 1]):
                    total -= lower[p] * v[rows[p]]
                v[j] = total
        else:
            for j in range(len(starts) - 1):
                for p in range(starts[j], starts[j + 1]):
                    v[rows[p]] -= lower[p] * v[j]


@kernel
def substitute_sparse(columns: Csr, vectors: Csr, floors: Array) -> Csr:
    """inv(L) v for each row v of ``vectors``, without the entries that are not above their floors.

    ``columns`` has the part below the unit diagonal of every column of a lower triangular L.
    """
    size, count = len(floors), len(vectors[0]) - 1
    starts, places, values = np.zeros(count + 1, np.int64), np.empty(size, np.int64), np.empty(size)
    v, is_waiting, waiting = np.zeros(size), np.zeros(size, np.bool_), [0][:0]
    for i in range(count):
        filled = starts[i]
        if filled + size > len(places):
            places, values = np.concatenate((places, places)), np.concatenate((values, values))
        source, first, last, multiple = vectors, vectors[0][i], vectors[0][i + 1], -1.0
        while True:
            for p in range(first, last):
                row = source[1][p]
                v[row] -= multiple * source[2][p]
                if not is_waiting[row]:
                    is_waiting[row] = True
                    heapq.heappush(waiting, row)
            if not waiting:
                break
            j = heapq.heappop(waiting)
            source, first, last, multiple = columns, columns[0][j], columns[0][j], v[j]
            v[j], is_waiting[j] = 0.0, False
            if abs(multiple) > floors[j]:
                places[filled], values[filled], last = j, multiple, columns[0][j + 1]
                filled += 1
        starts[i + 1] = filled
    return starts, places[: starts[count]], values[: starts[count]]


@kernel
def times_inverse(
    pattern: Pattern, inverse: Inverse, vectors: Csr, out: Array, forms: Array, is_recurrence: bool
) -> None:
    """For each row x of ``vectors``: put inv(G) x at x's entries of ``out``, and add x' inv(G) x.

    A row's columns are increasing, and the pattern has every pair of them. In the recurrence of
    Takahashi and others, the rows are the columns of L and the signs of ``out`` are reversed. Then
    ``out`` and ``forms``, which starts as 1 / D, are ``inverse`` itself, filled from the end.
    """
    (starts, rows), (diagonal, lower, core), (bounds, clique, x) = pattern, inverse, vectors
    head = len(diagonal)
    for i in range(len(bounds) - 2, -1, -1):
        first, last = bounds[i], bounds[i + 1]
        for a in range(first, last):
            out[a] = 0.0
        for a in range(first, last):
            j, own = clique[a], x[a]
            if j >= head:
                total = core[j - head, j - head] * own
                for b in range(a + 1, last):
                    entry = core[j - head, clique[b] - head]
                    total += entry * x[b]
                    out[b] += entry * own
            elif starts[j + 1] - starts[j] == last - a - 1:  # the column is the rest of the clique
                total, p = diagonal[j] * own, starts[j]
                for b in range(np.uint64(last - a - 1)):
                    total += lower[np.uint64(p) + b] * x[np.uint64(a + 1) + b]
                    out[np.uint64(a + 1) + b] += lower[np.uint64(p) + b] * own
            else:
                total, p = diagonal[j] * own, np.int64(starts[j])
                for b in range(a + 1, last):
                    count = starts[j + 1] - p if rows[p] != clique[b] else 0
                    while count > 1:  # a binary search without branches
                        p += count >> 1 if rows[p + (count >> 1)] <= clique[b] else 0
                        count -= count >> 1
                    total += lower[p] * x[b]
                    out[b] += lower[p] * own
                    p += 1
            total += out[a]
            out[a] = -total if is_recurrence else total
            forms[i] += own * total


@kernel
def inverse_forms(
    pattern: Pattern, inverse: Inverse, position: Indices, matrix: Csr, out: Array
) -> None:
    """Add s_i' inv(G) s_i to out_i, for the rows s_i of a matrix whose cross-product is G."""
    starts, columns, entries = matrix
    for first in range(0, len(out), TILE):
        forms = out[first : first + TILE]
        offset, bounds = starts[first], np.zeros(len(forms) + 1, pattern[0].dtype)
        size = starts[first + len(forms)] - offset
        clique, x = np.empty(size, pattern[1].dtype), np.empty(size)
        for i in range(len(forms)):
            bounds[i + 1] = starts[first + i + 1] - offset
            for p in range(starts[first + i], starts[first + i + 1]):
                a, j = np.int64(p) - np.int64(offset), position[columns[p]]
                while a > bounds[i] and clique[a - 1] > j:  # an insertion sort
                    clique[a], x[a] = clique[a - 1], x[a - 1]
                    a -= 1
                clique[a], x[a] = j, entries[p]
        times_inverse(pattern, inverse, (bounds, clique, x), np.empty(size), forms, False)
