"""Dense columns left where the user keeps them, and read one cache-sized tile at a time."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Literal, TypeGuard

import numpy as np

from fastiv import _machine
from fastiv._algebra import linalg
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix, nested_leverages, scale_rows, weighted_gram
from fastiv._algebra.storage.sparse_products import times
from fastiv._types import Array, Indices, RealArray, Sparse
from fastiv.kernels.tiles import copy_shifted

TILE = 100_000  # elements


def _is_float64(piece: RealArray | Matrix) -> TypeGuard[Array]:
    return isinstance(piece, np.ndarray) and piece.dtype == np.float64


def _packed(values: Array) -> Array:
    """The values, contiguous if they are one column: BLAS refuses the intercept's strides."""
    return np.ascontiguousarray(values) if values.shape[1] == 1 else values


class TiledMatrix(Matrix):
    """The matrix (pieces[index] - shift) transform, never held whole.

    The pieces stand side by side. Each is a two-dimensional array of any real type and layout,
    or another `Matrix` to be read densely.
    """

    def __init__(
        self,
        pieces: Sequence[RealArray | Matrix],
        index: Indices | None = None,
        shift: Array | None = None,
        transform: Array | None = None,
    ) -> None:
        self.pieces, self.index, self.shift, self.transform = pieces, index, shift, transform
        self.edges = [0, *itertools.accumulate(piece.shape[1] for piece in pieces)]
        self.shape = (pieces[0].shape[0] if index is None else len(index), self.edges[-1])
        widest = max(pieces, key=lambda piece: piece.shape[1])
        by_rows = 2 * widest.shape[1] > self.shape[1] > 4 and (
            isinstance(widest, Matrix) or widest.strides[1] < widest.strides[0]
        )
        self.layout: Literal["C", "F"] = "C" if by_rows else "F"
        is_plain = len(pieces) == 1 and index is None and shift is None and transform is None
        self.array: Array | None = None  # the whole matrix, if BLAS can take it as it is
        if is_plain and _is_float64(widest) and 8 in widest.strides and 0 not in widest.strides:
            self.array = widest

    def _read(self, rows: slice, tile: Array) -> Array:
        """Read some rows into the leading columns of ``tile``, and return it."""
        chosen = rows if self.index is None else self.index[rows]
        shift = np.zeros(self.shape[1]) if self.shift is None else self.shift
        for piece, first, last in zip(self.pieces, self.edges, self.edges[1:], strict=False):
            if isinstance(piece, Matrix):
                values: RealArray = (
                    piece[chosen] if isinstance(chosen, slice) else piece.take(chosen)[:]
                )
            else:
                values = piece[chosen]
            if self.layout == "C" and _is_float64(values):  # NumPy is slow on short rows
                copy_shifted(values, shift, first, tile)
            elif self.shift is None:
                tile[:, first:last] = values
            else:
                np.subtract(values, shift[first:last], out=tile[:, first:last])
        if self.transform is not None:
            tile[:, : self.shape[1]] = tile[:, : self.shape[1]] @ self.transform
        return tile

    def __getitem__(self, rows: slice) -> Array:
        if self.array is not None:
            return self.array[rows]
        count = len(range(*rows.indices(self.shape[0])))
        return self._read(rows, np.empty((count, self.shape[1]), order=self.layout))

    def reduce[T](
        self,
        work: Callable[[slice, Array], T],
        merge: Callable[[T, T], T] = operator.iadd,
        spare: int = 0,
    ) -> T:
        """Merge ``work(rows, tile)`` over the tiles, each with ``spare`` unset last columns."""
        size, width = self.shape
        height = max(TILE // max(width + spare, 1), 2 * width)
        # Many thin pieces are read several tiles at once, or threads would queue for the GIL.
        depth = height * min(
            max(len(self.pieces) // 8, 1), max(16 * TILE // (height * width + 1), 1)
        )

        def views(start: int, stop: int) -> Iterator[T]:
            for first in range(start, stop, height):
                rows = slice(first, min(first + height, stop))
                yield work(rows, self[rows])

        def results(start: int, stop: int) -> Iterator[T]:
            buffer = np.empty((min(depth, stop - start), width + spare), order=self.layout)
            for first in range(start, stop, depth):
                last = min(first + depth, stop)
                self._read(slice(first, last), buffer[: last - first])
                for top in range(first, last, height):
                    bottom = min(top + height, last)
                    yield work(slice(top, bottom), buffer[top - first : bottom - first])

        def run(start: int, stop: int) -> T:
            return functools.reduce(
                merge, (results if spare or self.array is None else views)(start, stop)
            )

        return functools.reduce(merge, _machine.split(run, size, 10.0 * size * width))

    def fill(self, out: Array, work: Callable[[slice, Array], Array]) -> Array:
        """Set ``out[rows] = work(rows, tile)`` for every tile."""

        def store(rows: slice, tile: Array) -> int:
            out[rows] = work(rows, tile)
            return 0

        self.reduce(store)
        return out

    @cached_property
    def _float_pieces(self) -> list[Array]:
        """Those of the pieces that are float64 arrays."""
        return [piece for piece in self.pieces if _is_float64(piece)]

    @cached_property
    def _is_read_in_place(self) -> bool:
        """Whether a product can use the pieces as they are, and subtract the shift after."""
        if self.index is not None or self.transform is not None or len(self.pieces) > 4:
            return False
        if len(self._float_pieces) < len(self.pieces):
            return False
        if not all(8 in piece.strides or piece.shape[1] == 1 for piece in self._float_pieces):
            return False
        if self.shift is None:
            return True
        spread = np.abs(self[:: max(self.shape[0] // 64, 1)]).mean(axis=0)
        return bool((np.abs(self.shift) <= 30 * spread).all())  # or digits would be lost

    def _in_place[T](self, work: Callable[[slice, Array, slice], T]) -> list[list[T]]:
        """The results of ``work(rows, values, columns)`` on every piece of every tile."""
        size, height = self.shape[0], max(4 * TILE // max(self.shape[1], 8), 1)
        columns = list(map(slice, self.edges, self.edges[1:], strict=False))

        def run(start: int, stop: int) -> list[list[T]]:
            tiles = (slice(top, min(top + height, stop)) for top in range(start, stop, height))
            return [
                [
                    work(rows, piece[rows], own)
                    for piece, own in zip(self._float_pieces, columns, strict=True)
                ]
                for rows in tiles
            ]

        return [
            each for part in _machine.split(run, size, 10.0 * size * self.shape[1]) for each in part
        ]

    def times(self, coefficients: Array) -> Array:
        out = np.empty((self.shape[0], *coefficients.shape[1:]), order="F")
        if not self._is_read_in_place:
            return self.fill(out, lambda _, tile: (coefficients.T @ tile.T).T)
        level = 0.0 if self.shift is None else self.shift @ coefficients

        def add(rows: slice, values: Array, columns: slice) -> None:
            if columns.start == 0:
                out[rows] = -level
            own = coefficients[columns]
            out[rows] += (
                np.multiply.outer(own[0], values[:, 0]).T if len(own) == 1 else (own.T @ values.T).T
            )

        self._in_place(add)
        return out

    def cross(self, values: Array) -> Array:
        if not self._is_read_in_place or values.size > 8 * len(values):
            return self.reduce(lambda rows, tile: tile.T @ values[rows])
        tiles = self._in_place(lambda rows, piece, _: _packed(piece).T @ values[rows])
        out = np.concatenate([np.sum(each, axis=0) for each in zip(*tiles, strict=True)])
        return (
            out if self.shift is None else out - np.multiply.outer(self.shift, values.sum(axis=0))
        )

    def leading_gram(self, count: int, extra: Array, weights: Array | None) -> Array:
        def work(rows: slice, tile: Array) -> Array:
            right = np.hstack([tile[:, :count], extra[rows]])
            return tile.T @ scale_rows(right, None if weights is None else weights[rows])

        return self.reduce(work)

    def gram(self, weights: Array | None) -> Array:
        return self.reduce(
            lambda rows, tile: weighted_gram(tile, None if weights is None else weights[rows])
        )

    def gram_with(self, extra: Array, weights: Array | None) -> Array:
        if not extra.size:
            return self.gram(weights)

        def work(rows: slice, tile: Array) -> Array:
            tile[:, self.shape[1] :] = extra[rows]
            return weighted_gram(tile, None if weights is None else weights[rows])

        return self.reduce(work, spare=extra.shape[1])

    def grams(self, weights: Array) -> Array:
        return self.reduce(
            lambda rows, tile: np.array([weighted_gram(tile, each) for each in weights[rows].T])
        )

    def leverages(self, inverse: Array, leading: int) -> Array:
        out = np.empty((2, self.shape[0]))
        self.fill(out.T, lambda _, tile: nested_leverages(tile, inverse, leading).T)
        return out

    def column_parts(self) -> Iterator[tuple[Indices, Array]]:
        """A few whole columns at a time, for products that a tile of rows does not shorten."""
        step = max(2**22 // self.shape[0], 8)
        for first in range(0, self.shape[1], step):
            columns = np.arange(first, min(first + step, self.shape[1]))
            if self.array is not None:
                yield columns, self.array[:, first : first + step]
            elif self.transform is None:
                values = np.empty((self.shape[0], len(columns)), order=self.layout)
                self.select(columns).copy_to(values)
                yield columns, values
            else:
                yield columns, self.times(np.eye(self.shape[1])[:, columns])

    @property
    def _is_of_plain_arrays(self) -> bool:
        return self.transform is None and all(
            isinstance(piece, np.ndarray) for piece in self.pieces
        )

    def copy_to(self, out: Array) -> None:
        if self.layout == "F" and self.index is None and self._is_of_plain_arrays:
            self._read(slice(None), out)  # whole columns, which need no tile between
        else:
            self.fill(out, lambda _, tile: tile)

    def premultiply(self, operator: Sparse) -> Array:
        if not self.shape[1]:
            return np.empty((operator.shape[0], 0))
        if not self._is_read_in_place:
            return np.hstack([times(operator, values) for _, values in self.column_parts()])
        out = np.hstack([times(operator, _packed(piece)) for piece in self._float_pieces])
        if self.shift is not None:
            out -= np.outer(operator @ np.ones(self.shape[0]), self.shift)
        return out

    def group_sums(self, groups: Groups, scale: Array | None) -> Array:
        if groups.count * self.shape[1] > TILE / 2:  # too many totals to start afresh in each tile
            return self.premultiply(groups.summing(scale))

        def work(rows: slice, tile: Array) -> Array:
            own = Groups(groups.codes[rows], groups.count)
            return own.sums(scale_rows(tile, None if scale is None else scale[rows]))

        return self.reduce(work)

    def triangle(self, weights: Array | None) -> Array:
        def work(rows: slice, tile: Array) -> Array:
            return linalg.triangle(
                scale_rows(tile, None if weights is None else weights[rows] ** 0.5)
            )

        return self.reduce(work, linalg.stack_triangles)

    def select(self, columns: Indices) -> TiledMatrix:
        if len(columns) == self.shape[1]:
            return self
        pieces: list[RealArray | Matrix] = []
        for piece, first, last in zip(self.pieces, self.edges, self.edges[1:], strict=False):
            own = columns[slice(*columns.searchsorted([first, last]))] - first
            if isinstance(piece, Matrix):
                pieces.append(piece.select(own))
            elif len(own) == last - first > 0:
                pieces.append(piece)
            elif len(own):
                runs = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
                pieces += [piece[:, run[0] : run[-1] + 1] for run in runs]
        # A transformed column mixes those before it, so only leading columns can be selected.
        assert self.transform is None or np.array_equal(columns, np.arange(len(columns)))
        return TiledMatrix(
            pieces or [np.empty((self.pieces[0].shape[0], 0))],
            self.index,
            None if self.shift is None else self.shift[columns],
            None if self.transform is None else self.transform[: len(columns), : len(columns)],
        )

    def take(self, rows: Indices) -> TiledMatrix:
        index = rows if self.index is None else self.index[rows]
        return TiledMatrix(self.pieces, index, self.shift, self.transform)

    def cut(self, rows: slice) -> TiledMatrix:
        index = None if self.index is None else self.index[rows]
        if index is not None:
            rows = slice(int(index.min()), int(index.max()) + 1)
            index = index - rows.start
        pieces = [
            each.cut(rows) if isinstance(each, Matrix) else each[rows] for each in self.pieces
        ]
        return TiledMatrix(pieces, index, self.shift, self.transform)

    def densified(self) -> Matrix:
        return self

    def recoded(self, shift: Array | None, transform: Array | None) -> TiledMatrix:
        return TiledMatrix(self.pieces, self.index, shift, transform)

    def typical_row(self) -> Array:
        return self[:: max(self.shape[0] // 256, 1)].mean(axis=0)
