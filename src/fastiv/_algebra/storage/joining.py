"""The choice of a `Matrix` to store some columns in."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fastiv._algebra.storage import matrix
from fastiv._algebra.storage.matrix import DenseMatrix, Matrix
from fastiv._algebra.storage.sparse import MixedMatrix, SparseMatrix
from fastiv._algebra.storage.tiled import TiledMatrix
from fastiv._types import Array, RealArray, Sparse


@functools.lru_cache(maxsize=4)
def ones(size: int) -> Array:
    """A read-only column of ones for the intercept, which takes no memory."""
    return np.broadcast_to(1.0, (size, 1))


def dense_matrix(values: Array) -> Matrix:
    """The `Matrix` of one float64 array, without a copy."""
    return DenseMatrix(values) if values.size <= matrix.SMALL else TiledMatrix([values])


def side_by_side(pieces: Sequence[RealArray | Sparse], keep_sparse: bool = False) -> Matrix:
    """Join dense and sparse arrays into one `Matrix`. Large dense ones are not copied.

    Small ones become one dense array, unless ``keep_sparse``: chunks must all be stored alike.
    """
    widths = [piece.shape[1] for piece in pieces]
    is_dense = [isinstance(piece, np.ndarray) for piece in pieces]
    size, width = pieces[0].shape[0], sum(widths)
    if size * width <= matrix.SMALL and (all(is_dense) or not keep_sparse):
        arrays = [piece if isinstance(piece, np.ndarray) else piece.toarray() for piece in pieces]
        return DenseMatrix(np.concatenate(arrays, axis=1, out=np.empty((size, width))))
    if all(is_dense):
        return TiledMatrix(pieces)
    dense_pieces = [piece for piece in pieces if isinstance(piece, np.ndarray)]
    if all(piece.strides[0] == 0 for piece in dense_pieces):  # nothing but an intercept
        return _joined([sparse.csr_array(piece) for piece in pieces])
    sparse_part = _joined([piece for piece in pieces if sparse.issparse(piece)])
    return MixedMatrix(TiledMatrix(dense_pieces), sparse_part, np.repeat(is_dense, widths))


def _joined(pieces: Sequence[Sparse]) -> SparseMatrix:
    return SparseMatrix(sparse.hstack(pieces, format="csr", dtype=float))
