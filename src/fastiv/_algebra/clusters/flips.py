"""Projections of w V, for many vectors w that give each cluster or row a random sign.

They are linear in w, so the rows are read once, for the totals of each unit.
"""

import functools
import operator
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import SMALL, DenseMatrix, product, scale_rows
from fastiv._types import Array, Sparse
from fastiv.kernels.wild import fill_signs, vary_sizes

TILE = 2**18  # signs
_TILE_DRAWS = 1024  # the most in one tile


class Flips:
    """The random signs of a wild bootstrap: one for each unit (cluster or row) in each draw.

    If there are no more sign patterns than draws, every pattern but that of all plus is used once,
    and the last is all minus. With ``is_webb`` a sign also has one of three sizes (Webb 2013).
    """

    def __init__(self, units: Groups, draws: int, seed: int, is_webb: bool = False) -> None:
        self.units, self.is_webb = units, is_webb
        self.is_exhaustive = not is_webb and units.count < 62 and 2**units.count - 1 <= draws
        self.count = 2**units.count - 1 if self.is_exhaustive else draws
        self._key, self._size_key = np.random.SeedSequence(seed).generate_state(2, np.uint64)

    def signs(self, units: range, draws: range) -> Array:
        """The signs as an array [unit, draw]. The draws must start at a multiple of 64."""
        if self.is_exhaustive:
            return 1.0 - 2 * ((np.array(draws) + 1 >> np.array(units)[:, None]) & 1)
        out = np.empty((len(units), len(draws)))
        fill_signs(self._key, units.start, draws.start // 64, out)
        if self.is_webb:
            vary_sizes(self._size_key, units.start, draws.start, out)
        return out

    def grams(self, V: Array) -> Array:
        """The matrix (w V)'(w V) for each draw; one for all if the signs have one size."""
        if not self.is_webb:
            return V.T @ V
        totals = np.hstack([self.units.sums(V * column[:, None]) for column in V.T])
        out, height = np.zeros((self.count, totals.shape[1])), TILE // self.count + 1
        for first in range(0, self.units.count, height):
            own = range(self.units.count)[first : first + height]
            out += np.square(self.signs(own, range(self.count))).T @ totals[first : own.stop]
        return out.reshape(self.count, V.shape[1], -1)

    def require_memory(self, numbers_each: int) -> None:
        """Refuse the draws if there is no room for so many numbers for each."""
        _machine.require_memory(
            self.count * int(numbers_each), "A bootstrap with this many draws", "Use fewer of them."
        )

    def draw_ranges(self, numbers_each: int) -> Iterator[range]:
        """Ranges of draws that are small enough to hold at once."""
        _machine.require_memory(
            min(self.count, 64) * numbers_each,
            f"Flipping the signs of {self.units.count:,} clusters or rows",
            "Use a test without a bootstrap, such as 'kj'.",
        )
        room = min(2**23, _machine.total_memory() / 8 / 16)  # numbers
        return self._ranges(64 * max(int(room / 64 / numbers_each), 1))

    def _ranges(self, step: int) -> Iterator[range]:
        return (range(first, min(first + step, self.count)) for first in range(0, self.count, step))

    def coordinates(self, basis: Columns, V: Array) -> Array:
        """The products basis'(w V), as an array [draw, column of V, column of the basis]."""
        units, count, width = self.units, V.shape[1], len(basis.transform)
        whole, weighted = basis.matrix, scale_rows(V, basis.scale)
        if whole is None or not basis.width:
            return np.zeros((self.count, count, 0))
        self.require_memory(4 * count * width)
        height = max(TILE // self.count, 256)
        firsts = np.arange(0, units.count, height)
        order = units.codes.argsort(kind="stable") if len(firsts) > 1 else None
        starts = np.append(0, units.sums(None).cumsum()).astype(np.intp)

        def add_tile(first: int, out: Array) -> None:
            own = range(units.count)[first : first + height]
            matrix, scales, groups = whole, weighted, units
            if order is not None:
                rows = order[starts[own.start] : starts[own.stop]]
                matrix, scales = whole.take(rows), weighted[rows]
                groups = Groups(units.codes[rows] - first, len(own))
                if len(whole.dense_columns) == width and len(rows) * width <= SMALL:
                    matrix = DenseMatrix(matrix[:])  # read once for all the columns
            totals = [matrix.group_sums(groups, np.ascontiguousarray(each)) for each in scales.T]
            joined = sparse.hstack(totals) if sparse.issparse(totals[0]) else np.hstack(totals)
            for draws in self._ranges(_TILE_DRAWS):
                out[:, draws.start : draws.stop] += joined.T @ self.signs(own, draws)

        def work(start: int, stop: int) -> Array:
            out = np.zeros((count * width, self.count))
            for first in firsts[start:stop].tolist():
                add_tile(first, out)
            return out

        operations = 2.0 * units.count * self.count * count * width
        raw = functools.reduce(operator.iadd, _machine.split(work, len(firsts), operations))
        return (basis.transform.T @ raw.reshape(count, width, -1)).transpose(2, 0, 1)

    def span_fits(self, span: SparseSpan | None, V: Array) -> Iterator[tuple[range, Array, Array]]:
        """For ranges of draws, S'(w V) and the coefficients of its fit, as [draw, column, S].

        There are none if the span has nothing but effects that are nested in the units.
        """
        if span is None:
            return
        root = None if span.weights is None else np.sqrt(span.weights)
        totals: list[Sparse] = [
            self.units.summing(product(root, np.ascontiguousarray(column))).tocsr() @ span.columns
            for column in V.T
        ]
        sizes = np.sqrt(span.columns.power(2).T @ (np.ones(len(V)) if root is None else root**2))
        if all((np.abs(each.data) <= 1e-10 * sizes[each.indices]).all() for each in totals):
            return
        everyone = range(self.units.count)
        for draws in self.draw_ranges(self.units.count + 3 * V.shape[1] * span.width):
            signs = self.signs(everyone, draws)
            sums = np.stack([(each.T @ signs).T for each in totals], axis=1)
            del signs  # before the next range's are drawn
            flat = sums.reshape(-1, span.width)
            yield (
                draws,
                sums,
                span.equations.solve(flat, np.full(len(flat), 1e-10)).reshape(sums.shape),
            )

    def span_forms(self, span: SparseSpan | None, V: Array) -> Array:
        """The matrix (w V)'P (w V) for each draw, where P projects on the span."""
        out = np.zeros((self.count, V.shape[1], V.shape[1]))
        for draws, sums, coefficients in self.span_fits(span, V):
            out[draws.start : draws.stop] = sums @ coefficients.mT
        return out
