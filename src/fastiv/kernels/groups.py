"""Sums, tables and codes for groups of rows."""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel, kernel_like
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
def components(first: Indices, second: Indices, count: int, offset: int) -> Indices:
    """The connected components of the levels of two factors, which the rows link.

    Unlike SciPy's search, this needs no graph.

    Parameters
    ----------
    first, second : (n,)
        Row i joins the nodes first[i] and second[i] + offset.

    Returns
    -------
    root : (count,)
        For each of the ``count`` nodes, the least node that is connected to it.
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
        table[first[i], second[i]] += weights[i] if len(weights) else 1.0


@kernel
def list_by_group(first: Indices, second: Indices, weights: Array, lists: Csr) -> None:
    """List each row's second group and weight under its first group.

    Parameters
    ----------
    first, second, weights : (n,)
        As in `add_table`.
    lists : tuple of (first groups + 1,), (n,), (n,)
        The next free place in each list, the second groups, and the weights. All are overwritten.
    """
    ends, codes, listed = lists
    for i in range(len(first)):
        place = ends[first[i]]
        codes[place], listed[place] = second[i], weights[i] if len(weights) else 1.0
        ends[first[i]] = place + 1
