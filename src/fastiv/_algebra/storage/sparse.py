"""Matrices of sparse columns, alone or beside dense ones."""

import copy
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._algebra import linalg
from fastiv._algebra.storage.matrix import DenseMatrix, Matrix, scale_rows
from fastiv._algebra.storage.sparse_products import csr_parts, row_range, times
from fastiv._algebra.storage.tiled import TiledMatrix
from fastiv._types import Array, Indices, Mask, Sparse
from fastiv.kernels.sparse import add_upper_gram, quadratic_forms


class _PartlySparse(Matrix):
    """The base of the matrices that have sparse columns.

    What needs dense rows reads them in tiles, and leverages come from inv(S'S).
    """

    @abstractmethod
    def quadratic(self, form: Array) -> Array:
        """The number s_i' form s_i for every row. Only the upper triangle is read."""

    def leverages(self, inverse: Array, leading: int) -> Array:
        whole = self.quadratic(linalg.upper_outer(inverse))
        if not leading:
            return np.array([np.zeros(len(whole)), whole])
        controls = self.select(np.arange(leading))
        return np.array([controls.leverages(inverse[:leading, :leading], 0)[1], whole])

    def triangle(self, weights: Array | None) -> Array:
        return self.densified().triangle(weights)

    def densified(self) -> Matrix:
        return TiledMatrix([self])

    def copy_to(self, out: Array) -> None:
        self.densified().copy_to(out)

    def recombined(self, places: Indices, recipes: Array) -> Matrix:
        dense = np.union1d(self.dense_columns, places)
        mix = np.zeros((self.shape[1], len(dense)))
        mix[dense, np.arange(len(dense))] = 1.0
        mix[:, dense.searchsorted(places)] = recipes
        values, is_dense = TiledMatrix([self.times(mix)]), np.isin(np.arange(len(mix)), dense)
        rest = self.select(np.flatnonzero(~is_dense))
        return MixedMatrix(values, rest, is_dense) if isinstance(rest, SparseMatrix) else values


class SparseMatrix(_PartlySparse):
    """A matrix held as a float64 CSR array without duplicate entries."""

    def __init__(self, values: Sparse) -> None:
        values.sort_indices()
        self.values = values
        self.shape = values.shape

    def __getitem__(self, rows: slice) -> Array:
        return self.values[rows].toarray()

    def times(self, coefficients: Array) -> Array:
        return times(self.values, coefficients)

    def cross(self, values: Array) -> Array:
        return times(self.values.T, values)

    def _split[T](self, work: Callable[[int, int], T]) -> list[T]:
        """Run ``work(start, stop)`` on ranges of the rows, on threads if that pays."""
        pairs = float(self.values.nnz) ** 2 / self.shape[0]
        return _machine.split(work, self.shape[0], 10 * pairs if pairs > self.shape[1] ** 2 else 0)

    def gram(self, weights: Array | None) -> Array:
        starts, places, entries = csr_parts(self.values)
        scale = np.ones(self.shape[0]) if weights is None else np.ascontiguousarray(weights)

        def work(start: int, stop: int) -> Array:
            upper = np.zeros((self.shape[1],) * 2)
            add_upper_gram(starts[start:], places, entries, scale[start:stop], upper)
            return upper

        upper, *others = self._split(work)
        upper = sum(others, upper)
        upper.ravel()[:: len(upper) + 1] /= 2
        return upper + upper.T

    def quadratic(self, form: Array) -> Array:
        (starts, places, entries), out = csr_parts(self.values), np.empty(self.shape[0])
        self._split(
            lambda start, stop: quadratic_forms(
                starts[start:], places, entries, form, out[start:stop]
            )
        )
        return out

    def premultiply(self, operator: Sparse) -> Sparse:
        return operator @ self.values

    def select(self, columns: Indices) -> SparseMatrix:
        if not len(columns) or columns[-1] - columns[0] >= len(columns):
            return SparseMatrix(self.values[:, columns])
        if len(columns) == self.shape[1]:
            return self
        return SparseMatrix(self.values[:, columns[0] : columns[-1] + 1])

    def take(self, rows: Indices) -> SparseMatrix:
        return SparseMatrix(self.values[rows])

    def cut(self, rows: slice) -> SparseMatrix:
        part = row_range(self.values, rows)
        part.has_sorted_indices = True
        return SparseMatrix(part)

    def recoded(self, shift: Array | None, transform: Array | None) -> Matrix:
        return self

    @property
    def dense_columns(self) -> Indices:
        return np.arange(0)

    @property
    def sparse_entries(self) -> float:
        return self.values.nnz / self.shape[0]

    def dense_and_sparse(self) -> tuple[Matrix, Sparse]:
        return DenseMatrix(np.empty((self.shape[0], 0))), self.values

    def used_columns(self) -> Indices:
        return np.flatnonzero(np.bincount(self.values.indices, minlength=self.shape[1]))

    def typical_row(self) -> Array:
        return np.empty(0)


class MixedMatrix(_PartlySparse):
    """A matrix of dense and sparse columns, interleaved as ``is_dense`` says."""

    def __init__(self, dense: TiledMatrix, sparse_part: SparseMatrix, is_dense: Mask) -> None:
        self.dense = dense
        self.sparse, self.is_dense = sparse_part, is_dense
        self.shape = (dense.shape[0], len(is_dense))
        # Where each column stands in [dense, sparse].
        self.position = np.argsort(np.argsort(~is_dense, kind="stable"))

    def __getitem__(self, rows: slice) -> Array:
        return np.hstack([self.dense[rows], self.sparse[rows]])[:, self.position]

    def times(self, coefficients: Array) -> Array:
        out = self.dense.times(coefficients[self.is_dense])
        out += self.sparse.times(coefficients[~self.is_dense])
        return out

    def cross(self, values: Array) -> Array:
        return np.concatenate([self.dense.cross(values), self.sparse.cross(values)])[self.position]

    def gram(self, weights: Array | None) -> Array:
        sides = [
            self.sparse.cross(scale_rows(part, weights)) for _, part in self.dense.column_parts()
        ]
        side = np.vstack([self.dense.gram(weights), np.hstack(sides)])[self.position]
        gram = np.empty((self.shape[1],) * 2)
        gram[np.ix_(~self.is_dense, ~self.is_dense)] = self.sparse.gram(weights)
        gram[:, self.is_dense], gram[self.is_dense] = side, side.T
        return gram

    def quadratic(self, form: Array) -> Array:
        is_upper = np.arange(self.shape[1])[:, None] <= self.dense_columns
        side = np.where(is_upper, form[:, self.is_dense], form[self.is_dense].T)
        dense_form, mixed_form = side[self.is_dense], 2 * side[~self.is_dense]
        out = self.sparse.quadratic(form[np.ix_(~self.is_dense, ~self.is_dense)])
        out += self.dense.fill(
            np.empty(len(out)), lambda _, tile: np.einsum("ij,ij->i", tile, tile @ dense_form)
        )
        for columns, part in self.dense.column_parts():
            out += np.einsum("ij,ij->i", part, self.sparse.times(mixed_form[:, columns]))
        return out

    def premultiply(self, operator: Sparse) -> Sparse:
        parts = [
            sparse.csr_array(self.dense.premultiply(operator)),
            self.sparse.premultiply(operator),
        ]
        return sparse.hstack(parts, format="csr")[:, self.position]

    def select(self, columns: Indices) -> Matrix:
        if not len(columns):
            return DenseMatrix(np.empty((self.shape[0], 0)))
        is_dense, position = self.is_dense[columns], self.position[columns]
        if is_dense.all():
            return self.dense.select(position)
        sparse_part = self.sparse.select(position[~is_dense] - self.dense.shape[1])
        if not is_dense.any():
            return sparse_part
        return MixedMatrix(self.dense.select(position[is_dense]), sparse_part, is_dense)

    def take(self, rows: Indices) -> Matrix:
        return MixedMatrix(self.dense.take(rows), self.sparse.take(rows), self.is_dense)

    def cut(self, rows: slice) -> Matrix:
        part = copy.copy(self)  # which spares sorting the columns again
        part.dense, part.sparse = self.dense.cut(rows), self.sparse.cut(rows)
        part.shape = part.dense.shape[0], self.shape[1]
        return part

    def recoded(self, shift: Array | None, transform: Array | None) -> Matrix:
        dense = self.dense.recoded(shift, transform)
        if dense.shape[1] <= max(self.sparse_entries * 2, 2) and dense.array is None:
            # They take no more room than the sparse columns, and are read many times.
            values = np.empty(dense.shape, order="F")
            dense.copy_to(values)
            dense = TiledMatrix([values])
        return MixedMatrix(dense, self.sparse, self.is_dense)

    @property
    def dense_columns(self) -> Indices:
        return np.flatnonzero(self.is_dense)

    @property
    def sparse_entries(self) -> float:
        return self.sparse.sparse_entries

    def dense_and_sparse(self) -> tuple[Matrix, Sparse]:
        return self.dense, self.sparse.values

    def used_columns(self) -> Indices:
        return np.union1d(
            self.dense_columns, np.flatnonzero(~self.is_dense)[self.sparse.used_columns()]
        )

    def typical_row(self) -> Array:
        return self.dense.typical_row()
