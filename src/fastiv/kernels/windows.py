"""Epanechnikov windows: the kernel weights k_ij that make row j a neighbour of row i.

The n rows are sorted by cell, and then by the first of c continuous columns. Unless a kernel says
otherwise, ``z`` has shape (c, n) and holds those columns, and ``bandwidths`` has shape (c,). Window
i lies within the rows lo[i] to hi[i], which with one column are exactly its members. ``lo`` and
``hi`` have shape (n,).
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel

PADDING = 8  # windows are padded with zero weights to a multiple of this, so that loops vectorise


@kernel
def ranges(cells: Indices, z: Array, bandwidth: float) -> tuple[Indices, Indices]:
    """The bounds ``lo`` and ``hi`` of each row's window.

    Parameters
    ----------
    cells : (n,)
        Each row's cell of the discrete columns.
    z : (n,)
        The first continuous column.
    """
    lo, hi = np.empty(len(z), np.int64), np.empty(len(z), np.int64)
    first, last = 0, 0
    for i in range(len(z)):
        while cells[first] != cells[i] or not z[i] - z[first] < bandwidth:
            first += 1
        while last < len(z) and (
            last <= i or (cells[last] == cells[i] and z[last] - z[i] < bandwidth)
        ):
            last += 1
        lo[i], hi[i] = first, last
    return lo, hi


@kernel
def neighbours(
    z: Array, bandwidths: Array, i: int, lo: int, hi: int, weights: Array, members: Indices
) -> int:
    """List the members of window i, among the rows ``lo`` to ``hi``, and return their number.

    Parameters
    ----------
    weights, members : (at least hi - lo,)
        Overwritten from their start with k_ij and j, for each member j.
    """
    size = hi - lo
    for j in range(size):
        weights[j], members[j] = 1.0, lo + j
    for c in range(len(z)):
        column, centre, b = z[c, lo:hi], z[c, i], bandwidths[c]
        scale = 1 / b
        for j in range(size):
            gap = abs(column[j] - centre)
            slack = (b - gap) * scale if gap < b else 0.0
            weights[j] *= slack * (2 - slack)  # 1 - (gap / b)^2, without cancellation
    if len(z) > 1:
        size = 0
        for j in range(hi - lo):
            weights[size], members[size] = weights[j], lo + j
            size += weights[size] > 0
    return size


@kernel
def listed_sums(
    z: Array, bandwidths: Array, rows: Indices, lo: Indices, hi: Indices, values: Array, power: int
) -> Array:
    """The sums over j of k_ij^power values_j for some windows i, of shape (columns, windows).

    Parameters
    ----------
    rows : (windows,)
        The rows i whose windows are wanted.
    values : (columns, n)
        What to add up, transposed.
    power : int
        0, 1 or 2.
    """
    out = np.zeros((len(values), len(rows)))
    weights, members = np.empty(z.shape[1]), np.empty(z.shape[1], np.int64)
    for r in range(len(rows)):
        i = rows[r]
        size = neighbours(z, bandwidths, i, lo[i], hi[i], weights, members)
        for j in range(size if power != 1 else 0):
            weights[j] = weights[j] ** 2 if power == 2 else 1.0
        for c in range(len(values)):
            total = 0.0
            for j in range(size):
                total += weights[j] * values[c, members[j]]
            out[c, r] = total
    return out


@kernel
def sliding_sums(
    z: Array, b: float, lo: Indices, hi: Indices, values: Array, squared: bool, out: Array
) -> None:
    """Compute the sum over j of k_ij values_j in every window, in linear time.

    The kernel is a polynomial in z_j, so running sums of powers give it. To keep them accurate,
    rows are cut into blocks narrower than b, and powers are taken about the block's middle. A
    window holds its whole block, the end of the one before and the start of the next, so one sweep
    each way only ever adds rows that are in the window.

    Parameters
    ----------
    z : (n,)
        The one continuous column, whose bandwidth is ``b``.
    values : (n,)
        What to add up.
    squared : bool
        Whether to weight by k_ij^2 instead.
    out : (n,)
        Overwritten with the sums.
    """
    start = 0
    while start < len(z):
        stop = hi[start]
        middle = z[start] + (z[stop - 1] - z[start]) / 2
        for forward in (True, False):
            s0, s1, s2, s3, s4 = 0.0, 0.0, 0.0, 0.0, 0.0
            j, step = (start, 1) if forward else (start - 1, -1)
            for place in range(stop - start):
                i = start + place if forward else stop - 1 - place
                while lo[i] <= j < hi[i]:
                    d, v = (z[j] - middle) / b, values[j]
                    s0, s1, s2 = s0 + v, s1 + v * d, s2 + v * d**2
                    if squared:
                        s3, s4 = s3 + v * d**3, s4 + v * d**4
                    j += step
                t = (z[i] - middle) / b
                c0, c1 = 1 - t**2, 2 * t  # k = c0 + c1 d - d^2
                if squared:
                    part = c0**2 * s0 + 2 * c0 * c1 * s1 + (c1**2 - 2 * c0) * s2 - 2 * c1 * s3 + s4
                else:
                    part = c0 * s0 + c1 * s1 - s2
                out[i] = part if forward else out[i] + part
        start = stop


@kernel
def dense_tile(
    z: Array, bandwidths: Array, lo: Indices, hi: Indices, start: int, stop: int
) -> Array:
    """The weights k_ij of the windows ``start`` to ``stop``, as a dense array.

    It has a row for each window, and a column for each row j from lo[start] to hi[stop - 1].
    """
    out = np.zeros((stop - start, hi[stop - 1] - lo[start]))
    weights, members = np.empty(out.shape[1]), np.empty(out.shape[1], np.int64)
    for i in range(start, stop):
        for j in range(neighbours(z, bandwidths, i, lo[i], hi[i], weights, members)):
            out[i - start, members[j] - lo[start]] = weights[j]
    return out


@kernel
def neighbour_lists(
    z: Array, bandwidths: Array, lo: Indices, hi: Indices, starts: Indices
) -> tuple[Array, Indices]:
    """The entries and the column indices of all the weights k_ij, as a CSR matrix.

    ``starts``, of shape (n + 1,), says where each row begins. Both results have shape
    (starts[-1],).
    """
    entries, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int64)
    weights, members = np.empty(len(lo)), np.empty(len(lo), np.int64)
    for i in range(len(lo)):
        for j in range(neighbours(z, bandwidths, i, lo[i], hi[i], weights, members)):
            entries[starts[i] + j], columns[starts[i] + j] = weights[j], members[j]
    return entries, columns
