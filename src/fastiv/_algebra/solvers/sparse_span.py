"""The projection on the span of sparse columns, without a basis for it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fastiv import _machine
from fastiv._algebra.solvers.effects import EffectEquations
from fastiv._algebra.solvers.normal_equations import NormalEquations, SparseEquations, summed_gram
from fastiv._algebra.solvers.span_rows import SpanRows
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import product, scale_rows
from fastiv._algebra.storage.totals import Later, Totals
from fastiv._errors import SolverError
from fastiv._types import Array, Sparse

_GROUP = 16  # columns that one thread takes at a time


class SparseSpan(SpanRows):
    """A block's rows of S, with the normal equations of all the rows.

    Without ``equations``, these are all the rows.
    """

    def __init__(
        self,
        factors: Sequence[Groups],
        others: Sparse | None,
        weights: Array | None,
        equations: NormalEquations | None = None,
    ) -> None:
        super().__init__(factors, others, weights)
        if equations is None:
            equations = (
                EffectEquations(lambda work: work(self), len(self.factors[0].codes))
                if others is None
                else SparseEquations(lambda work: work(self))
            )
        self.equations: NormalEquations = equations

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of the projection on this span."""
        return self.equations.leverages(self)

    def block_sum(self, values: Array, groups: Groups) -> Later[float]:
        """The sum over the groups c of v_c' P_cc v_c, for the projection P on this span."""
        scale = values if self.weights is None else values * np.sqrt(self.weights)
        sums, equations = groups.summing(scale).tocsr() @ self.columns, self.equations
        return Later(sums, lambda total: equations.cholesky.sum_of_forms(total))

    def pair_sums(self, a: Array, inner: SparseSpan) -> Later[Array]:
        """The sum over all i, j of P_ij R_ij a_i a_j', for this span's P and the inner's R."""
        grams = tuple(summed_gram(self.columns, product(self.weights, each)) for each in a.T)
        own, other = self.equations, inner.equations
        return Later(grams, lambda totals: own.traces([each.array() for each in totals], other))

    # The rest needs all the rows.

    def partial_out(self, values: Array) -> SpanFit:
        """Replace each column by its weighted least-squares residual, in an array by columns."""

        def sweep(steps: Sequence[Array]) -> tuple[Array, Array]:
            def work(j: int) -> tuple[Array, Array]:
                own = slice(j * _GROUP, (j + 1) * _GROUP)
                latest = [np.ascontiguousarray(step[:, own]) for step in steps[-1:]]
                sums, squares = _swept(self, latest, values[:, own])
                return sums.array(), squares

            groups = max(-(-values.shape[1] // _GROUP), 1)
            sums, squares = zip(*_machine.map_range(work, groups, 20.0 * values.size), strict=True)
            return np.hstack(sums) if groups > 1 else sums[0], np.concatenate(squares)

        return _refined(self.equations, sweep)

    def residuals(self, values: Array) -> Array:
        """The residuals as a new array, for rows already multiplied by the weights' roots."""
        out = unweighted(values, self.weights)
        self.partial_out(out)
        return reweighted(out, self.weights).reshape(values.shape, order="F")

    def coefficients(self, values: Array) -> Array:
        """The coefficients of the least-squares fit of each column, as rows."""
        return self.partial_out(np.array(values, order="F")).coefficients(self.width).T


def unweighted(values: Array, weights: Array | None) -> Array:
    """A new matrix, stored by columns, of values that were multiplied by the weights' roots."""
    out = np.array(values.reshape(len(values), -1), order="F")
    return out if weights is None else np.divide(out, np.sqrt(weights)[:, None], out=out)


def reweighted(values: Array, weights: Array | None) -> Array:
    """The inverse of `unweighted`."""
    return scale_rows(values, None if weights is None else np.sqrt(weights))


class SpanFit(NamedTuple):
    """The least-squares fit of some columns on a span, which serves any block of their rows."""

    steps: list[Array]  # coefficients; each fits what rounding left of those before
    lost: Array  # the sum of squares that it takes from each column

    def subtract(self, rows: SpanRows, values: Array) -> Array:
        """Overwrite a block of the columns with its residuals, and return it."""
        for step in self.steps:
            rows.subtract(step, values)
        return values

    def coefficients(self, width: int) -> Array:
        return sum(self.steps, np.zeros((width, len(self.lost))))


class ValuesPass(Protocol):
    """A pass that adds up ``work`` on each block's rows of S and a new copy of some columns."""

    def __call__[T](self, work: Callable[[SpanRows, Array], T], /) -> T: ...


def fit_on_span(equations: NormalEquations, passing: ValuesPass) -> SpanFit:
    """Fit columns that are read a block at a time. It takes two passes, or rarely a few more."""

    def sweep(steps: Sequence[Array]) -> tuple[Array, Array]:
        sums, squares = passing(lambda rows, values: _swept(rows, steps, values))
        return sums.array(), squares

    return _refined(equations, sweep)


def _swept(rows: SpanRows, steps: Sequence[Array], values: Array) -> tuple[Totals, Array]:
    """Subtract some fits from the values. Returns the sums S'D v and v'D v of what is left."""
    for step in steps:
        rows.subtract(step, values)
    with np.errstate(over="ignore", invalid="ignore"):  # which is refused later, by name
        return rows.totals(values), np.vecdot(values.T, scale_rows(values, rows.weights).T)


def _refined(
    equations: NormalEquations, sweep: Callable[[Sequence[Array]], tuple[Array, Array]]
) -> SpanFit:
    """Fit the residuals again until nothing is left to fit.

    So the answer is checked on the rows, however the normal equations were solved. ``sweep`` gives
    the sums of `_swept` after the steps so far.
    """
    steps: list[Array] = []
    sums, given = sweep(steps)
    left, before, is_off = given, np.full(len(given), np.inf), np.ones(len(given), dtype=bool)
    for _ in range(8):
        allowed = np.minimum(3e-14 * np.sqrt(given), 1e-11 * np.sqrt(left))
        sums[:, ~is_off] = 0.0
        step = equations.solve(sums.T, allowed / 3).T
        errors = np.sqrt(np.abs(np.einsum("ij,ij->j", sums, step)))
        is_off &= (errors > allowed) & (left > 1e-30 * given)
        # Where rounding stops all progress, a small error is accepted.
        is_off &= (errors < before / 10) | (errors > 1e-9 * np.sqrt(left))
        if not is_off.any():
            with np.errstate(invalid="ignore"):  # squares that overflow are refused by name
                return SpanFit(steps, np.maximum(given - left, 0.0))
        step[:, ~is_off], before = 0.0, errors
        steps.append(np.ascontiguousarray(step))
        sums = step = np.empty((0, 0))  # which frees what may be most of the memory
        sums, left = sweep(steps)
    raise SolverError(
        "Partialling out the effects and dummies did not converge. They may be linked by too "
        "few rows, or by rows with tiny weights."
    )
