"""Sums, tables and codes for groups of rows."""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel, kernel_like
from fastiv.kernels.prefetch import AHEAD, prefetch
from fastiv.kernels.sparse import Csr


@kernel_like(lambda codes, values, sums: np.add.at(sums, codes, values))
def add_group_sums(codes: Indices, values: Array, sums: Array) -> None:
    """Add up the rows of each group.

    Parameters
    ----------
    codes : (n,)
        Each row's group.
    values : (n, columns)
        What to add up.
    sums : (groups, columns)
        Overwritten: each row of ``values`` is added to its group's row.
    """
    for i in range(len(codes)):
        total = sums[codes[i]]
        for j in range(values.shape[1]):
            total[j] += values[i, j]


@kernel
def add_column_sums(codes: Indices, columns: Array, sums: Array) -> None:
    """Add up the rows of each group, for values that are stored by columns.

    Parameters
    ----------
    codes : (n,)
        Each row's group.
    columns : (columns, n)
        What to add up, transposed.
    sums : (columns, groups)
        Overwritten: each value is added to its group's total.
    """
    for j in range(len(columns)):
        column, totals = columns[j], sums[j]
        for i in range(len(codes)):
            totals[np.uint64(codes[i])] += column[i]


@kernel
def join_columns(starts: Indices, places: Indices, root: Indices) -> None:
    """Join the columns of a sparse table that share a row, into connected components.

    Unlike SciPy's search, this needs no graph.

    Parameters
    ----------
    starts, places : (rows + 1,), (entries,)
        The table's pattern.
    root : (columns,)
        For each column, the least that is known to be connected to it. It is brought up to date.
    """
    for i in range(len(starts) - 1):
        for p in range(starts[i] + 1, starts[i + 1]):
            a, b = np.int64(places[p]), np.int64(places[starts[i]])
            while root[a] != root[b]:  # Rem's algorithm
                if root[a] < root[b]:
                    a, b = b, a
                above, root[a] = root[a], root[b]
                a = above
    for node in range(len(root)):
        root[node] = root[root[node]]


@kernel
def code_integers(labels: Indices, least: int, table: Indices, codes: Indices) -> None:
    """Code whole numbers from 0, in order of appearance, through a look-up table.

    Parameters
    ----------
    labels : (n,)
        The numbers, none of which is below ``least``.
    table : (largest - least + 1,)
        Each value's code, or -1. Either all that occur have one, or none has. Overwritten with the
        new codes.
    codes : (n,)
        Overwritten with each row's code.
    """
    count = 0
    for i in range(len(labels)):
        prefetch(table, labels[min(i + AHEAD, len(labels) - 1)] - least)
        place = np.uint64(labels[i] - least)
        if table[place] < 0:
            table[place] = count
            count += 1
        codes[i] = table[place]


@kernel
def add_table(first: Indices, second: Indices, weights: Array, table: Array) -> None:
    """Add up the weight of the rows in each pair of groups.

    Parameters
    ----------
    first, second : (n,)
        Each row's group in two partitions.
    weights : (n,) or empty
        Empty weights stand for ones.
    table : (first groups, second groups)
        Overwritten: each row's weight is added to its cell.
    """
    for i in range(len(first)):
        later = min(i + AHEAD, len(first) - 1)
        prefetch(table, first[later] * table.shape[1] + second[later])
        table[first[i], second[i]] += weights[i] if len(weights) else 1.0


@kernel
def count_cells(first: Indices, second: Indices, table: Array) -> int:
    """As `add_table` without weights, for a table of bytes. It stops at a full cell.

    Returns the number of rows that were counted.
    """
    for i in range(len(first)):
        prefetch(table, first[min(i + AHEAD, len(first) - 1)] * table.shape[1])
        a, b = np.uint64(first[i]), np.uint64(second[i])
        if table[a, b] == 255:
            return i
        table[a, b] += 1
    return len(first)


@kernel
def list_runs(first: Indices, second: Indices, weights: Array, runs: Csr) -> int:
    """List the runs of consecutive rows that have one pair of groups, and return their number.

    Parameters
    ----------
    first, second, weights : (n,)
        As in `add_table`.
    runs : tuple of three (n,)
        Their starts are overwritten with each run's two groups and its weight.
    """
    (firsts, seconds, totals), last = runs, -1
    for i in range(len(first)):
        weight = weights[i] if len(weights) else 1.0
        if i and first[i] == first[i - 1] and second[i] == second[i - 1]:
            totals[last] += weight
        else:
            last += 1
            firsts[last], seconds[last], totals[last] = first[i], second[i], weight
    return last + 1


@kernel
def list_by_group(first: Indices, second: Indices, weights: Array, lists: Csr) -> None:
    """List each entry's second group and weight under its first group.

    Parameters
    ----------
    first, second, weights : (n,)
    lists : tuple of (first groups + 1,), (entries,), (entries,)
        The next free place in each list, the second groups, and the weights. All are overwritten.
    """
    ends, codes, listed = lists
    for i in range(len(first)):
        prefetch(ends, first[min(i + 2 * AHEAD, len(first) - 1)])
        later = ends[first[min(i + AHEAD, len(first) - 1)]]
        prefetch(codes, later)
        prefetch(listed, later)
        place = ends[first[i]]
        codes[place], listed[place] = second[i], weights[i]
        ends[first[i]] = place + 1
