"""The normal equations of fixed effects.

The factor with the most levels goes first, by demeaning, since its cross-product is diagonal. That
leaves equations for the levels of the other factors. Where few rows link those levels, the factor
of the equations stays sparse; where many do, it fills in but iteration is quick.
"""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from fastiv._algebra.solvers.conjugate_gradients import (
    ConjugateGradients,
    IterativeCore,
    NotConverged,
)
from fastiv._algebra.solvers.level_tables import LevelTables
from fastiv._algebra.solvers.links import Links, has_stayers_for_all
from fastiv._algebra.solvers.normal_equations import NormalEquations
from fastiv._algebra.solvers.span_rows import SpanPass, SpanRows
from fastiv._algebra.solvers.sparse_cholesky import EliminationOrder, SparseCholesky
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._algebra.storage.sparse_products import Operator, gram, repeated_times, row_pairs
from fastiv._errors import InputError, SolverError, TooLargeError
from fastiv._types import Array, Mask, Sparse
from fastiv.kernels.standard_form import SUSPECT

FIRST_STEPS = 100  # of the first attempt to iterate; well-connected panels need about 40
MOST_STEPS = 60_000
ALWAYS_AFFORDABLE = 2e7  # sparse operations
MANY_LINKED = 4000  # levels; from here, iterating on the links may take less than choosing a solver


class Solver(Protocol):
    """A solver of the normal equations G x = v, for each row v of ``vectors``."""

    independent: Mask  # the columns that it does not skip

    def solve(self, vectors: Array, tolerances: Array) -> Array: ...


class EffectEquations(NormalEquations):
    """The normal equations of the dummies of one or several factors, on ``size`` rows."""

    def __init__(self, passing: SpanPass, size: int) -> None:
        super().__init__()
        self.tables = tables = LevelTables(passing, size)
        self.mass, self.width = tables.mass, sum(tables.counts)
        self._others = _OtherFactors(tables) if tables.pairs else None
        lightest, heaviest = tables.weight_range
        # A row may be so light that its link could pass for rounding.
        may_be_light = len(tables.counts) > 2 and lightest < heaviest / 10
        if self._others and may_be_light and lightest < 100 * SUSPECT * tables.diagonal.max():
            self._others.skip_as(_OtherFactors(LevelTables(passing, size, is_weighted=False)))

    @cached_property
    def gram(self) -> Sparse:
        return self.tables.gram(0)

    @property
    def is_iterative(self) -> bool:
        return self._others is not None and self._others.is_iterative

    @property
    def is_costly(self) -> bool:
        return self.tables.wide_factors > 0 and self.tables.counts[1] >= MANY_LINKED

    def spread(self, sums: Array, squares: Array) -> Array:
        own = sums[: len(self.mass)]
        between = np.einsum("ij,ij,i->j", own, own, 1 / self.mass)
        return np.sqrt(np.maximum(squares - between, 0.0))

    @property
    def rank(self) -> int:
        return len(self.mass) + (int(self._others.independent.sum()) if self._others else 0)

    def solve(self, vectors: Array, tolerances: Array) -> Array:
        return self.fit(np.array(vectors.T, order="C"), tolerances)[0].T

    def fit(self, sums: Array, tolerances: Array) -> tuple[Array, Array]:
        means, rest = sums[: len(self.mass)], sums[len(self.mass) :]
        means /= self.mass[:, None]
        squares = np.einsum("ij,ij,i->j", means, means, self.mass)
        if self._others:
            reduced = rest - self.tables.totals_of(means)
            rest[:] = self._others.using(lambda solver: solver.solve(reduced.T, tolerances)).T
            squares += np.einsum("ij,ij->j", reduced, rest)
            if rest.any():
                self.tables.subtract_means(rest, means)
        return sums, squares

    @cached_property
    def cholesky(self) -> SparseCholesky:
        squares = np.append(self.mass, self._others.squares if self._others else [])
        try:
            return SparseCholesky(self.gram, EliminationOrder.of(self.gram), squares)
        except TooLargeError as error:
            raise TooLargeError(
                f"This needs the exact leverages of the absorbed effects. {error} HFUL and HLIM "
                "partial the effects out and do not need them; nor do 2SLS and LIML by default."
            ) from None

    def leverages(self, rows: SpanRows) -> Array:
        if self._others:
            return super().leverages(rows)
        return scale_rows(1 / self.mass[rows.factors[0].codes], rows.weights)


class _OtherFactors:
    """The normal equations of the other factors' dummies R, once they are demeaned by the largest.

    Their matrix is R'R - B' inv(D(mass)) B, with the B of the `LevelTables`.
    """

    def __init__(self, tables: LevelTables) -> None:
        self.tables, self.wide, self.mass = tables, tables.wide, tables.mass
        self.steps, self.is_rank_known = FIRST_STEPS, len(tables.counts) == 2
        self.solver: Solver | None = None
        self._may_hurry = tables.wide_factors == 1 and self.wide.shape[1] >= MANY_LINKED
        self._is_hurried = False

    def __getstate__(self) -> dict[str, object]:
        """Every task of a pass carries this, and none solves, so the links are left behind."""
        anew = {"solver": None, "_may_hurry": True, "_is_hurried": False}
        return vars(self) | anew if self._is_hurried else vars(self)

    @cached_property
    def squares(self) -> Array:
        """The diagonal of R'R, with infinity for levels that are plainly redundant.

        Those are one level of a factor in each set that is connected through a larger factor. For
        two factors there are no others. Skipping the heaviest leaves the best condition.
        """
        out, first = self.tables.diagonal.copy(), 0
        for j, count in enumerate(self.tables.counts[1:], 1):
            own = out[first : (first := first + count)]
            partitions = [self.tables.connected(j, larger) for larger in range(j)]
            own[max(partitions, key=lambda each: each.count).examples(own.argsort())] = np.inf
        return out

    def skip_as(self, unweighted: _OtherFactors) -> None:
        """Skip the levels that are redundant without weights, where that is easier to tell."""
        self.squares = np.where(unweighted.independent, self.tables.diagonal, np.inf)
        self.is_rank_known = True

    @property
    def independent(self) -> Mask:
        """The levels that are left when the redundant ones are skipped."""
        if self.is_rank_known:
            return np.isfinite(self.squares)
        return self.using(lambda solver: solver.independent)

    @property
    def is_iterative(self) -> bool:
        """Whether a factor would cost too much. That is only known once a solver is chosen."""
        if self._is_hurried:
            self.solver = None
        self._may_hurry = self._is_hurried = False
        return not self.using(lambda solver: isinstance(solver, SparseCholesky))

    def reduced(self) -> Sparse:
        """The matrix of the equations."""
        split = self.wide.shape[1]
        side, corner = map(sparse.csr_array, np.split(self.tables.with_narrow(), [split]))
        blocks = [[gram(self.wide, 1 / self.mass), side], [side.T.tocsr(), corner]]
        return self.tables.gram(1) - sparse.block_array(blocks, format="csr")

    def _choose_solver(self) -> Solver:
        """A sparse factor if it should cost less than iterating, or else iteration."""
        is_full_rank, tables = self.is_rank_known, self.tables
        squares = self.squares * (1e-4 if is_full_rank else 1)  # a small pivot is then real
        is_costly = row_pairs(self.wide) > ALWAYS_AFFORDABLE + self.steps * self.wide.nnz / 3
        if (is_costly or self.wide.nnz) and self.mass.min() < 1 / np.finfo(float).max:
            raise InputError(
                "The weights are so small in a level of the absorbed effects that dividing by "
                "their sum overflows. Rescale them, or drop those rows."
            )
        self._is_hurried, self._may_hurry = self._may_hurry and not is_costly, False
        if self._is_hurried:  # a well-connected panel is solved sooner than a factor is predicted
            return self._on_links(squares)
        if is_costly:  # even to form the equations
            on_narrow = sum(1 / self.mass[rows] @ part**2 for rows, part in tables.narrow_parts())
            lost = [
                self.wide.power(2).T @ (1 / self.mass),
                on_narrow * np.ones(tables.narrow.shape[1]),
            ]
            return ConjugateGradients(
                functools.partial(_reduced_times, tables, repeated_times(tables.gram(1))),
                tables.diagonal - np.concatenate(lost),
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

    def _on_links(self, squares: Array) -> Solver:
        """Conjugate gradients on the list of links, which give up early if they are slow."""
        links, is_kept = Links(self.tables), np.isfinite(squares)
        if not (self.is_rank_known or has_stayers_for_all(self.tables, is_kept)):
            return ConjugateGradients(links.times, links.diagonal, squares, self.steps, False, True)
        # Skipping a firm would leave a direction that is nearly free, which slows the iteration.
        firms = self.wide.shape[1]
        squares = np.append(1e-4 * self.tables.diagonal[:firms], 1e-4 * self.squares[firms:])
        solver = ConjugateGradients(links.times, links.diagonal, squares, self.steps, True, True)
        solver.independent = is_kept
        return solver

    def using[T](self, work: Callable[[Solver], T]) -> T:
        """Run ``work`` with a solver. If iteration is slow, choose again with more budget."""
        while self.steps <= MOST_STEPS:
            try:
                self.solver = self.solver or self._choose_solver()
                return work(self.solver)
            except NotConverged:
                self.steps *= 1 if self._is_hurried else 8
                self.solver, self._is_hurried = None, False
        raise SolverError(
            f"Absorbing the effects did not converge in {self.steps // 8:,} steps, and they are "
            "too many to factorise. Coarsen a factor, or check for rows with tiny weights."
        )


def _reduced_times(tables: LevelTables, gram_times: Operator, columns: Array) -> Array:
    """The product of the other factors' reduced matrix with columns, without forming it."""
    means = tables.subtract_means(
        columns, np.zeros((len(tables.mass), columns.shape[1]), order="F")
    )
    return gram_times(columns) + tables.totals_of(means)
