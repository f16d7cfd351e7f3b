"""Products with large sparse matrices, where SciPy's own are slow."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._types import Array, Indices, Sparse
from fastiv.kernels import sparse_products as kernels
from fastiv.kernels.sparse import Csr

Operator = Callable[[Array], Array]  # a matrix times each column


def csr_parts(matrix: Sparse) -> Csr:
    """The starts, column indices and entries of a CSR matrix, as kernels take them.

    Unsigned indices spare the kernels a test for negative ones.
    """
    starts, places = matrix.indptr, matrix.indices
    if places.dtype == np.int32:
        starts, places = starts.view(np.uint32), places.view(np.uint32)
    return starts, places, matrix.data


def from_parts(starts: Indices, places: Indices, entries: np.ndarray, width: int) -> Sparse:
    """The CSR matrix with these row starts, column indices and entries."""
    kind = np.int32 if len(entries) < 2**31 else np.int64
    parts = entries, places.astype(kind, copy=False), starts.astype(kind, copy=False)
    return sparse.csr_array(parts, (len(starts) - 1, width))


def merged(starts: Indices, places: Indices, entries: Array, width: int) -> Sparse:
    """The matrix of `from_parts` with repeated entries added up. The parts are overwritten."""
    filled = kernels.merge_repeats((starts, places, entries), width)
    return from_parts(starts, places[:filled].copy(), entries[:filled].copy(), width)


def scaled_rows(matrix: Sparse, scale: Array | None) -> Sparse:
    """A sparse matrix with each row multiplied by its scale, where None stands for ones."""
    if scale is None:
        return matrix
    entries = np.repeat(scale, np.diff(matrix.indptr))
    entries *= matrix.data
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def row_range(matrix: Sparse, rows: slice) -> Sparse:
    """A range of the rows of a sparse matrix, on the same memory."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    own, part = slice(starts[0], starts[-1]), sparse.csr_array((len(starts) - 1, matrix.shape[1]))
    # SciPy's constructor would copy a small part of large arrays.
    part.indptr, part.indices, part.data = starts - starts[0], matrix.indices[own], matrix.data[own]
    return part


def row_pairs(matrix: Sparse) -> float:
    """The number of pairs of entries that share a row, which is a cross-product's cost."""
    lengths = np.diff(matrix.indptr)
    return float(np.einsum("i,i", lengths, lengths, dtype=float))


def gram(matrix: Sparse, weights: Array | None) -> Sparse:
    """The sparse cross-product matrix' D(weights) matrix, symmetric to the last bit."""
    return from_half(*half_gram(matrix, weights))


def from_half(half: Sparse, diagonal: Array) -> Sparse:
    """The symmetric matrix that has each entry of ``half`` on both sides of this diagonal."""
    return half + (half.T.tocsr() + sparse.diags_array(diagonal, format="csr"))


def half_gram(matrix: Sparse, weights: Array | None) -> tuple[Sparse, Array]:
    """The arguments of `from_half` that give the `gram`."""
    parts, width = csr_parts(matrix), matrix.shape[1]
    step = matrix.nnz // 2**19 * 6 + 1  # a sample tells which columns are common
    counts = step * np.bincount(matrix.indices[::step], minlength=width)
    common = np.flatnonzero(counts > max(width / 4, 8 * step - 8))
    slot, ends = np.full(width, -1, dtype=np.int32), np.zeros(width + 1, dtype=np.int64)
    slot[common] = np.arange(len(common))
    kernels.count_pairs(parts, slot, ends[1:])
    starts = np.cumsum(ends, out=ends).copy()

    places, products = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
    diagonal, side = np.zeros(width), np.zeros((width, len(common)))
    scale = np.empty(0) if weights is None else np.ascontiguousarray(weights)
    kernels.list_pairs(parts, scale, slot, (ends, places, products), side, diagonal)
    half = merged(starts, places, products, width)
    if side.size:
        starts = np.arange(width + 1) * len(common)
        half = half + from_parts(starts, np.tile(common, width), side.ravel(), width)
    return half, diagonal


def times(matrix: Sparse, values: Array) -> Array:
    """The product matrix @ values. SciPy is several times faster given one column at a time."""
    if values.ndim == 1 or matrix.nnz < 10_000 or (values.shape[1] > 4 and values.strides[1] == 8):
        return matrix @ values
    out = np.empty((matrix.shape[0], values.shape[1]), order="F")

    def work(start: int, stop: int) -> None:
        for j in range(start, stop):
            out[:, j] = matrix @ values[:, j]

    _machine.split(work, values.shape[1], 10.0 * matrix.nnz * values.shape[1])
    return out


def repeated_times(matrix: Sparse) -> Operator:
    """A function that multiplies by the matrix, for use in each step of an iteration.

    It runs on all threads, and reads the matrix once for all the columns. It can be pickled.
    """
    return functools.partial(_times_together, csr_parts(matrix))


def _times_together(matrix: Csr, columns: Array) -> Array:
    (starts, places, entries), count = matrix, columns.shape[1]
    padded = np.zeros((len(columns), count + -count % 4))
    padded[:, :count] = columns
    out = np.empty((len(starts) - 1, padded.shape[1]))

    def work(start: int, stop: int) -> None:  # in ranges with equally many entries
        first, last = starts[:-1].searchsorted(np.array([start, stop], dtype=starts.dtype))
        kernels.times_four((starts[first:], places, entries), padded, out[first:last])

    _machine.split(work, len(entries) + 1, 4.0 * len(entries) * padded.shape[1])
    return out[:, :count]
