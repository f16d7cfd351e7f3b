"""Tall matrices derived from the data: bases, regressors, constructed instruments and scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fastiv._algebra.gathered import GatheredMatrix
from fastiv._algebra.groups import Groups
from fastiv._algebra.matrix import Matrix, bordered, product, scale_rows, weighted_gram
from fastiv._types import Array, Indices

FEW = 8  # columns; so many dense ones are cheaper than any structure


@dataclass
class Basis:
    """The matrix B = D(scale) matrix transform, which is never formed."""

    matrix: Matrix
    transform: Array
    scale: Array | None

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    def columns_from(self, first: int) -> "Basis":
        return Basis(self.matrix, self.transform[:, first:], self.scale)

    def take(self, rows: Indices) -> Array:
        values = self.matrix.take(rows).times(self.transform)
        return values if self.scale is None else scale_rows(values, self.scale[rows])

    def scaled(self, scale: Array | None) -> "Basis":
        return Basis(self.matrix, self.transform, product(self.scale, scale))

    def times(self, coordinates: Array) -> Array:
        return scale_rows(self.matrix.times(self.transform.dot(coordinates)), self.scale)

    def cross(self, values: Array) -> Array:
        return self.transform.T.dot(self.matrix.cross(scale_rows(values, self.scale)))

    def gram(self, weights: Array | None = None, other: "Basis | None" = None) -> Array:
        """B' D(weights) B, or with ``other`` on the right, whose matrix leads this one."""
        other = other or self
        raw = self.matrix.gram(product(product(self.scale, other.scale), weights))
        return self.transform.T.dot(raw[:, : len(other.transform)]).dot(other.transform)

    def dense_parts(self) -> Iterator[tuple[slice, Array, Indices]]:
        """Ranges of rows, each with an array and the row of it that each row is, before scaling."""
        matrix = self.matrix
        if isinstance(matrix, GatheredMatrix) and matrix.groups.count * self.width < 2**23:
            yield slice(None), matrix.distinct.times(self.transform), matrix.groups.codes
            return
        step = max(2**18 // self.width, 256)
        for start in range(0, matrix.shape[0], step):
            values = matrix[start : start + step] @ self.transform
            yield slice(start, start + step), values, np.arange(len(values))


@dataclass
class Columns:
    """The matrix [basis, dense]. However many controls a basis has, it stays sparse or tiled."""

    basis: Basis | None
    dense: Array

    @classmethod
    def of(cls, basis: Basis) -> "Columns":
        return cls(basis, np.empty((basis.matrix.shape[0], 0)))

    @property
    def width(self) -> int:
        return self.dense.shape[1] + (self.basis.width if self.basis else 0)

    def beside(self, dense: Array) -> "Columns":
        """With more columns on the right."""
        if self.dense.size:
            dense = np.concatenate([self.dense.T, dense.T]).T  # stored by columns
        return Columns(self.basis, dense)

    def scaled(self, scale: Array) -> "Columns":
        return Columns(self.basis and self.basis.scaled(scale), scale_rows(self.dense, scale))

    def times(self, coefficients: Array) -> Array:
        if self.basis is None:
            return self.dense.dot(coefficients)
        split = self.basis.width
        out = self.basis.times(coefficients[:split])
        return out + self.dense.dot(coefficients[split:]) if self.dense.size else out

    def cross(self, values: Array) -> Array:
        if self.basis is None:
            return self.dense.T.dot(values)
        return np.concatenate([self.basis.cross(values), self.dense.T.dot(values)])

    def gram(self, weights: Array | None = None) -> Array:
        corner = weighted_gram(self.dense, weights)
        if self.basis is None:
            return corner
        if not self.dense.size:
            return self.basis.gram(weights)
        side = self.basis.cross(scale_rows(self.dense, weights))
        return bordered(self.basis.gram(weights), side, corner)

    def cross_columns(self, other: "Columns", weights: Array | None = None) -> Array:
        """self' D(weights) other, where the matrix of the other's basis leads this one's."""
        if self.basis is None or other.basis is None or other.basis.width <= FEW:
            return self.cross(scale_rows(other.array(), weights))
        below = other.basis.cross(scale_rows(self.dense, weights)).T
        left = np.vstack([self.basis.gram(weights, other.basis), below])
        return np.hstack([left, self.cross(scale_rows(other.dense, weights))])

    def array(self) -> Array:
        return self.dense if self.basis is None else self.times(np.eye(self.width))

    def in_parts(self) -> Iterator[slice]:
        """Ranges of columns that are small enough to hold densely."""
        step = max(2**22 // len(self.dense), 1)
        return (slice(first, first + step) for first in range(0, self.width, step))

    def sums(self, groups: Groups) -> "GroupSums":
        if self.basis is None:
            return GroupSums(np.empty((groups.count, 0)), np.empty((0, 0)), groups.sums(self.dense))
        raw = self.basis.matrix.premultiply(groups.summing(self.basis.scale))
        return GroupSums(raw, self.basis.transform, groups.sums(self.dense))


@dataclass
class GroupSums:
    """Group totals [raw transform, dense]. Forming the product would fill a sparse ``raw``."""

    raw: Any
    transform: Array
    dense: Array

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(self.raw + other.raw, self.transform, self.dense + other.dense)

    def times(self, coefficients: Array) -> Array:
        split = self.transform.shape[1]
        return (
            self.raw @ (self.transform @ coefficients[:split]) + self.dense @ coefficients[split:]
        )

    def cross(self, other: "GroupSums") -> Array:
        """self' other."""
        last = self.dense.T.dot(other.dense)
        if not self.transform.size and not other.transform.size:
            return last
        corner = self.raw.T @ other.raw
        corner = corner.toarray() if sparse.issparse(corner) else corner
        above = [corner @ other.transform, self.raw.T @ other.dense]
        below = [(other.raw.T @ self.dense).T @ other.transform, last]
        return np.vstack([self.transform.T @ np.hstack(above), np.hstack(below)])


def row_products(left: Columns, middle: Array, right: Columns) -> Array:
    """left_i' middle right_i for every row i."""
    out, units = np.zeros(len(left.dense)), np.eye(right.width)
    for part in right.in_parts():
        out += np.einsum("ij,ij->i", left.times(middle[:, part]), right.times(units[:, part]))
    return out
