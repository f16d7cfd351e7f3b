"""Absorbed fixed effects.

The factor with the most levels is removed by demeaning, since its cross-product is diagonal. The
dummies of any others become leading sparse columns, so ranks and leverages are exact and nothing
iterates.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fastiv._algebra import matrix as storage
from fastiv._algebra.block import Block
from fastiv._algebra.groups import Groups
from fastiv._algebra.matrix import DenseMatrix, Matrix, scale_rows
from fastiv._algebra.sparse import MixedMatrix, SparseMatrix
from fastiv._algebra.tiled import TiledMatrix
from fastiv._types import Array, Indices
from fastiv.kernels import groups as kernels
from fastiv.kernels.sparse import bilinear_forms


class Within:
    """Weighted means within the groups of one factor."""

    def __init__(self, groups: Groups, weights: Array | None) -> None:
        self.groups, self.weights = groups, weights
        self.mass = groups.sums(weights)

    def means(self, values: Array) -> Array:
        return scale_rows(self.groups.sums(scale_rows(values, self.weights)), 1 / self.mass)

    def demean(self, values: Array) -> Array:
        """Demean the columns in place. Returns the sum of squares that each has lost."""
        means = self.means(values)
        kernels.subtract_rows(self.groups.codes, means, values)
        return self.mass @ np.square(means)

    def project(self, values: Array) -> Array:
        """The projection on the dummies, for rows already multiplied by their weights' roots."""
        root = None if self.weights is None else np.sqrt(self.weights)
        means = scale_rows(self.groups.sums(scale_rows(values, root)), 1 / self.mass)
        return scale_rows(means[self.groups.codes], root)

    @property
    def leverages(self) -> Array:
        return scale_rows((1 / self.mass)[self.groups.codes], self.weights)


class DemeanedMatrix(SparseMatrix):
    """Row i of sparse ``values``, less row ``groups.codes[i]`` of the sparse ``means``."""

    def __init__(self, values: Any, groups: Groups, means: Any) -> None:
        super().__init__(values)
        self.groups, self.means = groups, SparseMatrix(means)

    def __getitem__(self, rows: slice) -> Array:
        return super().__getitem__(rows) - self.means.values[self.groups.codes[rows]].toarray()

    def times(self, coefficients: Array) -> Array:
        return super().times(coefficients) - self.means.times(coefficients)[self.groups.codes]

    def cross(self, values: Array) -> Array:
        return super().cross(values) - self.means.cross(self.groups.sums(values))

    def gram(self, weights: Array | None) -> Array:
        means = self.means.values
        weighted = self.values if weights is None else sparse.diags_array(weights) @ self.values
        totals = self.groups.summing(None).tocsr() @ weighted
        half = (totals - sparse.diags_array(self.groups.sums(weights) / 2) @ means).T @ means
        return (self.values.T @ weighted - half - half.T).tocsr().toarray()

    def quadratic(self, form: Array) -> Array:
        own, means, codes = self.values, self.means.values, self.groups.codes
        mixed = bilinear_forms(
            (own.indptr, own.indices, own.data),
            (means.indptr, means.indices, means.data),
            codes,
            form,
        )
        return super().quadratic(form) - 2 * mixed + self.means.quadratic(form)[codes]

    def premultiply(self, operator: Any) -> Any:
        on_groups = operator @ self.groups.summing(None).T
        return super().premultiply(operator) - self.means.premultiply(on_groups)

    def select(self, columns: Indices) -> "DemeanedMatrix":
        return DemeanedMatrix(self.values[:, columns], self.groups, self.means.values[:, columns])

    def take(self, rows: Indices) -> "DemeanedMatrix":
        groups = Groups(self.groups.codes[rows], self.groups.count)
        return DemeanedMatrix(self.values[rows], groups, self.means.values)


def absorb(block: Block) -> Block:
    """The block with columns [dummies of the smaller factors, its own], demeaned by the largest."""
    largest, *others = sorted(block.effects, key=lambda groups: -groups.count)
    within, columns = Within(largest, block.weights), block.columns
    dummies = [groups.summing(None).T[:, 1:] for groups in others]
    hidden = sum(each.shape[1] for each in dummies)
    is_dense = np.zeros(hidden + columns.shape[1], dtype=bool)
    is_dense[hidden + columns.dense_columns] = True
    if columns.shape[0] * len(is_dense) <= storage.SMALL:
        values = np.hstack([*(each.toarray() for each in dummies), columns[:]])
        lost, matrix = within.demean(values), DenseMatrix(values)
    else:
        lost, matrix = _demeaned(columns, dummies, is_dense, within)  # type: ignore[assignment]
    return with_variables(
        replace(block, columns=matrix, recoded=None, within=within, hidden=hidden),
        block.variables,
        lost,
    )


def with_variables(block: Block, variables: Array, lost: Array | None = None) -> Block:
    """The absorbed block with these variables, which are demeaned like its columns."""
    if block.within is None:
        return replace(block, variables=variables)
    demeaned = variables.copy(order="F")
    lost = np.append(
        block.lost[: block.columns.shape[1]] if lost is None else lost,
        block.within.demean(demeaned),
    )
    return replace(block, variables=demeaned, original=variables, lost=lost)


def _demeaned(
    columns: Matrix, dummies: list[Any], is_dense: np.ndarray, within: Within
) -> tuple[Array, Matrix]:
    """Dense columns are demeaned in a copy. Sparse ones keep their means apart, to stay sparse."""
    lost, own = np.zeros(len(is_dense)), is_dense[-columns.shape[1] :]
    parts: list[Any] = []
    if own.any():
        values = np.ascontiguousarray(columns.select(np.flatnonzero(own)).copied())
        lost[is_dense] = within.demean(values)
        parts.append(TiledMatrix([values]))
    if not own.all():
        dummies = [*dummies, columns.select(np.flatnonzero(~own)).plain()]
    if not is_dense.all():
        stacked = sparse.hstack(dummies, format="csr")
        totals = within.groups.summing(within.weights).tocsr() @ stacked
        means = (sparse.diags_array(1 / within.mass) @ totals).tocsr()
        lost[~is_dense] = within.mass @ means.multiply(means)
        parts.append(DemeanedMatrix(stacked, within.groups, means))
    return lost, parts[0] if len(parts) == 1 else MixedMatrix(parts[0], parts[1], is_dense)
