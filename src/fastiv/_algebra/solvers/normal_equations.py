"""The normal equations G x = v of sparse columns S, where G = S' D(weights) S.

They are tables of the levels and of their pairs, from one pass over the rows, and hold no rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fastiv import _progress
from fastiv._algebra.solvers.span_rows import SpanPass, SpanRows
from fastiv._algebra.solvers.sparse_cholesky import EliminationOrder, SparseCholesky
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._algebra.storage.sparse_products import from_half, half_gram
from fastiv._algebra.storage.totals import Later, SparseTotals
from fastiv._types import Array, Shared, Sparse


class NormalEquations(Shared, ABC):
    """G, and the means to solve it. By default that is its sparse factor."""

    width: int

    @property
    @abstractmethod
    def gram(self) -> Sparse:
        """The cross-product G."""

    @property
    def pattern(self) -> Sparse:
        """A matrix with an entry for each pair of columns that share a row."""
        return self.gram

    @cached_property
    def cholesky(self) -> SparseCholesky:
        _progress.set_step(f"factorising {self.width:,} sparse columns")
        return SparseCholesky(self.gram, EliminationOrder.of(self.pattern), self.gram.diagonal())

    @property
    def is_iterative(self) -> bool:
        """Whether a factor would cost too much, so that they are solved by iteration."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether they are so many that each digit of a solution takes noticeable time."""
        return False

    def spread(self, sums: Array, squares: Array) -> Array:
        """A quick upper bound on the residuals' norms, from the columns' S'D v and v'D v."""
        return np.sqrt(squares)

    @property
    def rank(self) -> int:
        return self.cholesky.rank

    def solve(self, vectors: Array, tolerances: Array) -> Array:
        """The solution inv(G) v for each row v. Its fit may be off by about ``tolerances``."""
        return self.cholesky.solve(vectors)

    def fit(self, sums: Array, tolerances: Array) -> tuple[Array, Array]:
        """The `solve` of each column v, which it may overwrite, and the number v' inv(G) v."""
        solution = self.solve(sums.T, tolerances).T
        return solution, np.einsum("ij,ij->j", sums, solution)

    def leverages(self, rows: SpanRows) -> Array:
        """The diagonal of the projection on S, for these rows."""
        return scale_rows(self.cholesky.row_forms(rows.columns), rows.weights)

    def traces(self, grams: Sequence[Sparse], inner: NormalEquations) -> Array:
        """The sum over all i, j of P_ij R_ij a_i a_j', from S' D(weights a) S for each a.

        P projects on S, and R on the columns of ``inner``, which are all or the leading ones of S.
        """
        count = inner.width
        if inner is self:
            return self.cholesky.traces(grams)
        both = self.shared(("beside", count), lambda: self._beside(inner))
        return both.traces([_linking(each, count) for each in grams]) / 2

    def _beside(self, inner: NormalEquations) -> SparseCholesky:
        """The factor of both cross-products as one block diagonal, with room to link them."""
        pair: Sequence[NormalEquations] = self, inner
        both = sparse.block_diag([each.gram for each in pair], format="csr")
        # Columns that either factor has skipped are skipped here too.
        is_kept = np.concatenate([each.cholesky.independent for each in pair])
        twice = np.append(np.arange(self.width), np.arange(inner.width))
        order = EliminationOrder.of(self.pattern[twice][:, twice])
        return SparseCholesky(both, order, np.where(is_kept, both.diagonal(), np.inf))


def _linking(matrix: Sparse, count: int) -> Sparse:
    """The matrix [[0, B], [B', 0]], where B is the first ``count`` columns of a symmetric one."""
    return sparse.block_array([[None, matrix[:, :count]], [matrix[:count], None]], format="csr")


def summed_gram(columns: Sparse, weights: Array | None) -> Later[Sparse]:
    """A block's part of a sparse cross-product."""
    half, diagonal = half_gram(columns, weights)
    return Later((SparseTotals(half.shape, half), diagonal), _whole_gram)


def _whole_gram(sums: tuple[SparseTotals, Array]) -> Sparse:
    return from_half(sums[0].array(), sums[1])


class SparseEquations(NormalEquations):
    """The normal equations of any sparse columns, beside any dummies."""

    def __init__(self, passing: SpanPass) -> None:
        super().__init__()

        def tables(rows: SpanRows) -> tuple[Later[Sparse], int, int]:
            entries = np.ones(0) if rows.others is None else rows.others.data
            counts = np.count_nonzero(entries != 1), np.count_nonzero(entries <= 0)
            return summed_gram(rows.columns, rows.weights), int(counts[0]), int(counts[1])

        total, unlike_one, unsure = passing(tables)
        self._gram = self._pattern = total.value()
        self.width, self.are_dummies = self._gram.shape[0], not unlike_one
        if unsure:  # entries of G can cancel, but leverages and pair sums still need them
            self._pattern = passing(lambda rows: summed_gram(abs(rows.columns), None)).value()

    @property
    def gram(self) -> Sparse:
        return self._gram

    @property
    def pattern(self) -> Sparse:
        return self._pattern
