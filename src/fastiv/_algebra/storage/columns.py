"""Tall matrices derived from the data: bases, regressors, constructed instruments and scores."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fastiv._algebra.storage.gathered import GatheredMatrix
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix, bordered, product, scale_rows, weighted_gram
from fastiv._algebra.storage.totals import Totals
from fastiv._machine import one_blas_thread
from fastiv._types import Array, Indices, Sparse

FEW = 8  # columns; so many dense ones are cheaper than any structure
_NO_TRANSFORM = np.empty((0, 0))


class Columns:
    """A tall matrix in two parts, [D(scale) matrix transform, dense].

    The first part, if there is one, is never formed. So however many controls or instruments it
    stands for, it stays sparse or tiled.
    """

    def __init__(
        self,
        dense: Array,
        matrix: Matrix | None = None,
        transform: Array = _NO_TRANSFORM,
        scale: Array | None = None,
    ) -> None:
        self.dense, self.matrix, self.transform, self.scale = dense, matrix, transform, scale
        self.width = transform.shape[1] + dense.shape[1]

    @classmethod
    def of(cls, matrix: Matrix, transform: Array, scale: Array | None) -> Columns:
        """The columns D(scale) matrix transform, with no dense part."""
        return cls(np.empty((matrix.shape[0], 0)), matrix, transform, scale)

    def from_column(self, first: int) -> Columns:
        """These columns, without some leading ones of the first part."""
        return Columns(self.dense, self.matrix, self.transform[:, first:], self.scale)

    def beside(self, dense: Array) -> Columns:
        """These columns, with more on the right."""
        if self.dense.size:
            dense = np.concatenate([self.dense.T, dense.T]).T  # stored by columns
        return Columns(dense, self.matrix, self.transform, self.scale)

    def scaled(self, scale: Array) -> Columns:
        """These columns, with each row multiplied by a number."""
        dense = scale_rows(self.dense, scale) if self.dense.size else self.dense
        if self.matrix is None:
            return Columns(dense)
        return Columns(dense, self.matrix, self.transform, product(self.scale, scale))

    def take(self, rows: Indices) -> Columns:
        scale = None if self.scale is None else self.scale[rows]
        return Columns(
            self.dense[rows], self.matrix and self.matrix.take(rows), self.transform, scale
        )

    def times(self, coefficients: Array) -> Array:
        if self.matrix is None:
            return coefficients.T.dot(self.dense.T).T  # stored by columns
        split = self.transform.shape[1]
        out = scale_rows(self.matrix.times(self.transform.dot(coefficients[:split])), self.scale)
        return out + self.dense.dot(coefficients[split:]) if self.dense.size else out

    def cross(self, values: Array) -> Array:
        """The product self' values."""
        if self.matrix is None:
            return self.dense.T.dot(values)
        first = self._first_cross(values)
        return np.concatenate([first, self.dense.T.dot(values)]) if self.dense.size else first

    def premultiplied(self, operator: Sparse) -> Array:
        """A sparse matrix times the first part."""
        assert self.matrix is not None
        scaled = operator if self.scale is None else operator.multiply(self.scale).tocsr()
        return self.matrix.premultiply(scaled) @ self.transform

    def _first_cross(self, values: Array) -> Array:
        assert self.matrix is not None
        return self.transform.T.dot(self.matrix.cross(scale_rows(values, self.scale)))

    def _first_gram(self, weights: Array | None) -> Array:
        assert self.matrix is not None
        raw = self.matrix.gram(product(product(self.scale, self.scale), weights))
        with one_blas_thread.lifted(4.0 * raw.size * self.width):
            return self.transform.T.dot(raw).dot(self.transform)

    def gram(self, weights: Array | None = None) -> Array:
        """The cross-product self' D(weights) self."""
        if self.matrix is None:
            return weighted_gram(self.dense, weights)
        if not self.dense.size:
            return self._first_gram(weights)
        side = self._first_cross(scale_rows(self.dense, weights))
        return bordered(self._first_gram(weights), side, weighted_gram(self.dense, weights))

    def grams(self, weights: Array) -> Array:
        """The `gram` for each column of weights, stacked, from one pass."""
        if self.matrix is None or self.dense.size:
            return np.array([self.gram(column) for column in weights.T])
        raw = self.matrix.grams(scale_rows(weights, product(self.scale, self.scale)))
        return self.transform.T @ raw @ self.transform

    def cross_columns(self, other: Columns, weights: Array | None = None) -> Array:
        """The cross-product self' D(weights) other.

        The other's matrix must be the leading columns of this one's.
        """
        if self.matrix is None or other.transform.shape[1] <= FEW:
            return self.cross(scale_rows(other.array(), weights))
        count, own = len(other.transform), product(self.scale, weights)
        if other.scale is None or not other.dense.size:
            raw = self.matrix.leading_gram(count, other.dense, product(own, other.scale))
        else:
            first = self.matrix.leading_gram(count, other.dense[:, :0], product(own, other.scale))
            raw = np.hstack([first, self.matrix.cross(scale_rows(other.dense, own))])
        above = self.transform.T @ np.hstack([raw[:, :count] @ other.transform, raw[:, count:]])
        if not self.dense.size:
            return above
        return np.vstack([above, other.cross(scale_rows(self.dense, weights)).T])

    def array(self) -> Array:
        """All the columns as one dense array."""
        return self.dense if self.matrix is None else self.times(np.eye(self.width))

    def in_parts(self, height: int = 0) -> Iterator[slice]:
        """Ranges of columns that are small enough to hold densely, at this height or their own."""
        step = max(2**22 // (height or len(self.dense)), 1)
        return (slice(first, first + step) for first in range(0, self.width, step))

    def dense_parts(self) -> Iterator[tuple[slice, Array, Indices]]:
        """The first part before scaling, in dense pieces that are small enough to hold.

        Each piece is a range of rows, an array, and the row of that array for each row of the
        range.
        """
        matrix = self.matrix
        assert matrix is not None
        if isinstance(matrix, GatheredMatrix) and matrix.groups.count * self.width < 2**23:
            yield slice(None), matrix.distinct.times(self.transform), matrix.groups.codes
            return
        step = max(2**18 // self.width, 256)
        for start in range(0, matrix.shape[0], step):
            values = matrix[start : start + step] @ self.transform
            yield slice(start, start + step), values, np.arange(len(values))

    def sums(self, groups: Groups) -> GroupSums:
        """The totals of the columns in each group."""
        raw: Totals | Sparse = Totals.of(groups, self.dense[:, :0])
        if (matrix := self.matrix) is not None:
            # A block that has few of the groups makes no array for all of them.
            if groups.count > len(self.dense) and len(matrix.dense_columns) == matrix.shape[1]:
                raw = Totals.of(groups, scale_rows(matrix[:], self.scale))
            else:
                own = matrix.group_sums(groups, self.scale)
                raw = Totals.known(own) if isinstance(own, np.ndarray) else own
        return GroupSums(raw, self.transform, Totals.of(groups, self.dense))


class GroupSums:
    """The group totals of `Columns`, [raw transform, dense], kept so that raw stays sparse."""

    def __init__(self, raw: Totals | Sparse, transform: Array, dense: Totals) -> None:
        self._raw, self.transform, self._dense = raw, transform, dense

    def __add__(self, other: GroupSums) -> GroupSums:
        return GroupSums(self._raw + other._raw, self.transform, self._dense + other._dense)

    @cached_property
    def raw(self) -> Array | Sparse:
        return self._raw.array() if isinstance(self._raw, Totals) else self._raw

    @cached_property
    def dense(self) -> Array:
        return self._dense.array()

    def times(self, coefficients: Array) -> Array:
        split = self.transform.shape[1]
        return (
            self.raw @ (self.transform @ coefficients[:split]) + self.dense @ coefficients[split:]
        )

    def sum_of_squares(self) -> float:
        raw, T = self.raw, self.transform
        gram = raw.T @ raw
        first = np.vdot(T, gram @ T) if T.size else 0.0
        return float(first + np.vdot(self.dense, self.dense))

    def cross(self, other: GroupSums) -> Array:
        """The cross-product self' other."""
        last = self.dense.T.dot(other.dense)
        if not self.transform.size and not other.transform.size:
            return last
        corner = self.raw.T @ other.raw
        corner = corner if isinstance(corner, np.ndarray) else corner.toarray()
        above = [corner @ other.transform, self.raw.T @ other.dense]
        below = [(other.raw.T @ self.dense).T @ other.transform, last]
        return np.vstack([self.transform.T @ np.hstack(above), np.hstack(below)])


def row_products(left: Columns, middle: Array, right: Columns) -> Array:
    """The number left_i' middle right_i for every row i."""
    out, units = np.zeros(len(left.dense)), np.eye(right.width)
    for part in right.in_parts():
        out += np.einsum("ij,ij->i", left.times(middle[:, part]), right.times(units[:, part]))
    return out
