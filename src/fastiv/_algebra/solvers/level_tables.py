"""The tables that fixed effects are solved on: the weight of each level, and of each pair."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._algebra.solvers.span_rows import SpanPass, SpanRows
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.sparse_products import csr_parts
from fastiv._algebra.storage.totals import NO_WEIGHTS, SparseTotals, Totals, pair_table
from fastiv._types import Array, Sparse
from fastiv.kernels import groups as kernels
from fastiv.kernels.levels import add_entries, subtract_entries
from fastiv.kernels.sparse import Csr

_CELLS = 2**15  # in a range of the largest factor's levels, which stays in the cache

type Table = Array | Sparse  # a dense one may count in single bytes


class LevelTables:
    """The cross-product of the dummies of some factors, the largest first, from one pass.

    With B the weight that each level of the largest shares with each other level, B is
    [wide, narrow]: sparse, and dense for factors such as the year.
    """

    def __init__(self, passing: SpanPass, size: int, is_weighted: bool = True) -> None:
        def sums(rows: SpanRows) -> tuple[Totals, tuple[Totals | SparseTotals, ...], list[float]]:
            weights = rows.weights if is_weighted else None
            tables = tuple(
                pair_table(a, b, weights, is_dense=a.count * b.count <= 2 * size)
                for a, b in itertools.combinations(rows.factors, 2)
            )
            ends = [1.0] if weights is None else [float(weights.min()), float(weights.max())]
            return Totals.of(rows.factors[0], weights), tables, ends

        mass, sums_of_pairs, weights = passing(sums)
        self.mass, self.weight_range = mass.array(), (min(weights), max(weights))
        tables = [each.array() for each in sums_of_pairs]
        others = int((2 * len(tables)) ** 0.5)
        self.pairs: dict[tuple[int, int], Table] = dict(
            zip(itertools.combinations(range(others + 1), 2), tables, strict=True)
        )
        self.counts = [len(self.mass), *(each.shape[1] for each in tables[:others])]
        self._of_largest = tables[:others]
        self.wide_factors = sum(not isinstance(each, np.ndarray) for each in self._of_largest)

    @cached_property
    def wide(self) -> Sparse:
        own = self._of_largest[: self.wide_factors] or [sparse.csr_array((len(self.mass), 0))]
        return own[0] if len(own) == 1 else sparse.hstack(own, format="csr")

    @cached_property
    def narrow(self) -> Array:
        own = self._of_largest[self.wide_factors :] or [np.empty((len(self.mass), 0))]
        return own[0] if len(own) == 1 else np.hstack(own)

    @cached_property
    def diagonal(self) -> Array:
        """The weight of each level of the other factors."""
        return self.totals_of(np.broadcast_to(1.0, (len(self.mass), 1)))[:, 0]

    def _wide_parts(self, width: int) -> Iterator[tuple[slice, Csr]]:
        """The sparse part of B in ranges of rows, for products with so many columns."""
        size, (starts, places, entries) = len(self.mass), csr_parts(self.wide)
        height = max(_CELLS // max(width, 1), 256)
        for first in range(0, size * bool(self.wide.shape[1]), height):
            rows = slice(first, min(first + height, size))
            yield rows, (starts[first : rows.stop + 1], places, entries)

    def narrow_parts(self, width: int = 0) -> Iterator[tuple[slice, Array]]:
        """The dense part of B in ranges of rows, as floats."""
        size, own = self.narrow.shape
        height = max(_CELLS // max(own, width, 1), 256)
        for first in range(0, size * bool(own), height):
            rows = slice(first, min(first + height, size))
            yield rows, self.narrow[rows].astype(float, copy=False)

    def totals_of(self, means: Array) -> Array:
        """The product B' means, for values on the levels of the largest factor."""
        split, out = self.wide.shape[1], np.zeros((sum(self.counts[1:]), means.shape[1]))
        for rows, part in self._wide_parts(means.shape[1]):
            add_entries(part, NO_WEIGHTS, np.array(means[rows].T, order="C"), out)
        for rows, values in self.narrow_parts():
            out[split:] += values.T @ means[rows]
        return out

    def subtract_means(self, coefficients: Array, out: Array) -> Array:
        """Subtract the means of the others' fit within the largest's levels from ``out``."""
        split, coefficients = self.wide.shape[1], np.ascontiguousarray(coefficients)
        for rows, part in self._wide_parts(out.shape[1]):
            less = np.zeros(out[rows].shape[::-1])
            subtract_entries(part, coefficients, less)
            out[rows] += (less / self.mass[rows]).T
        for rows, values in self.narrow_parts(out.shape[1]):
            out[rows] -= (coefficients[split:].T @ values.T / self.mass[rows]).T
        return out

    def with_narrow(self) -> Array:
        """The columns of B' inv(D(mass)) B for the narrow factors."""
        split, out = self.wide.shape[1], np.zeros((len(self.diagonal), self.narrow.shape[1]))
        starts, places, entries = csr_parts(self.wide)
        for rows, values in self.narrow_parts():
            means = np.divide(values.T, self.mass[rows], order="C")
            if split:
                part = starts[rows.start : rows.stop + 1], places, entries
                add_entries(part, NO_WEIGHTS, means, out)
            out[split:] += means @ values
        out[split:] = (out[split:] + out[split:].T) / 2
        return out

    def narrow_gram(self) -> Array:
        """The columns of the other factors' cross-product R'R for the narrow factors."""
        starts, split = np.cumsum([0, 0, *self.counts[1:]]), self.wide.shape[1]
        out = np.zeros((len(self.diagonal), self.narrow.shape[1]))
        for (i, j), table in self.pairs.items():
            if i and j > self.wide_factors:
                values = table if isinstance(table, np.ndarray) else table.toarray()
                out[starts[i] : starts[i + 1], starts[j] - split : starts[j + 1] - split] = values
        out[split:] += out[split:].T + np.diag(self.diagonal[split:])
        return out

    def gram(self, first: int) -> Sparse:
        """The cross-product of the dummies of the factors from this one on."""
        counts = self.counts[first:]
        _machine.require_memory(
            6.0 * sum(_entries(each) for (i, _), each in self.pairs.items() if i >= first),
            "The cross-product of the absorbed effects",
            "Absorb coarser factors.",
        )
        blocks = [[sparse.csr_array((a, b)) for b in counts] for a in counts]
        for i, j in itertools.combinations(range(len(counts)), 2):
            blocks[i][j] = sparse.csr_array(self.pairs[first + i, first + j], dtype=float)
            blocks[j][i] = blocks[i][j].T.tocsr()
        diagonal = self.diagonal if first else np.append(self.mass, self.diagonal)
        return sparse.block_array(blocks, format="csr") + sparse.diags_array(diagonal)

    def connected(self, j: int, through: int) -> Groups:
        """A partition of factor j's levels into the sets that a larger factor's levels link."""
        table, count = self.pairs[through, j], self.counts[j]
        roots = np.arange(count)
        if isinstance(table, np.ndarray):
            # Mostly the first rows link them all.
            edges = [0, *range(max(2000 // count, 8), len(table), _CELLS // count + 1), len(table)]
            for first, last in itertools.pairwise(edges):
                part = sparse.csr_array(table[first:last] != 0)
                kernels.join_columns(*csr_parts(part)[:2], roots)
                if not roots.any():
                    break
        else:
            kernels.join_columns(*csr_parts(table)[:2], roots)
        return Groups.of(roots)


def _entries(table: Table) -> int:
    return int(np.count_nonzero(table)) if isinstance(table, np.ndarray) else table.nnz
