"""The sparse rows of clusters, as small dense blocks, and their equations."""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel
from fastiv.kernels.sparse import Csr


@kernel
def number_columns(matrix: Csr, height: int, width: int, local: Indices) -> int:
    """Number from 0 the columns that each cluster touches. Returns the most that any has.

    Parameters
    ----------
    matrix : Csr of (clusters * height, width)
        The rows, cluster by cluster, each padded with empty rows to ``height``.
    local : (entries,)
        Overwritten with the number of each entry's column within its cluster.
    """
    starts, places, _ = matrix
    number, last_run, most = np.empty(width, np.int64), np.full(width, -1), 0
    for run in range((len(starts) - 1) // height):
        count = 0
        for p in range(starts[run * height], starts[(run + 1) * height]):
            if last_run[places[p]] != run:
                last_run[places[p]], number[places[p]] = run, count
                count += 1
            local[p] = number[places[p]]
        most = max(most, count)
    return most


@kernel
def fill_blocks(matrix: Csr, local: Indices, blocks: Array, columns: Indices) -> None:
    """Copy each cluster's sparse rows into a dense block of the columns that it touches.

    Parameters
    ----------
    matrix, local : Csr, (entries,)
        As `number_columns` left them.
    blocks : (clusters, height, most columns)
        Zeros, overwritten with the entries.
    columns : (clusters, most columns)
        Overwritten with the matrix's column for each used column of a block.
    """
    (starts, places, entries), height = matrix, blocks.shape[1]
    for run in range(len(blocks)):
        for i in range(height):
            for p in range(starts[run * height + i], starts[run * height + i + 1]):
                blocks[run, i, local[p]] = entries[p]
                columns[run, local[p]] = places[p]


@kernel
def solve_complements(blocks: Array, values: Array) -> None:
    """Overwrite each cluster's values with inv(I - block) values, by Gauss-Jordan elimination.

    Parameters
    ----------
    blocks : (clusters, height, height)
        Symmetric, with eigenvalues below one, so that no pivoting is needed.
    values : (clusters, height, count)
    """
    height, count = values.shape[1], values.shape[2]
    rest = np.empty((height, height))
    for c in range(len(blocks)):
        for i in range(height):
            for j in range(height):
                rest[i, j] = (i == j) - blocks[c, i, j]
        for p in range(height):
            scale = 1 / rest[p, p]
            for j in range(p + 1, height):
                rest[p, j] *= scale
            for j in range(count):
                values[c, p, j] *= scale
            for i in range(height):
                if i != p:
                    share = rest[i, p]
                    for j in range(p + 1, height):
                        rest[i, j] -= share * rest[p, j]
                    for j in range(count):
                        values[c, i, j] -= share * values[c, p, j]


@kernel
def inverse_root_series(blocks: Array, powers: int, values: Array) -> None:
    """Overwrite each cluster's values with (I - block)^(-1/2) values, by a power series.

    The shapes are as for `solve_complements`.
    """
    height = values.shape[1]
    total, step = np.empty(height), np.empty(height)
    for c in range(len(blocks)):
        for j in range(values.shape[2]):
            for i in range(height):
                total[i] = values[c, i, j]
            for power in range(powers, 0, -1):
                for i in range(height):
                    product = 0.0
                    for m in range(height):
                        product += blocks[c, i, m] * total[m]
                    step[i] = values[c, i, j] + product * (1 - 0.5 / power)
                total, step = step, total
            for i in range(height):
                values[c, i, j] = total[i]
