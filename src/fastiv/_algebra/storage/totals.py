"""Sums over blocks of rows that are too large for each block to make its own.

They have ``+`` like arrays, but add in place, so the left one must not be used again.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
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
    """Totals for many levels. Rows wait for their array as long as they are few beside it."""

    def __init__(
        self, shape: tuple[int, ...], adders: Sequence[Callable[[Array], Array]], rows: int
    ) -> None:
        """Each of the ``adders`` adds some of the ``rows`` to an array, and returns that."""
        self.shape, self._adders, self._rows = shape, adders, rows
        self._array: Array | None = None

    @classmethod
    def of(cls, groups: Groups, values: Array | None) -> Totals:
        """The `Groups.sums` of a block."""
        shape = groups.count, *(() if values is None else values.shape[1:])
        return cls(shape, [functools.partial(_add_rows, groups, values)], len(groups.codes))

    @classmethod
    def known(cls, array: Array) -> Self:
        """Totals that have their array."""
        totals = cls(array.shape, (), 0)
        totals._array = array
        return totals

    def _start(self) -> Array:
        return np.zeros(self.shape)

    def _added_to(self, array: Array) -> Array:
        return functools.reduce(lambda total, adder: adder(total), self._adders, array)

    def array(self) -> Array:
        return self._added_to(self._start()) if self._array is None else self._array

    def __add__(self, other: Totals) -> Self:
        if other._array is not None:
            total, rest = self.array(), other._array
            if total.dtype != rest.dtype or (total.itemsize == 1 and (total > 255 - rest).any()):
                total = total.astype(float, copy=False)  # counts that are too large for bytes
            return self.known(np.add(total, rest, out=total))
        if self._array is None and (rows := self._rows + other._rows) < self.shape[0] // 8:
            return type(self)(self.shape, [*self._adders, *other._adders], rows)
        return self.known(other._added_to(self.array()))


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
        return _DenseTable(
            shape,
            [functools.partial(_add_cells, first.codes, second.codes, scale)],
            len(first.codes),
        )
    size, table = len(first.codes), SparseTotals(shape)
    rows, columns, entries = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    count = kernels.list_runs(first.codes, second.codes, scale, (rows, columns, entries))
    table._waiting = [(rows[:count].copy(), columns[:count].copy(), entries[:count].copy())]
    return table
