"""The span of fixed effects.

The factor with the most levels goes first, by demeaning, since its cross-product is diagonal. That
leaves equations for the levels of the other factors. Where few rows link those levels, the factor
of the equations stays sparse; where many do, it fills in but iteration is quick.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fastiv._algebra.solvers.conjugate_gradients import (
    ConjugateGradients,
    IterativeCore,
    NotConverged,
)
from fastiv._algebra.solvers.sparse_cholesky import EliminationOrder, SparseCholesky
from fastiv._algebra.solvers.sparse_span import Solver, SparseSpan
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._algebra.storage.sparse_products import Operator, gram, repeated_times, row_pairs, times
from fastiv._errors import InputError, SolverError, TooLargeError
from fastiv._types import Array, Mask, Sparse
from fastiv.kernels.standard_form import SUSPECT

FIRST_STEPS = 100  # of the first attempt to iterate; well-connected panels need about 40
MOST_STEPS = 60_000
ALWAYS_AFFORDABLE = 2e7  # sparse operations


class Effects(SparseSpan):
    """The span of the dummies of one or several factors, which are to be absorbed."""

    def __init__(self, factors: Sequence[Groups], weights: Array | None) -> None:
        super().__init__(factors, None, weights)
        self.largest = self.factors[0]
        self.mass = self.largest.sums(weights)  # the weight of each of its levels

    @cached_property
    def _others(self) -> _OtherFactors:
        return _OtherFactors(self.factors, self.weights, self.mass)

    @property
    def is_iterative(self) -> bool:
        return len(self.factors) > 1 and not self._others.using(
            lambda solver: isinstance(solver, SparseCholesky)
        )

    @property
    def rank(self) -> int:
        others = self._others.independent.sum() if len(self.factors) > 1 else 0
        return self.largest.count + int(others)

    def solve(self, vectors: Array, tolerances: Array) -> Array:
        count, out = self.largest.count, np.empty(vectors.shape)
        means = np.divide(vectors[:, :count], self.mass, out=out[:, :count])
        if len(self.factors) > 1:
            reduced = vectors[:, count:] - self._others.totals_of(means.T).T
            out[:, count:] = self._others.using(lambda solver: solver.solve(reduced, tolerances))
            if out[:, count:].any():
                means -= self._others.means_of(out[:, count:].T).T
        return out

    @cached_property
    def cholesky(self) -> SparseCholesky:
        squares = np.append(self.mass, self._others.squares if len(self.factors) > 1 else [])
        try:
            return SparseCholesky(self.gram, EliminationOrder.of(self.gram), squares)
        except TooLargeError as error:
            raise TooLargeError(
                f"This needs the exact leverages of the absorbed effects. {error} HFUL and HLIM "
                "partial the effects out and do not need them; nor do 2SLS and LIML by default."
            ) from None

    @cached_property
    def leverages(self) -> Array:
        if len(self.factors) > 1:
            return super().leverages
        return scale_rows((1 / self.mass)[self.largest.codes], self.weights)


class _OtherFactors:
    """The normal equations of the other factors' dummies R, once they are demeaned by the largest.

    With B the weight that each level of the largest shares with each other level, their matrix is
    R'R - B' inv(D(mass)) B. B is [wide, narrow]: sparse, and dense for factors such as the year.
    """

    def __init__(self, factors: Sequence[Groups], weights: Array | None, mass: Array) -> None:
        self.factors, self.weights, self.mass = factors, weights, mass
        tables = [factors[0].table(groups, weights) for groups in factors[1:]]
        wide = [each for each in tables if not isinstance(each, np.ndarray)]
        narrow = tables[len(wide) :] or [np.empty((len(mass), 0))]
        self.wide = sparse.hstack(wide, format="csr") if wide else sparse.csr_array((len(mass), 0))
        self.narrow = narrow[0] if len(narrow) == 1 else np.hstack(narrow)
        self.diagonal = np.append(self.wide.sum(axis=0), np.ones(len(mass)) @ self.narrow)
        self.steps = FIRST_STEPS
        self.solver: Solver | None = None

    def totals_of(self, means: Array) -> Array:
        """The product B' means, for values on the levels of the largest factor."""
        return np.vstack([times(self.wide.T, means), self.narrow.T @ means])

    def means_of(self, coefficients: Array) -> Array:
        """The means of R coefficients within the levels of the largest factor."""
        split = self.wide.shape[1]
        totals = (coefficients[split:].T @ self.narrow.T).T
        if split:
            totals += times(self.wide, coefficients[:split])
        totals /= self.mass[:, None]
        return totals

    @cached_property
    def squares(self) -> Array:
        """The diagonal of R'R, with infinity for levels that are plainly redundant.

        Those are one level of a factor in each set that is connected through a larger factor. For
        two factors there are no others. Skipping the heaviest leaves the best condition. If a row
        is so light that its link could pass for rounding, the others are found without weights.
        """
        out, first = self.diagonal.copy(), 0
        for j, groups in enumerate(self.factors[1:], 1):
            own = out[first : (first := first + groups.count)]
            partitions = [groups.connected_through(larger) for larger in self.factors[:j]]
            own[max(partitions, key=lambda each: each.count).examples(own.argsort())] = np.inf
        if len(self.factors) > 2 and self._has_light_rows:
            out[:] = self.diagonal
            out[~_OtherFactors(self.factors, None, self.factors[0].sums(None)).independent] = np.inf
        return out

    @cached_property
    def _has_light_rows(self) -> bool:
        least = 100 * SUSPECT * self.diagonal.max()
        weights = self.weights
        return weights is not None and bool(weights.min() < min(least, weights.max() / 10))

    @property
    def _is_rank_known(self) -> bool:
        return len(self.factors) == 2 or self._has_light_rows

    @property
    def independent(self) -> Mask:
        """The levels that are left when the redundant ones are skipped."""
        if self._is_rank_known:
            return np.isfinite(self.squares)
        return self.using(lambda solver: solver.independent)

    def gram(self) -> Sparse:
        """The cross-product R'R of the dummies."""
        others = self.factors[1:]
        blocks = [[sparse.csr_array((a.count, b.count)) for b in others] for a in others]
        for i, j in itertools.combinations(range(len(others)), 2):
            blocks[i][j] = sparse.csr_array(others[i].table(others[j], self.weights))
            blocks[j][i] = blocks[i][j].T.tocsr()
        return sparse.block_array(blocks, format="csr") + sparse.diags_array(self.diagonal)

    def reduced(self) -> Sparse:
        """The matrix of the equations, R'R - B' inv(D(mass)) B."""
        means = self.narrow / self.mass[:, None]
        side, corner = sparse.csr_array(self.wide.T @ means), self.narrow.T @ means
        blocks = [
            [gram(self.wide, 1 / self.mass), side],
            [side.T.tocsr(), sparse.csr_array((corner + corner.T) / 2)],
        ]
        return self.gram() - sparse.block_array(blocks, format="csr")

    def _reduced_times(self, gram_times: Operator, columns: Array) -> Array:
        """The product of `reduced` with columns, without forming it."""
        return gram_times(columns) - self.totals_of(self.means_of(columns))

    def _choose_solver(self) -> Solver:
        """A sparse factor if it should cost less than iterating, or else iteration."""
        is_full_rank = self._is_rank_known
        squares = self.squares * (1e-4 if is_full_rank else 1)  # a small pivot is then real
        is_costly = row_pairs(self.wide) > ALWAYS_AFFORDABLE + self.steps * self.wide.nnz / 3
        if (is_costly or self.wide.nnz) and self.mass.min() < 1 / np.finfo(float).max:
            raise InputError(
                "The weights are so small in a level of the absorbed effects that dividing by "
                "their sum overflows. Rescale them, or drop those rows."
            )
        if is_costly:  # even to form the equations
            lost = [self.wide.power(2).T @ (1 / self.mass), (1 / self.mass) @ self.narrow**2]
            return ConjugateGradients(
                functools.partial(self._reduced_times, repeated_times(self.gram())),
                self.diagonal - np.concatenate(lost),
                squares,
                self.steps,
                is_full_rank,
            )
        # At first a factor must be clearly cheaper, since predicting a large one takes time too.
        reduced, is_first = self.reduced(), self.steps == FIRST_STEPS
        budget = ALWAYS_AFFORDABLE + self.steps * reduced.nnz * (0.1 if is_first else 2)
        order = EliminationOrder.of(reduced, budget)
        if order.operations <= 4 * budget and SparseCholesky.fits(order):
            return SparseCholesky(reduced, order, squares)
        order = order.within(reduced.nnz * 2)
        return IterativeCore(reduced, order, squares, self.steps, is_full_rank)

    def using[T](self, work: Callable[[Solver], T]) -> T:
        """Run ``work`` with a solver. If iteration is slow, choose again with more budget."""
        while self.steps <= MOST_STEPS:
            try:
                self.solver = self.solver or self._choose_solver()
                return work(self.solver)
            except NotConverged:
                self.steps, self.solver = 8 * self.steps, None
        raise SolverError(
            f"Absorbing the effects did not converge in {self.steps // 8:,} steps, and they are "
            "too many to factorise. Coarsen a factor, or check for rows with tiny weights."
        )
