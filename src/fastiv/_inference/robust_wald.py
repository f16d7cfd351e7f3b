"""Quadratic forms in the robust covariance of the instruments' moments.

For a residual r, that covariance is Sigma = Qz' Omega Qz, where Omega has w(s, t) r_s r_t for the
rows s and t. It has the order of the instruments, so with thousands of them it is not formed.
"""

import contextlib
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from fastiv._algebra.solvers.conjugate_gradients import ConjugateGradients, NotConverged
from fastiv._algebra.solvers.normal_equations import summed_gram
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.space.sparse_projection import SparseProjection
from fastiv._algebra.storage.columns import Columns, GroupSums
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._algebra.storage.totals import Later
from fastiv._algebra.storage.ways import combine_ways
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.standard_form import StandardForm
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import TooLargeError
from fastiv._inference.dependence import hac_trace, meat, neighbour_sums
from fastiv._inference.support.variances import ROUNDING
from fastiv._inference.weighting import regular_factor, whiten
from fastiv._machine import fits_in_memory
from fastiv._types import Array, Sparse

ITERATION_COST = 1e5  # for each row, in operations of a dense factorisation
_SMALL_SIGMA = 300  # instruments
_MOST_MADE_DENSE = 2000  # instruments, beside absorbed effects in chunks
_STEPS, _TOLERANCE = 400, 1e-7  # of the iteration


class Residual(NamedTuple):
    """The residual r = V mix of a first stage, or r = Y mix of the structural equation."""

    mix: Array
    is_structural: bool = False

    def __call__(self, rows: StandardRows) -> Array:
        return (rows.Y if self.is_structural else rows.V).dot(self.mix)

    def squares(self, form: StandardForm) -> float:
        """The sum r'r."""
        root = self.mix if self.is_structural else form.unexplained.dot(self.mix)
        return float(root.dot(root))

    def floor(self, form: StandardForm) -> float:
        """The trace of Sigma below which that is only rounding."""
        return ROUNDING * self.squares(form) * form.k / form.n


def instrument_meat(equation: Equation, residual: Residual, with_controls: bool = False) -> Array:
    """The covariance Sigma of the instruments' moments, as a dense matrix. Rounding gives zero."""

    def scores(rows: StandardRows) -> Columns:
        return (rows.basis.Q if with_controls else rows.basis.Qz).scaled(residual(rows))

    equation = equation.with_basis
    sigma = meat(equation, scores, equation.dependence.kind)
    return sigma * (np.abs(sigma.diagonal()).sum() > residual.floor(equation.form))


class Totals(NamedTuple):
    """The part of Sigma that the totals of one set of clusters give."""

    trace: float
    sigma: Array | None = None  # if it is small and costs no more


def cluster_totals(equation: Equation, residual: Residual) -> list[Totals]:
    """Sigma for each way of clustering and each intersection."""
    key = _key(residual)

    def totals() -> list[Totals]:
        def take() -> tuple[Later[Totals], ...]:
            return equation.total(_totals_of(equation, residual))

        has_ridden = equation.first_stage.has_shared(key)
        return [
            each.value()
            for each in (equation.first_stage.shared(key, take) if has_ridden else take())
        ]

    return equation.recent("totals", key, totals)


def expect_totals(equation: Equation, residual: Residual) -> None:
    """Have the `cluster_totals` of a first stage's residual taken in a pass that is made anyway."""
    equation.along(_key(residual), _totals_of(equation, residual))


def _key(residual: Residual) -> Hashable:
    return "totals", residual.mix.tobytes(), residual.is_structural


def _totals_of(
    equation: Equation, residual: Residual
) -> Callable[[StandardRows], tuple[Later[Totals], ...]]:
    k, has_basis, periods = equation.form.k, equation.has_basis, equation.dependence.totalled(())

    def of_basis(sums: GroupSums) -> Totals:
        sigma = sums.transform.T.dot((sums.raw.T @ sums.raw) @ sums.transform)
        return Totals(float(sigma.trace()), sigma)

    def of(rows: StandardRows, r: Array, groups: Groups) -> Later[Totals]:
        if not has_basis or k > min(_SMALL_SIGMA, groups.count):
            trace = rows.projection.block_sum(r, groups, Onto.INSTRUMENTS)
            return Later(trace, lambda total: Totals(total.value()))
        return Later(rows.basis.Qz.scaled(r).sums(groups), of_basis)

    def of_block(rows: StandardRows) -> tuple[Later[Totals], ...]:
        r = residual(rows)
        return tuple([of(rows, r, groups) for groups in periods or rows.clusters])

    return of_block


def meat_trace(equation: Equation, residual: Residual) -> float:
    """The trace of Sigma, or zero if it is negative or only rounding."""
    kind = equation.dependence.kind
    if kind == "robust":
        trace = equation.total(lambda rows: float(rows.ht @ residual(rows) ** 2))
    elif kind == "hac":
        equation = equation.with_basis
        trace = hac_trace(
            equation.rows.basis.Qz.scaled(residual(equation.rows)), equation.dependence
        )
    else:
        trace = combine_ways([each.trace for each in cluster_totals(equation, residual)])
    return trace if trace > residual.floor(equation.form) else 0.0


def whitened(equation: Equation, covariance: Array, values: Array) -> Array:
    """The values times inv(R'), where R'R is the covariance; or NaN if that is singular."""
    factor = regular_factor(covariance, equation.dependence)
    return np.full(values.shape, np.nan) if factor is None else whiten(factor, values)


def wald_statistic(equation: Equation, covariance: Array, vector: Array) -> float:
    """The quadratic form vector' inv(covariance) vector, or NaN if that is singular."""
    return float(np.sum(whitened(equation, covariance, vector) ** 2))


def whitened_fit(equation: Equation, residual: Residual) -> Array:
    """A matrix m with m'm = Y'Qz inv(Sigma) Qz'Y, or NaN if Sigma is singular or nearly so."""
    form = equation.form
    missing = np.full((1, form.g + 1), np.nan)
    if least_deficiency(equation, residual) > 0:
        return missing
    # In chunks, a basis beside absorbed effects makes the dummies dense in every pass.
    is_made_dense = bool(form.absorbed) and not equation.is_in_memory
    if equation.is_in_memory:
        is_small = form.k**3 < ITERATION_COST * form.n
    else:
        is_small = not is_made_dense and fits_in_memory(5.0 * equation.sample.width**2)
    if equation.has_basis or is_small:
        return _by_basis(equation, residual)
    if not equation.dependence.may_be_indefinite:  # iteration may miss that Sigma is indefinite
        with contextlib.suppress(NotConverged):
            return (_by_iteration if equation.is_in_memory else _by_tables)(equation, residual)
        if is_made_dense and form.k > _MOST_MADE_DENSE:
            return missing
    with contextlib.suppress(TooLargeError):
        return _by_basis(equation, residual)
    return missing


def least_deficiency(equation: Equation, residual: Residual) -> int:
    """A lower bound, from counts alone, on how far Sigma is from full rank.

    Either there are too few clusters or periods. Or some rows fit themselves and have no residual:
    the mixes of them that the controls do not see are instruments without variance.
    """
    form = equation.form
    by_clusters = form.k + 1 - int(min(equation.dependence.totals, form.k + 1))
    # With a basis Sigma costs no more than the leverages, and chunks cannot list such rows.
    if by_clusters > 0 or equation.has_basis or not equation.is_in_memory:
        return by_clusters
    rows = equation.rows
    idle = np.flatnonzero((rows.h > LEVERAGE_ONE) & (np.abs(residual(rows)) < 1e-9 / form.n**0.5))
    if not len(idle):
        return 0
    block = equation.sample.block
    controls = block.columns.take(idle).select(equation.kept_columns[: form.l])
    seen = len(controls.used_columns()) + sum(groups.take(idle).count for groups in block.effects)
    return len(idle) - seen


def _by_basis(equation: Equation, residual: Residual) -> Array:
    """The `whitened_fit` from Sigma itself."""
    return whitened(
        equation, instrument_meat(equation, residual), equation.with_basis.form.explained
    )


def _by_iteration(equation: Equation, residual: Residual) -> Array:
    """The `whitened_fit` without Sigma, by solving Pt Omega Pt f = Pt Y on the rows.

    One more column is random: it can be solved, and moderately, only if Sigma is regular.
    """
    rows, r = equation.rows, residual(equation.rows)

    def times(f: Array) -> Array:
        sums = neighbour_sums(equation, lambda _: scale_rows(f, r))(rows)
        return rows.projection.apply(scale_rows(sums, r), Onto.INSTRUMENTS)

    probe = rows.projection.apply(np.random.default_rng(0).normal(size=len(r)), Onto.INSTRUMENTS)
    targets, ones = np.vstack([rows.fitted.T, probe]), np.ones(len(r))
    solver = ConjugateGradients(times, ones, ones, most_steps=_STEPS, is_full_rank=True)
    solutions = solver.solve(targets, _TOLERANCE * np.linalg.norm(targets, axis=1))
    if np.linalg.norm(solutions[-1]) * np.mean(r**2) > 1e6 * np.linalg.norm(probe):
        raise NotConverged
    return _root_of_form(solutions[:-1].T, rows.fitted, times)


def _by_tables(equation: Equation, residual: Residual) -> Array:
    """`_by_iteration` for chunks, where f = R x for some sparse columns R that span P.

    One pass gives R' Omega R and R' Pt Y, and the iteration needs no rows.
    """
    projection = equation.projection
    assert isinstance(projection, SparseProjection)

    def tables(rows: StandardRows) -> tuple[Array, tuple[Later[Sparse] | Sparse, ...]]:
        assert isinstance(rows.projection, SparseProjection)
        R, r = rows.projection.spanning_columns(), residual(rows)
        seed = np.abs(r[:8]).view(np.uint64)  # which differs between the blocks
        targets = np.column_stack([rows.fitted, np.random.default_rng(seed).normal(size=len(r))])
        if rows.clusters:
            return R.T @ targets, (rows.clusters[0].summing(r).tocsr() @ R,)
        return R.T @ targets, (summed_gram(R, scale_rows(r**2, rows.shares)),)

    sums, (table,) = equation.total(tables)

    def times(x: Array) -> Array:
        return table.value() @ x if isinstance(table, Later) else table.T @ (table @ x)

    ones = np.ones(len(sums))
    solver = ConjugateGradients(times, ones, ones, most_steps=_STEPS, is_full_rank=True)
    solver.precondition = projection.instrument_coefficients  # which keeps f among the instruments
    squares = np.vecdot(projection.instrument_coefficients(sums.T), sums.T)
    solutions = solver.solve(sums.T, _TOLERANCE * np.sqrt(squares))
    mean_square = residual.squares(equation.form) / equation.form.n
    if not solutions[-1] @ sums[:, -1] * mean_square <= 1e6 * squares[-1]:
        raise NotConverged
    return _root_of_form(solutions[:-1].T, sums[:, :-1], times)


def _root_of_form(f: Array, targets: Array, times: Callable[[Array], Array]) -> Array:
    """A square root of f'targets, if times(f) = targets. Its error is the square of that of f."""
    values, vectors = np.linalg.eigh(f.T @ targets + targets.T @ f - f.T @ times(f))
    return np.sqrt(values.clip(0))[:, None] * vectors.T
