"""The sparse factorisation G = L D L', and what follows from it.

The p columns are numbered in the order of elimination. The leading ones, the head, are stored
sparse; the rest, the core, are left to dense algebra or to iteration.

A ``pattern`` is (starts, rows), of shapes (head + 1,) and (entries,): below its unit diagonal, head
column j of L has entries in the increasing rows rows[starts[j]:starts[j + 1]]. Arrays called
``lower`` hold one value for each such entry. An ``inverse`` is the parts of inv(G) that are needed:
its diagonal on the head (head,), its values on the pattern (entries,), and its whole block for the
core (core, core).
"""

import heapq

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel
from fastiv.kernels.prefetch import LINE, prefetch
from fastiv.kernels.sparse import Csr

TILE = 128  # rows, whose part of the factor is fetched ahead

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

    Parameters
    ----------
    gram : Csr of (p, p)
        A symmetric matrix, with its columns in their own order.
    order, position : (p,)
        The column that is eliminated j-th, and each column's place in that order.
    pattern : Pattern
        Where L has entries.
    by_rows : Csr of (p, head)
        For each row of L its columns, and where each entry stands in ``lower``.
    floors : (p,) or empty
        A column whose pivot is not above its floor is skipped, and gets zeros. Without floors, the
        derivatives are found.
    lower, pivots : (entries,), (head,)
        L and D. With floors they must start as zeros, and are overwritten. Otherwise they are read.

    Returns
    -------
    diagonal : (head,)
        D, or its derivative.
    right : (entries,)
        L D / 2, or the R for which the derivative of L D L' is L R' + R L'.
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
    """Solve with the head of L, or with its transpose, in place.

    Parameters
    ----------
    pattern, lower : Pattern, (entries,)
        The head of L.
    vectors : (count, p)
        Each row v is overwritten with inv(L) v, or with inv(L') v if ``is_transposed``.
    """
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
    """Solve L x = v for sparse vectors v, and return each x as a row of a Csr matrix.

    Parameters
    ----------
    columns : Csr of (p, p)
        Each row is the part below the unit diagonal of one column of L.
    vectors : Csr of (count, p)
        A row for each v.
    floors : (p,)
        An entry of x that is no larger than its floor is dropped.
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
    """Multiply sparse vectors x by inv(G), at their own entries only.

    With ``is_recurrence`` this is the recurrence of Takahashi and others, which finds ``inverse``
    itself, from the end. The vectors are then the columns of L, ``out`` is the inverse on the
    pattern and has its signs reversed, and ``forms`` is its diagonal and starts as 1 / D.

    Parameters
    ----------
    pattern, inverse : Pattern, Inverse
        The factor's pattern, and inv(G) on it.
    vectors : Csr of (count, p)
        A row for each x. Its columns increase, and the pattern has every pair of them.
    out : (entries of vectors,)
        Overwritten with inv(G) x, at the entries of each x.
    forms : (count,)
        Overwritten: x' inv(G) x is added to it.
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
    """Add up s_i' inv(G) s_i, the leverage of each row s_i of a matrix with cross-product G.

    Parameters
    ----------
    pattern, inverse : Pattern, Inverse
        The factor's pattern, and inv(G) on it.
    position : (p,)
        Each column's place in the order of elimination.
    matrix : Csr of (at least n, p)
        The rows, with the columns in their own order.
    out : (n,)
        Overwritten: each row's form is added to it.
    """
    starts, columns, entries = matrix
    for first in range(0, len(out), TILE):
        forms = out[first : first + TILE]
        offset, bounds = starts[first], np.zeros(len(forms) + 1, pattern[0].dtype)
        size = starts[first + len(forms)] - offset
        clique, x = np.empty(size, pattern[1].dtype), np.empty(size)
        for p in range(offset, offset + size):
            prefetch(position, columns[p])
        for p in range(offset, offset + size):
            prefetch(pattern[0], position[columns[p]])
            prefetch(inverse[0], position[columns[p]])
        for i in range(len(forms)):
            bounds[i + 1] = starts[first + i + 1] - offset
            for p in range(starts[first + i], starts[first + i + 1]):
                a, j = np.int64(p) - np.int64(offset), position[columns[p]]
                while a > bounds[i] and clique[a - 1] > j:  # an insertion sort
                    clique[a], x[a] = clique[a - 1], x[a - 1]
                    a -= 1
                clique[a], x[a] = j, entries[p]
        for i in range(len(forms)):
            if bounds[i + 1] > bounds[i] + 1 and clique[bounds[i]] < len(inverse[0]):
                top, end = pattern[0][clique[bounds[i]]], pattern[0][clique[bounds[i]] + 1]
                for at in range(np.int64(top), min(np.int64(end), top + 4 * LINE), LINE):
                    prefetch(pattern[1], at)
                    prefetch(inverse[1], at)
        times_inverse(pattern, inverse, (bounds, clique, x), np.empty(size), forms, False)
