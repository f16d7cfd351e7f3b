"""Sparse columns with their group means removed, which stay sparse by keeping the means apart."""

import numpy as np

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.sparse import SparseMatrix
from fastiv._algebra.storage.sparse_products import csr_parts, scaled_rows
from fastiv._types import Array, Indices, Sparse
from fastiv.kernels.sparse import bilinear_forms


class DemeanedMatrix(SparseMatrix):
    """A matrix whose row i is that of ``values``, less row ``groups.codes[i]`` of ``means``."""

    def __init__(self, values: Sparse, groups: Groups, means: Sparse) -> None:
        super().__init__(values)
        self.groups, self.means = groups, SparseMatrix(means)

    def __getitem__(self, rows: slice) -> Array:
        return super().__getitem__(rows) - self.means.values[self.groups.codes[rows]].toarray()

    def times(self, coefficients: Array) -> Array:
        return super().times(coefficients) - self.means.times(coefficients)[self.groups.codes]

    def cross(self, values: Array) -> Array:
        return super().cross(values) - self.means.cross(self.groups.sums(values))

    def gram(self, weights: Array | None) -> Array:
        means, weighted = self.means.values, scaled_rows(self.values, weights)
        totals = self.groups.summing(None).tocsr() @ weighted
        half = (totals - scaled_rows(means, self.groups.sums(weights) / 2)).T @ means
        return (self.values.T @ weighted - half - half.T).tocsr().toarray()

    def quadratic(self, form: Array) -> Array:
        codes = self.groups.codes
        mixed = bilinear_forms(csr_parts(self.values), csr_parts(self.means.values), codes, form)
        return super().quadratic(form) - 2 * mixed + self.means.quadratic(form)[codes]

    def premultiply(self, operator: Sparse) -> Sparse:
        on_groups = operator @ self.groups.summing(None).T
        return super().premultiply(operator) - self.means.premultiply(on_groups)

    def select(self, columns: Indices) -> DemeanedMatrix:
        return DemeanedMatrix(self.values[:, columns], self.groups, self.means.values[:, columns])

    def cut(self, rows: slice) -> DemeanedMatrix:
        return self.take(np.arange(rows.start, rows.stop))

    def take(self, rows: Indices) -> DemeanedMatrix:
        groups = Groups(self.groups.codes[rows], self.groups.count)
        return DemeanedMatrix(self.values[rows], groups, self.means.values)
