"""Sums over blocks of rows that are too large for each block to make its own.

They have ``+`` like arrays, but add in place, so the left one must not be used again.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Self, cast

import numpy as np
from scipy import sparse

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.sparse_products import merged
from fastiv._types import Array, Indices, Sparse
from fastiv.kernels import groups as kernels
from fastiv.kernels.levels import add_levels

NO_WEIGHTS = np.empty(0)
_LEAST_WAITING = 2**21  # entries, before they are merged into a sparse table
_FEW_CELLS = 2**20  # of a dense table; more are counted in single bytes while they can be


def add[T](first: T, second: T) -> T:
    """The sum of two values that have ``+``. Tuples of such values are added entry by entry."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return cast("T", tuple(map(add, first, second, strict=True)))
    return operator.add(first, second)


class Later[T]:
    """A value that follows from some sums over the blocks, once all of them are added."""

    def __init__[Parts](self, parts: Parts, finish: Callable[[Parts], T]) -> None:
        self._state: tuple[object, Callable[..., T]] = parts, finish

    def __add__(self, other: Later[T]) -> Later[T]:
        return Later(add(self._state[0], other._state[0]), self._state[1])

    def value(self) -> T:
        """The value. The sums are then let go."""
        parts, finish = self._state
        self._state = (found := finish(parts)), _as_it_is
        return found


def _as_it_is[T](value: T) -> T:
    return value


class Totals:
    """Totals for many levels. A block's rows wait until there is an array to add them to."""

    def __init__(self, shape: tuple[int, ...], add_to: Callable[[Array], Array]) -> None:
        self.shape, self._add_to = shape, add_to
        self._array: Array | None = None

    @classmethod
    def of(cls, groups: Groups, values: Array | None) -> Totals:
        """The `Groups.sums` of a block."""
        columns = () if values is None else values.shape[1:]
        return cls((groups.count, *columns), functools.partial(_add_rows, groups, values))

    @classmethod
    def known(cls, array: Array) -> Self:
        """Totals that have their array."""
        totals = cls(array.shape, np.asarray)
        totals._array = array
        return totals

    def _start(self) -> Array:
        return np.zeros(self.shape)

    def array(self) -> Array:
        return self._add_to(self._start()) if self._array is None else self._array

    def __add__(self, other: Totals) -> Self:
        if other._array is None:
            return self.known(other._add_to(self.array()))
        total = self.array().astype(float, copy=False)
        return self.known(np.add(total, other._array, out=total))


def _add_rows(groups: Groups, values: Array | None, sums: Array) -> Array:
    size = len(groups.codes)
    if not sums.size:
        return sums
    if groups.count <= size and (size < 5000 or values is None or not values.flags.f_contiguous):
        sums += groups.sums(values)
    else:
        columns = np.ones((1, size)) if values is None else values.T.reshape(-1, size)
        add_levels(
            groups.codes, NO_WEIGHTS, np.ascontiguousarray(columns), sums.reshape(len(sums), -1)
        )
    return sums


class _DenseTable(Totals):
    def _start(self) -> Array:
        return np.zeros(self.shape, np.uint8 if np.prod(self.shape) > _FEW_CELLS else float)


def _add_cells(first: Indices, second: Indices, weights: Array, table: Array) -> Array:
    done = 0
    if table.dtype == np.uint8 and not len(weights):
        done = kernels.count_cells(first, second, table)
    if done < len(first):
        table = table.astype(float, copy=False)
        kernels.add_table(first[done:], second[done:], weights, table)
    return table


class SparseTotals:
    """A sparse matrix that is a sum over blocks. Entries wait until merging them pays."""

    def __init__(self, shape: tuple[int, int], matrix: Sparse | None = None) -> None:
        self.shape, self._matrix = shape, matrix
        self._waiting: list[tuple[Indices, Indices, Array]] = []

    def _entries(self) -> Iterator[tuple[Indices, Indices, Array]]:
        yield from self._waiting
        if self._matrix is not None:
            own = self._matrix.tocoo(copy=False)
            yield (
                own.row.astype(np.int32, copy=False),
                own.col.astype(np.int32, copy=False),
                own.data,
            )

    def __add__(self, other: SparseTotals) -> SparseTotals:
        total = SparseTotals(self.shape, self._matrix)
        total._waiting = [*self._waiting, *other._entries()]
        known = 0 if self._matrix is None else self._matrix.nnz
        if sum(len(each[0]) for each in total._waiting) > max(known, self.shape[0], _LEAST_WAITING):
            total.array()
        return total

    def array(self) -> Sparse:
        if self._waiting:
            starts = np.zeros(self.shape[0] + 1, dtype=np.intp)
            for rows, _, _ in self._waiting:
                np.add.at(starts[1:], rows, 1)
            free = np.cumsum(starts, out=starts).copy()
            lists = free, np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
            for each in self._waiting:
                kernels.list_by_group(*each, lists)
            self._waiting, new = [], merged(starts, *lists[1:], self.shape[1])
            del lists, free
            self._matrix = new if self._matrix is None else self._matrix + new
        return sparse.csr_array(self.shape) if self._matrix is None else self._matrix


def pair_table(
    first: Groups, second: Groups, weights: Array | None, is_dense: bool
) -> Totals | SparseTotals:
    """The weight of a block's rows in each pair of groups."""
    shape, scale = (first.count, second.count), NO_WEIGHTS if weights is None else weights
    if is_dense:
        return _DenseTable(shape, functools.partial(_add_cells, first.codes, second.codes, scale))
    size, table = len(first.codes), SparseTotals(shape)
    rows, columns, entries = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    count = kernels.list_runs(first.codes, second.codes, scale, (rows, columns, entries))
    table._waiting = [(rows[:count].copy(), columns[:count].copy(), entries[:count].copy())]
    return table
