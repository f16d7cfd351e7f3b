"""Sparse elimination of a cross-product G = S'S, whose columns need not be independent.

The columns that cause little fill, the head, are eliminated one by one. What they leave, the core,
is factorised densely here, or solved by iteration in `conjugate_gradients`. A column that those
before it span is skipped, so inv(G) means the inverse for the other columns, padded with zeros.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from fastiv import _machine
from fastiv._algebra import linalg
from fastiv._algebra.solvers.rank import ordered_cholesky
from fastiv._algebra.storage.sparse import SparseMatrix
from fastiv._algebra.storage.sparse_products import csr_parts, from_parts
from fastiv._errors import TooLargeError
from fastiv._types import Array, Indices, Mask, Sparse
from fastiv.kernels import cholesky as kernels
from fastiv.kernels.ordering import minimum_degree
from fastiv.kernels.standard_form import SUSPECT

_DENSE_SPEED = 40  # LAPACK does about so many operations in the time of one sparse operation
_MOST_OPERATIONS = 2e10  # sparse ones, before the rest is taken to be dense
_SPARSE_CORE = 24  # entries for each column of its inverse factor
_NONE = np.empty(0)


@dataclass
class EliminationOrder:
    """An order of elimination, and where the head's columns of L will have entries."""

    position: Indices  # of each column in the head, or -1
    starts: Indices  # head column j of L has entries for members[starts[j]:starts[j + 1]]
    members: Indices  # columns of G, in its own order

    @classmethod
    def of(cls, pattern: Sparse, budget: float = _MOST_OPERATIONS) -> EliminationOrder:
        """A minimum-degree order for a symmetric matrix with this pattern.

        The head ends where the rest is nearly dense, or would cost more than the budget.
        """
        return cls(
            *minimum_degree(
                pattern.indptr.astype(np.intp), pattern.indices.astype(np.int32), float(budget)
            )
        )

    @property
    def head(self) -> int:
        """The number of columns that are eliminated one by one."""
        return len(self.starts) - 1

    @property
    def core(self) -> int:
        """The number of columns that are left."""
        return len(self.position) - self.head

    @property
    def operations(self) -> float:
        """The cost of the whole factorisation, in sparse operations."""
        return float(np.sum(np.diff(self.starts) ** 2.0)) + self.core**3 / (3 * _DENSE_SPEED)

    def within(self, operations: float) -> EliminationOrder:
        """This order with its head cut short, to cost no more than so many operations."""
        head = int(np.cumsum(np.diff(self.starts) ** 2.0).searchsorted(operations))
        position = np.where(self.position < head, self.position, -1)
        return EliminationOrder(
            position, self.starts[: head + 1], self.members[: self.starts[head]]
        )


class Elimination:
    """The sparse head of the factors G = L D L'. Vectors are rows, in G's own order.

    ``squares`` are the columns' sums of squares before anything was partialled out of them, which
    set the rounding error of G. Infinity makes a column be skipped.
    """

    def __init__(self, gram: Sparse, order: EliminationOrder, squares: Array) -> None:
        self.head, self.size = order.head, gram.shape[0]
        # The largest columns go last, where the rounding that piles up is least for their size.
        core = np.flatnonzero(order.position < 0)
        self.position = order.position.copy()
        self.position[core[squares[core].argsort(kind="stable")]] = np.arange(self.head, self.size)
        self.order = np.empty_like(self.position)
        self.order[self.position] = np.arange(self.size)
        self.squares = squares[self.order]

        self.lower, self.pivots = np.zeros(len(order.members)), np.zeros(self.head)
        self._shape = from_parts(order.starts, self.position[order.members], self.lower, self.size)
        self._shape.sort_indices()
        self.pattern = csr_parts(self._shape)[:2]
        self._by_rows = csr_parts(self._on_pattern(np.arange(len(self.lower))).T.tocsr())
        _, right = self._eliminate(gram, SUSPECT * self.squares)
        self.reciprocals = linalg.reciprocals(self.pivots)
        self.core_gram = self._core_of(gram, 2 * right)

    def _on_pattern(self, values: np.ndarray) -> Sparse:
        """The head's columns of a lower triangle, as the rows of a sparse matrix."""
        return sparse.csr_array(
            (values, self._shape.indices, self._shape.indptr), self._shape.shape
        )

    def _eliminate(self, gram: Sparse, floors: Array) -> tuple[Array, Array]:
        """Run `kernels.eliminate` on this pattern. Empty floors ask for derivatives."""
        arranged = self.order, self.position, self.pattern, self._by_rows
        return kernels.eliminate(csr_parts(gram), *arranged, floors, self.lower, self.pivots)

    def _core_of(self, gram: Sparse, right: Array) -> Sparse:
        """The core's block of ``gram`` less L right', for values ``right`` on the pattern."""
        core = self.order[self.head :]
        left, other = (self._on_pattern(each)[:, self.head :] for each in (self.lower, right))
        return gram[core][:, core] - left.T.tocsr() @ other

    def forward(self, vectors: Array) -> Array:
        """The forward substitution inv(L) v, in the order of elimination."""
        out = np.take(vectors, self.order, axis=1)
        kernels.substitute(self.pattern, self.lower, out, False)
        return out

    def backward(self, forward: Array, core_solution: Array) -> Array:
        """Finish inv(G) v from `forward`, which is overwritten, and the core's solution."""
        forward[:, : self.head] *= self.reciprocals
        forward[:, self.head :] = core_solution
        kernels.substitute(self.pattern, self.lower, forward, True)
        return np.take(forward, self.position, axis=1)


class SparseCholesky(Elimination):
    """The whole factorisation of G: the sparse head, and a dense factor of the core."""

    def __init__(self, gram: Sparse, order: EliminationOrder, squares: Array) -> None:
        if not self.fits(order):
            raise TooLargeError(
                f"The factor of {gram.shape[0]:,} sparse columns fills in, and would need about "
                f"{32 * order.core**2 / 2**30:,.1f} GiB of memory."
            )
        super().__init__(gram, order, squares)
        core = self.core_gram.toarray()
        del self.core_gram
        self.core_factor, kept = ordered_cholesky(core, SUSPECT * self.squares[self.head :])
        self.core_kept = np.arange(len(core)) if kept is None else kept
        self.is_kept: Mask = np.append(self.pivots > 0, np.zeros(len(core), dtype=bool))
        self.is_kept[self.head + self.core_kept] = True  # in the order of elimination
        self._core_skipped = core[~self.is_kept[self.head :]]
        self.independent: Mask = self.is_kept[self.position]
        self.rank = int(self.is_kept.sum())

    @staticmethod
    def fits(order: EliminationOrder) -> bool:
        """Whether the dense core would fit in memory."""
        return _machine.fits_in_memory(4.0 * order.core**2)

    def _solve_core(self, vectors: Array) -> Array:
        out, kept = np.zeros(vectors.shape), self.core_kept
        if len(kept):
            factor = self.core_factor.T, True
            out[:, kept] = cho_solve(factor, vectors[:, kept].T, check_finite=False).T
        return out

    def solve(self, vectors: Array, tolerances: Array | None = None) -> Array:
        """The solution inv(G) v for each row v. It is exact, so it needs no tolerances."""
        forward = self.forward(vectors)
        return self.backward(forward, self._solve_core(forward[:, self.head :]))

    def condition(self) -> float:
        """About the sum of the variance inflation factors, from a few random directions."""
        sizes = np.sqrt(self.squares)[self.position]
        directions = np.random.default_rng(0).normal(size=(4, self.size)) * sizes
        return float(np.vdot(directions, self.solve(directions))) / len(directions)

    @cached_property
    def _inverse(self) -> kernels.Inverse:
        """The entries of inv(G) on the pattern of the factor."""
        core = np.zeros((self.size - self.head,) * 2)
        if len(self.core_kept):
            upper = linalg.upper_outer(linalg.triangular_inverse(self.core_factor))
            core[np.ix_(self.core_kept, self.core_kept)] = upper + np.triu(upper, 1).T
        inverse = self.reciprocals.copy(), np.empty(len(self.lower)), core
        columns = *self.pattern, self.lower
        kernels.times_inverse(self.pattern, inverse, columns, inverse[1], inverse[0], True)
        return inverse

    def row_forms(self, matrix: Sparse) -> Array:
        """The number s_i' inv(G) s_i for each row of the matrix whose cross-product is G."""
        starts, places, entries = csr_parts(matrix)
        out, known = np.zeros(matrix.shape[0]), (self.pattern, self._inverse, self.position)
        _machine.split(
            lambda start, stop: kernels.inverse_forms(
                *known, (starts[start:], places, entries), out[start:stop]
            ),
            len(out),
            50.0 * len(entries),
        )
        return out

    def traces(self, directions: Sequence[Sparse]) -> Array:
        """The trace of inv(G) A inv(G) B for each pair of symmetric matrices on G's pattern.

        This is minus the second derivative of log det G. It is an inner product of the first
        derivatives of L and D (Andersen, Dahl and Vandenberghe 2013).
        """
        lengths, left, right = np.diff(self.pattern[0]), [], []
        for direction in directions:
            diagonal, half = self._eliminate(direction, _NONE)
            change = half - self.lower * np.repeat(diagonal / 2, lengths)  # of L, times D
            weighted, unused = np.empty(len(change)), np.zeros(self.head)
            columns = *self.pattern, change
            kernels.times_inverse(self.pattern, self._inverse, columns, weighted, unused, False)
            weighted *= np.repeat(2 * self.reciprocals, lengths)
            core = self._core_of(direction, 2 * half).toarray()
            with _machine.one_blas_thread.lifted(2.0 * len(core) ** 3):
                core = (core + core.T) @ self._inverse[2] / 2
            left.append(np.concatenate([diagonal * self.reciprocals, change, core.ravel()]))
            right.append(np.concatenate([diagonal * self.reciprocals, weighted, core.T.ravel()]))
        return np.array(left) @ np.array(right).T

    def _forward_sparse(self, vectors: Sparse) -> Sparse:
        """The `forward` substitution for sparse rows."""
        lower = self._on_pattern(self.lower)
        lower.resize((self.size, self.size))
        return _substitute(lower, vectors[:, self.order], np.zeros(self.size))

    def inverse_root(self) -> tuple[Sparse, Sparse, Array]:
        """Sparse T and U, and a dense H, with inv(G) = T T' + U H U'.

        H is for the core. It is empty if T can take that too and stay sparse.
        """
        forward = self._forward_sparse(sparse.eye_array(self.size, format="csr"))
        head = forward[:, : self.head] @ sparse.diags_array(np.sqrt(self.reciprocals))
        head, core = head[:, self.pivots > 0], forward[:, self.head + self.core_kept]
        root = linalg.triangular_inverse(self.core_factor) if len(self.core_kept) else np.eye(0)
        if np.count_nonzero(root) > _SPARSE_CORE * len(root):
            return head, core, root @ root.T
        return sparse.hstack([head, core @ sparse.csr_array(root)], "csr"), core[:, :0], np.eye(0)

    def sum_of_forms(self, vectors: Sparse) -> float:
        """The sum of v' inv(G) v over the rows of any sparse matrix."""
        forward = self._forward_sparse(vectors)
        head, core = forward[:, : self.head], SparseMatrix(forward[:, self.head :])
        total = np.square(head.data) @ self.reciprocals[head.indices]
        return float(total + np.vdot(core.gram(None), self._inverse[2]))

    def null_vectors(self) -> Sparse:
        """For each skipped column, a row v with S v = 0: that column less its fit on the others."""
        skipped, backwards = np.flatnonzero(~self.is_kept), np.arange(self.size)[::-1]
        ends = sparse.eye_array(self.size, format="csr")[skipped]
        fits = sparse.coo_array(self._solve_core(self._core_skipped))
        where = fits.row + len(skipped) - fits.shape[0], fits.col + self.head
        ends = ends - sparse.csr_array((fits.data, where), ends.shape)
        # L' is lower triangular when read backwards.
        upper = self._on_pattern(self.lower)
        upper.resize((self.size, self.size))
        floors = 1e-13 * np.sqrt(
            self.squares[self.squares > 0].min() * linalg.reciprocals(self.squares)
        )
        flipped = upper.T.tocsr()[backwards][:, backwards]
        return _substitute(flipped, ends[:, backwards], floors[backwards])[
            :, backwards[self.position]
        ]


def _substitute(columns: Sparse, vectors: Sparse, floors: Array) -> Sparse:
    """The result of `kernels.substitute_sparse`, for SciPy's arrays."""
    alike = [
        (m.indptr.astype(np.intp), m.indices.astype(np.intp), m.data) for m in (columns, vectors)
    ]
    starts, places, values = kernels.substitute_sparse(alike[0], alike[1], floors)
    return sparse.csr_array((values, places, starts), vectors.shape)
