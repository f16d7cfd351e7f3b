"""A tall matrix S, known only through the few sums over rows that estimation needs."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from fastiv._algebra import linalg
from fastiv._algebra.storage.groups import Groups
from fastiv._types import Array, Indices, Sparse
from fastiv.kernels.standard_form import rough_means
from fastiv.kernels.tiles import add_squares, copy_shifted, scaled_copy

SMALL = 200_000  # elements; up to here one dense copy is the fastest storage


def scale_rows(values: Array, scale: Array | None) -> Array:
    """The values with each row multiplied by its scale, where None stands for ones."""
    if scale is None:
        return values
    return values * (scale if values.ndim == 1 else scale[:, None])


def product(first: Array | None, second: Array | None) -> Array | None:
    """The product of two vectors, where None stands for ones."""
    return second if first is None else scale_rows(first, second)


def weighted_gram(values: Array, weights: Array | None) -> Array:
    """The cross-product values' D(weights) values. The weights may have either sign."""
    if weights is None:
        if 0 < values.size < 20_000 and values.flags.c_contiguous:
            # BLAS has a fast path for small general products, but none for symmetric ones.
            return blas.dgemm(1.0, values.T, values.T, trans_b=True).T
        return values.T @ values
    weights = np.ascontiguousarray(weights)
    if values.shape[1] < 64:
        by_rows = values.flags.c_contiguous and values.shape[1] > 4
        return (scaled_copy(values, weights).T if by_rows else values.T * weights) @ values
    # The symmetric product is half the work, but needs square roots: one product for each sign.
    negative = weights < 0
    if not negative.any():
        scale = scaled_copy if values.flags.c_contiguous else scale_rows
        return weighted_gram(scale(values, np.sqrt(weights)), None)
    order, count = np.argsort(negative, kind="stable"), len(weights) - negative.sum()
    rooted = values[order] if values.flags.c_contiguous else np.take(values.T, order, axis=1).T
    rooted *= np.sqrt(np.abs(weights[order]))[:, None]
    return weighted_gram(rooted[:count], None) - weighted_gram(rooted[count:], None)


def bordered(corner: Array, side: Array, last: Array) -> Array:
    """The symmetric matrix [[corner, side], [side', last]]."""
    size = len(corner)
    whole = np.empty((size + len(last),) * 2)
    whole[:size, :size], whole[size:, size:] = corner, last
    whole[:size, size:], whole[size:, :size] = side, side.T
    return whole


def nested_leverages(values: Array, inverse: Array, leading: int) -> Array:
    """Squared row norms of ``values @ inverse``: of its leading columns, and of all."""
    size = len(inverse)
    norms = np.zeros((2, len(values)))
    # Panels skip most of the zeros of the triangular inverse.
    step = max(32, size // 6)
    for first in range(0, size, step):
        last = min(first + step, size)
        add_squares(values[:, :last] @ inverse[:last, first:last], leading - first, norms)
    return norms


class Matrix(ABC):
    """The interface to a tall matrix S. Each way to store one is a subclass.

    Nothing outside the subclasses needs to know the storage. D(v) is the diagonal matrix of v, and
    weights or scales of None stand for ones.
    """

    shape: tuple[int, int]

    @abstractmethod
    def __getitem__(self, rows: slice) -> Array:
        """A range of rows as a dense array."""

    @abstractmethod
    def times(self, coefficients: Array) -> Array:
        """The product S coefficients."""

    @abstractmethod
    def cross(self, values: Array) -> Array:
        """The product S' values."""

    @abstractmethod
    def gram(self, weights: Array | None) -> Array:
        """The cross-product S' D(weights) S."""

    @abstractmethod
    def leverages(self, inverse: Array, leading: int) -> Array:
        """The two rows of `nested_leverages`, for an upper triangular ``inverse``."""

    @abstractmethod
    def premultiply(self, operator: Sparse) -> Array | Sparse:
        """A sparse matrix times S, sparse itself if S is."""

    @abstractmethod
    def triangle(self, weights: Array | None) -> Array:
        """The R of D(sqrt(weights)) S by Householder QR."""

    @abstractmethod
    def select(self, columns: Indices) -> Matrix:
        """The matrix of some columns, whose positions must increase."""

    @abstractmethod
    def take(self, rows: Indices) -> Matrix:
        """The matrix of some rows."""

    def cut(self, rows: slice) -> Matrix:
        """The matrix of a range of rows, on the same memory if it can be."""
        return self.take(np.arange(rows.start, rows.stop))

    @abstractmethod
    def densified(self) -> Matrix:
        """The same matrix, with every column read as a dense one."""

    @abstractmethod
    def recoded(self, shift: Array | None, transform: Array | None) -> Matrix:
        """This matrix with its dense columns C replaced by (C - shift) transform.

        The transform is upper triangular.
        """

    @property
    def dense_columns(self) -> Indices:
        """The positions of the columns that are stored densely."""
        return np.arange(self.shape[1])

    def gram_with(self, extra: Array, weights: Array | None) -> Array:
        """The cross-product [S, extra]' D(weights) [S, extra]."""
        weighted = scale_rows(extra, weights)
        return bordered(self.gram(weights), self.cross(weighted), extra.T @ weighted)

    def leading_gram(self, count: int, extra: Array, weights: Array | None) -> Array:
        """The product S' D(weights) [the first ``count`` columns of S, extra]."""
        first = self.gram(weights)[:, :count]
        return np.hstack([first, self.cross(scale_rows(extra, weights))]) if extra.size else first

    def group_sums(self, groups: Groups, scale: Array | None) -> Array | Sparse:
        """The totals of D(scale) S in each group, sparse if S is."""
        return self.premultiply(groups.summing(scale))

    def used_columns(self) -> Indices:
        """The positions of all the columns but any that are plainly empty."""
        return np.arange(self.shape[1])

    @property
    def sparse_entries(self) -> float:
        """How many entries of the sparse columns a row has, on average."""
        return 0.0

    def dense_and_sparse(self) -> tuple[Matrix, Sparse]:
        """The dense columns, and the sparse ones as one array."""
        return self, sparse.csr_array((self.shape[0], 0))

    def recombined(self, places: Indices, recipes: Array) -> Matrix:
        """This matrix with the columns at ``places`` replaced by the dense S recipes."""
        mix = np.eye(self.shape[1])
        mix[:, places] = recipes
        return DenseMatrix(self.times(mix))

    def copy_to(self, out: Array) -> None:
        """Write the matrix into a dense array."""
        out[:] = self[:]

    def plain(self) -> Array | Sparse:
        """A copy as one array, sparse if the matrix has sparse columns."""
        if len(self.dense_columns) == self.shape[1]:
            return self[:]
        return self.premultiply(sparse.eye_array(self.shape[0], format="csr"))

    def grams(self, weights: Array) -> Array:
        """The `gram` for each column of weights, stacked."""
        return np.array([self.gram(column) for column in weights.T])

    @abstractmethod
    def typical_row(self) -> Array:
        """Rough means of the dense columns."""


class DenseMatrix(Matrix):
    """A matrix held as one float64 array, small enough to copy freely."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape = values.shape

    def __getitem__(self, rows: slice) -> Array:
        return self.values[rows]

    def times(self, coefficients: Array) -> Array:
        return coefficients.T.dot(self.values.T).T  # stored by columns

    def cross(self, values: Array) -> Array:
        return self.values.T.dot(values)

    def gram(self, weights: Array | None) -> Array:
        return weighted_gram(self.values, weights)

    def gram_with(self, extra: Array, weights: Array | None) -> Array:
        whole = np.empty((len(extra), self.shape[1] + extra.shape[1]))
        whole[:, : self.shape[1]], whole[:, self.shape[1] :] = self.values, extra
        return weighted_gram(whole, weights)

    def leverages(self, inverse: Array, leading: int) -> Array:
        return nested_leverages(self.values, inverse, leading)

    def premultiply(self, operator: Sparse) -> Array:
        return operator @ self.values

    def group_sums(self, groups: Groups, scale: Array | None) -> Array:
        return groups.sums(scale_rows(self.values, scale))

    def triangle(self, weights: Array | None) -> Array:
        return linalg.triangle(scale_rows(self.values, None if weights is None else weights**0.5))

    def select(self, columns: Indices) -> Matrix:
        return DenseMatrix(self.values[:, columns])

    def take(self, rows: Indices) -> Matrix:
        return DenseMatrix(self.values[rows])

    def cut(self, rows: slice) -> Matrix:
        return DenseMatrix(self.values[rows])

    def densified(self) -> Matrix:
        return self

    def recoded(self, shift: Array | None, transform: Array | None) -> Matrix:
        values = self.values
        if shift is not None:
            values = np.empty(self.shape)
            copy_shifted(self.values, shift, 0, values)
        return DenseMatrix(values if transform is None else values @ transform)

    def typical_row(self) -> Array:
        return rough_means(self.values)
