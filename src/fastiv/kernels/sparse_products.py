"""Products of a CSR matrix S, with n short rows and p columns.

The cross-product lists the pairs of entries of each row under one of their columns, and then merges
repeats. Unlike SciPy's, it reads S only in order. Sums with a common column c are kept densely
instead, at slot[c]. ``slot`` has shape (p,), and is -1 for the other columns.

``weights`` has shape (n,), or is empty and stands for ones.
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel
from fastiv.kernels.prefetch import AHEAD, prefetch
from fastiv.kernels.sparse import Csr


@kernel
def count_pairs(matrix: Csr, slot: Indices, counts: Indices) -> None:
    """Count the pairs of entries that `list_pairs` will list under each column.

    ``counts``, of shape (p,), is overwritten: the counts are added to it.
    """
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
    """Record the weighted product of each pair of entries that share a row, once.

    Parameters
    ----------
    lists : tuple of (p + 1,), (pairs,), (pairs,)
        The next free place for each column, the other columns, and the products. All are
        overwritten.
    side : (p, common columns)
        Overwritten: the products with a common column are added to it.
    diagonal : (p,)
        Overwritten: the squares are added to it.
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
    """Add up the entries of each row that share a column, and return how many are left.

    All three arrays of ``matrix``, which has ``width`` columns, are overwritten. The entries that
    are left stand at their start.
    """
    starts, columns, entries = matrix
    latest, filled, first = np.zeros(width, np.int64), 0, 0  # one beyond a column's place
    for a in range(len(starts) - 1):
        for p in range(first, starts[a + 1]):
            prefetch(latest, columns[min(p + AHEAD, len(columns) - 1)])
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
    """Multiply S by some vectors, four at a time.

    Parameters
    ----------
    vectors : (p, a multiple of four)
        The vectors as columns, in C order.
    out : (n, the same)
        Overwritten with S vectors.
    """
    starts, columns, entries = matrix
    for i in range(len(out)):
        for j in range(0, out.shape[1], 4):
            a = b = c = d = 0.0
            for p in range(starts[i], starts[i + 1]):
                later = np.int64(columns[min(p + AHEAD, len(columns) - 1)])
                prefetch(vectors, later * vectors.shape[1] + j)
                a += entries[p] * vectors[columns[p], j]
                b += entries[p] * vectors[columns[p], j + 1]
                c += entries[p] * vectors[columns[p], j + 2]
                d += entries[p] * vectors[columns[p], j + 3]
            out[i, j], out[i, j + 1], out[i, j + 2], out[i, j + 3] = a, b, c, d
