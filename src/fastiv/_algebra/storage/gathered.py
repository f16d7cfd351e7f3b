"""A matrix with few distinct rows, as dummies and their interactions have."""

import numpy as np

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix
from fastiv._types import Array, Indices, Sparse


class GatheredMatrix(Matrix):
    """A matrix that stores each distinct row once.

    Row i is row ``groups.codes[i]`` of ``distinct``. Sums are first taken within groups.
    """

    def __init__(self, distinct: Matrix, groups: Groups) -> None:
        self.distinct, self.groups = distinct, groups
        self.shape = (len(groups.codes), distinct.shape[1])

    def __getitem__(self, rows: slice) -> Array:
        return self.distinct.take(self.groups.codes[rows])[:]

    def times(self, coefficients: Array) -> Array:
        return np.take(self.distinct.times(coefficients).T, self.groups.codes, axis=-1).T

    def cross(self, values: Array) -> Array:
        return self.distinct.cross(self.groups.sums(values))

    def gram(self, weights: Array | None) -> Array:
        return self.distinct.gram(self.groups.sums(weights))

    def leverages(self, inverse: Array, leading: int) -> Array:
        return np.take(self.distinct.leverages(inverse, leading), self.groups.codes, axis=1)

    def premultiply(self, operator: Sparse) -> Array | Sparse:
        return self.distinct.premultiply(operator @ self.groups.summing(None).T)

    def triangle(self, weights: Array | None) -> Array:
        return self.distinct.triangle(self.groups.sums(weights))

    def select(self, columns: Indices) -> Matrix:
        return GatheredMatrix(self.distinct.select(columns), self.groups)

    def take(self, rows: Indices) -> Matrix:
        return GatheredMatrix(self.distinct, Groups(self.groups.codes[rows], self.groups.count))

    def cut(self, rows: slice) -> Matrix:
        groups = self.groups.cut(rows)
        if groups.count > len(groups.codes):
            return self.distinct.take(groups.codes)
        return GatheredMatrix(self.distinct, groups)

    def densified(self) -> Matrix:
        return GatheredMatrix(self.distinct.densified(), self.groups)

    def recoded(self, shift: Array | None, transform: Array | None) -> Matrix:
        return GatheredMatrix(self.distinct.recoded(shift, transform), self.groups)

    @property
    def dense_columns(self) -> Indices:
        return self.distinct.dense_columns

    @property
    def sparse_entries(self) -> float:
        return self.distinct.sparse_entries

    def dense_and_sparse(self) -> tuple[Matrix, Sparse]:
        dense, own = self.distinct.dense_and_sparse()
        return GatheredMatrix(dense, self.groups), own[self.groups.codes]

    def recombined(self, places: Indices, recipes: Array) -> Matrix:
        return GatheredMatrix(self.distinct.recombined(places, recipes), self.groups)

    def copy_to(self, out: Array) -> None:
        for column, values in zip(out.T, self.distinct[:].T, strict=True):
            column[:] = values[self.groups.codes]

    def used_columns(self) -> Indices:
        return self.distinct.take(np.flatnonzero(self.groups.sums(None))).used_columns()

    def plain(self) -> Array | Sparse:
        return self.distinct.plain()[self.groups.codes]

    def typical_row(self) -> Array:
        return self.distinct.typical_row()
