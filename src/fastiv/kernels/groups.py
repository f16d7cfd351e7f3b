"""Moving between rows and groups of rows."""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel, kernel_like
from fastiv.kernels.sparse import Csr


@kernel_like(lambda codes, values, sums: np.add.at(sums, codes, values))
def add_group_sums(codes: Indices, values: Array, sums: Array) -> None:
    """Add each row of ``values`` to its group's row of ``sums``."""
    for i in range(len(codes)):
        total = sums[codes[i]]
        for j in range(values.shape[1]):
            total[j] += values[i, j]


@kernel
def add_column_sums(codes: Indices, columns: Array, sums: Array) -> None:
    """The same for values that are stored by columns, with a row of both arrays for each."""
    for j in range(len(columns)):
        column, totals = columns[j], sums[j]
        for i in range(len(codes)):
            totals[np.uint64(codes[i])] += column[i]


@kernel
def components(first: Indices, second: Indices, count: int, offset: int) -> Indices:
    """For each of ``count`` nodes, the least node connected to it.

    Row i joins nodes first[i] and second[i] + offset. Unlike SciPy's search, this needs no graph.
    """
    root = np.arange(count)
    for i in range(len(first)):
        a, b = first[i], second[i] + offset
        while root[a] != root[b]:  # Rem's algorithm
            if root[a] < root[b]:
                a, b = b, a
            above, root[a] = root[a], root[b]
            a = above
    for node in range(count):
        root[node] = root[root[node]]
    return root


@kernel
def code_integers(labels: Indices, least: int, table: Indices, codes: Indices) -> None:
    """Fill ``codes`` in order of appearance.

    ``table`` has an entry for each value from ``least`` on: its code, or -1 if it has none yet.
    """
    count = 0
    for i in range(len(labels)):
        place = np.uint64(labels[i] - least)
        if table[place] < 0:
            table[place] = count
            count += 1
        codes[i] = table[place]


@kernel
def add_table(first: Indices, second: Indices, weights: Array, table: Array) -> None:
    """Add each row's weight to table[first, second]. Empty weights stand for ones."""
    for i in range(len(first)):
        table[first[i], second[i]] += weights[i] if len(weights) else 1.0


@kernel
def list_by_group(first: Indices, second: Indices, weights: Array, lists: Csr) -> None:
    """Append each row's second code and weight to the list of its first.

    ``lists`` is (the next free place for each list, the second codes, the weights).
    """
    ends, codes, listed = lists
    for i in range(len(first)):
        place = ends[first[i]]
        codes[place], listed[place] = second[i], weights[i] if len(weights) else 1.0
        ends[first[i]] = place + 1
