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
from fastiv._algebra.storage.matrix import product, scale_rows, weighted_gram
from fastiv._algebra.storage.totals import Later, Totals
from fastiv._errors import SolverError
from fastiv._types import Array, Sparse

_FEW = 24  # columns, whose cross-product costs little beside their fit
_HARMLESS = 1e-10  # a relative error of the residuals, which moves an estimate by its square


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
        return Later(grams, lambda totals: own.traces([each.value() for each in totals], other))

    # The rest needs all the rows.

    def partial_out(self, values: Array) -> SpanFit:
        """Replace each column by its weighted least-squares residual, in an array by columns."""

        def sweep(steps: Sequence[Array]) -> tuple[Array, Array]:
            def work(start: int, stop: int) -> Array:
                for step in steps[-1:]:
                    self.subtract(np.ascontiguousarray(step[:, start:stop]), values[:, start:stop])
                return self.add(values[:, start:stop], np.zeros((self.width, stop - start)))

            sums = _machine.split(work, values.shape[1], 20.0 * values.size * len(self.starts))
            squares = _squares(values, self.weights, bool(steps) and self.equations.is_costly)
            return sums[0] if len(sums) == 1 else np.hstack(sums), squares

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
    gram: Array | None  # the weighted cross-product of the residuals, if they are few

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
        def work(rows: SpanRows, values: Array) -> tuple[Totals, Array]:
            for step in steps:
                rows.subtract(step, values)
            return rows.totals(values), _squares(values, rows.weights, bool(steps))

        sums, squares = passing(work)
        return sums.array(), squares

    return _refined(equations, sweep)


def _squares(values: Array, weights: Array | None, wants_all: bool) -> Array:
    """The weighted cross-product if it is wanted and the columns are few, or else its diagonal."""
    with np.errstate(over="ignore", invalid="ignore"):  # which is refused later, by name
        if wants_all and values.shape[1] <= _FEW:
            return weighted_gram(values, weights)
        if weights is None:
            return np.vecdot(values.T, values.T)
        return np.einsum("ij,ij,i->j", values, values, weights)


def _refined(
    equations: NormalEquations, sweep: Callable[[Sequence[Array]], tuple[Array, Array]]
) -> SpanFit:
    """Fit the residuals again until nothing is left to fit.

    So the answer is checked on the rows, however the normal equations were solved. ``sweep`` gives
    S'D v and the `_squares` of what the steps so far leave.
    """
    steps: list[Array] = []
    sums, given = sweep(steps)
    left, gram, before = given, None, np.full(len(given), np.inf)
    is_off = np.ones(len(given), dtype=bool)
    for _ in range(8):
        allowed = wanted = np.minimum(3e-14 * np.sqrt(given), 1e-11 * np.sqrt(left))
        if equations.is_costly and gram is not None:
            allowed = wanted = np.maximum(allowed, _HARMLESS * _own_sizes(gram))
        elif equations.is_costly and not steps and len(given) <= _FEW:
            wanted = np.maximum(allowed, _HARMLESS / 10 * equations.spread(sums, given))
        sums[:, ~is_off] = 0.0
        step, explained = equations.fit(sums, wanted / 3)
        errors = np.sqrt(np.abs(explained))
        is_off &= (errors > allowed) & (left > 1e-30 * given)
        # Where rounding stops all progress, a small error is accepted.
        is_off &= (errors < before / 10) | (errors > 1e-9 * np.sqrt(left))
        if not is_off.any():
            with np.errstate(invalid="ignore"):  # squares that overflow are refused by name
                return SpanFit(steps, np.maximum(given - left, 0.0), gram)
        step[:, ~is_off], before = 0.0, errors
        steps.append(np.ascontiguousarray(step))
        sums, squares = sweep(steps)
        left, gram = (squares.diagonal(), squares) if squares.ndim == 2 else (squares, None)
    raise SolverError(
        "Partialling out the effects and dummies did not converge. They may be linked by too "
        "few rows, or by rows with tiny weights."
    )


def _own_sizes(gram: Array) -> Array:
    """The norm of each residual, shrunk as far as some mix of them is to being zero.

    An error that is small beside this cannot hide that the columns are collinear.
    """
    sizes = np.sqrt(gram.diagonal())
    if not (np.isfinite(gram).all() and sizes.all()):
        return np.zeros(len(gram))
    return sizes * np.sqrt(max(np.linalg.eigvalsh(gram / sizes / sizes[:, None])[0] - 1e-12, 0.0))
