"""The projection on the span of sparse columns, without a basis for it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from fastiv import _machine, _progress
from fastiv._algebra.solvers.sparse_cholesky import EliminationOrder, SparseCholesky
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import product, scale_rows
from fastiv._algebra.storage.sparse_products import csr_parts, from_parts, gram, times
from fastiv._errors import SolverError
from fastiv._types import Array, Mask, Shared, Sparse
from fastiv.kernels.sparse import Csr
from fastiv.kernels.sparse_products import sweep

_NONE = np.empty(0)
_NO_COLUMNS: Csr = np.zeros(1, dtype=np.uint32), np.zeros(0, dtype=np.uint32), _NONE


class Solver(Protocol):
    """A solver of the normal equations G x = v, for each row v of ``vectors``."""

    independent: Mask  # the columns that it does not skip

    def solve(self, vectors: Array, tolerances: Array) -> Array: ...


class SparseSpan(Shared):
    """The span of S = [the dummies of some factors, the largest first; other sparse columns].

    It is found from the sparse factor of G = S' D(weights) S.
    """

    def __init__(
        self, factors: Sequence[Groups], others: Sparse | None, weights: Array | None
    ) -> None:
        super().__init__()
        self.factors, self.weights = sorted(factors, key=lambda groups: -groups.count), weights
        size = len(factors[0].codes) if others is None else others.shape[0]
        self.dummies, self.width = np.empty((len(factors), size), dtype=np.uint32), 0
        for places, groups in zip(self.dummies, self.factors, strict=True):
            np.add(groups.codes, self.width, out=places, casting="unsafe")
            self.width += groups.count
        self.others, self._parts = None, _NO_COLUMNS
        if others is not None:
            first, self.width = self.width, self.width + others.shape[1]
            self.others = from_parts(others.indptr, others.indices + first, others.data, self.width)
            self._parts = csr_parts(self.others)
        self.entries = self._parts[2]  # of the other columns

    @cached_property
    def columns(self) -> Sparse:
        """The matrix S."""
        count, size = self.dummies.shape
        if not count:
            return self.others
        starts, places = np.arange(size + 1) * count, self.dummies.T.ravel().view(np.int32)
        dummies = from_parts(starts, places, np.ones(count * size), self.width)
        return dummies if self.others is None else dummies + self.others

    @cached_property
    def gram(self) -> Sparse:
        """The cross-product G."""
        return gram(self.columns, self.weights)

    @cached_property
    def pattern(self) -> Sparse:
        """A matrix with an entry for each pair of columns that share a row."""
        if self.entries.min(initial=1.0) > 0:
            return self.gram
        # Entries of G can cancel, but leverages and pair sums still need them.
        return gram(abs(self.columns), None)

    @cached_property
    def cholesky(self) -> SparseCholesky:
        _progress.set_step(f"factorising {self.width:,} sparse columns")
        return SparseCholesky(self.gram, EliminationOrder.of(self.pattern), self.gram.diagonal())

    @property
    def is_iterative(self) -> bool:
        """Whether the normal equations are solved by iteration, without a factor."""
        return False

    @property
    def rank(self) -> int:
        return self.cholesky.rank

    def solve(self, vectors: Array, tolerances: Array) -> Array:
        """The solution inv(G) v for each row v. Its fit may be off by about ``tolerances``."""
        return self.cholesky.solve(vectors)

    def partial_out(self, values: Array) -> Array:
        """Replace each column by its weighted least-squares residual. Returns the squares lost.

        ``values`` is stored by columns. The residuals are fitted again until nothing is left to
        fit, so the answer is checked on the rows however the normal equations were solved.
        """
        pending, before = np.arange(values.shape[1]), np.full(values.shape[1], np.inf)
        sums, given = self._sweep(values, pending, np.empty((len(pending), 0)))
        left = given.copy()
        for _ in range(8):
            allowed = np.minimum(3e-14 * np.sqrt(given), 1e-11 * np.sqrt(left))[pending]
            step = self.solve(sums, allowed / 3)
            errors = np.sqrt(np.abs(np.einsum("ij,ij->i", sums, step)))
            is_off = (errors > allowed) & (left > 1e-30 * given)[pending]
            # Where rounding stops all progress, a small error is accepted.
            is_off &= (errors < before / 10) | (errors > 1e-9 * np.sqrt(left[pending]))
            if not is_off.any():
                with np.errstate(invalid="ignore"):  # squares that overflow are refused by name
                    return np.maximum(given - left, 0.0)
            pending, before = pending[is_off], errors[is_off]
            sums, left[pending] = self._sweep(values, pending, np.ascontiguousarray(step[is_off]))
        raise SolverError(
            "Partialling out the effects and dummies did not converge. They may be linked by too "
            "few rows, or by rows with tiny weights."
        )

    def _sweep(self, values: Array, chosen: np.ndarray, steps: Array) -> tuple[Array, Array]:
        """Subtract S steps from the chosen columns. Returns their sums S'D v and v'D v."""
        parts = (
            self.dummies,
            self._parts,
            _NONE if self.weights is None else self.weights,
        )
        sums, squares = np.zeros((len(chosen), self.width)), np.empty(len(chosen))

        def work(start: int, stop: int) -> None:
            for j in range(start, stop):
                squares[j] = sweep(*parts, steps[j], values[:, chosen[j]], sums[j])

        _machine.split(
            work, len(chosen), 20.0 * len(chosen) * (self.dummies.size + len(self.entries))
        )
        return sums, squares

    def residuals(self, values: Array) -> Array:
        """The residuals as a new array, for rows already multiplied by the weights' roots."""
        root = None if self.weights is None else np.sqrt(self.weights)
        out = np.array(scale_rows(values, None if root is None else 1 / root), order="F")
        self.partial_out(out.reshape(len(out), -1, order="F"))
        return scale_rows(out, root)

    def coefficients(self, values: Array) -> Array:
        """The coefficients of the least-squares fit of each column, as rows."""
        found = np.zeros((values.shape[1], self.width))
        allowed = 1e-13 * np.sqrt(np.einsum("ij,ij->j", values, scale_rows(values, self.weights)))
        for _ in range(2):  # the second round removes the rounding of the first
            residuals = scale_rows(values - times(self.columns, found.T), self.weights)
            found += self.solve(times(self.columns.T, residuals).T, allowed)
        return found

    def block_sum(self, values: Array, groups: Groups) -> float:
        """The sum over the groups c of v_c' P_cc v_c, for the projection P on this span."""
        scale = values if self.weights is None else values * np.sqrt(self.weights)
        return self.cholesky.sum_of_forms(groups.summing(scale).tocsr() @ self.columns)

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of the projection on this span."""
        return scale_rows(self.cholesky.row_forms(self.columns), self.weights)

    def weighted_grams(self, a: Array) -> list[Sparse]:
        """The cross-product S' D(weights a) S for each column of ``a``."""
        return [gram(self.columns, product(self.weights, column)) for column in a.T]

    def pair_sums(self, a: Array, inner: SparseSpan) -> Array:
        """The sum over all i, j of P_ij R_ij a_i a_j', for this span's P and the inner's R.

        The columns of ``inner`` are these, or the leading ones of them.
        """
        grams, count = self.weighted_grams(a), inner.width
        if inner is self:
            return self.cholesky.traces(grams)
        both = self.shared(("beside", count), lambda: self._beside(inner))
        return both.traces([_linking(each, count) for each in grams]) / 2

    def _beside(self, inner: SparseSpan) -> SparseCholesky:
        """The factor of both cross-products as one block diagonal, with room to link them."""
        spans: Sequence[SparseSpan] = self, inner
        both = sparse.block_diag([span.gram for span in spans], format="csr")
        # Columns that either factor has skipped are skipped here too.
        is_kept = np.concatenate([each.cholesky.independent for each in spans])
        twice = np.append(np.arange(self.width), np.arange(inner.width))
        order = EliminationOrder.of(self.pattern[twice][:, twice])
        return SparseCholesky(both, order, np.where(is_kept, both.diagonal(), np.inf))


def _linking(matrix: Sparse, count: int) -> Sparse:
    """The matrix [[0, B], [B', 0]], where B is the first ``count`` columns of a symmetric one."""
    return sparse.block_array([[None, matrix[:, :count]], [matrix[:count], None]], format="csr")
