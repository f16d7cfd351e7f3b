"""The moments of a linear model: g_t = q_t e_t, with orthonormal instruments and e = U a."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.columns import Columns
from fastiv._algebra.factor import least_squares_direction
from fastiv._algebra.rows import Rows
from fastiv._data.conditioning import Conditioning, conditioning, sample_variables
from fastiv._data.pieces import Piece
from fastiv._data.subsets import replace_instruments
from fastiv._errors import InputError
from fastiv._estimators.moments.conditions import At, Candidates, Moments, Point
from fastiv._estimators.moments.rows import ProductRows
from fastiv._estimators.moments.search import cover
from fastiv._estimators.moments.weighting import cue_value, whiten
from fastiv._problem import Problem
from fastiv._types import Array
from fastiv.kernels import cue as kernels

T = TypeVar("T")

PRECOMPUTE = 2**21  # elements; the most in an array that holds products of all the columns


class LinearMoments(Moments):
    is_linear = True

    def __init__(self, problem: Problem) -> None:
        factor = problem.factor
        self.problem, self.factor = problem, factor
        self.M, self.K = factor.k + factor.l, factor.g + factor.l
        self.dependence, self.description = problem.dependence, problem.description
        self.to_user, self.residual_unit = factor.to_user, factor.scale.item(-1)
        self.m = np.zeros((self.M, self.K + 1))
        self.m[: factor.l, : factor.l] = small.identity(factor.l)
        self.m[factor.l :, factor.l :] = factor.explained
        self._transposed = self.m.T.copy()
        width = self.M * (self.K + 1)
        self._is_small = factor.n * width <= PRECOMPUTE
        # With S, an evaluation no longer reads the rows. It pays if S takes few passes.
        self._has_S = width**2 <= PRECOMPUTE and (self._is_small or self.K <= 3)

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        return self.problem.shared(key, compute)

    def _instruments(self, rows: Rows) -> Columns:
        Q = Columns.of(rows.Q)
        if self.factor.n * self.M > PRECOMPUTE:
            return Q
        return rows.shared("dense Q", lambda: Columns(None, np.ascontiguousarray(Q.array())))

    def at(self, a: Array) -> At:
        def moments(rows: Rows) -> ProductRows:
            return ProductRows(
                self._instruments(rows), rows.U.times(a), lambda: rows.U, rows.clusters
            )

        return At(self.dependence, self.problem.mapped(moments))

    def jacobian(self, a: Array) -> Array:
        return self.m

    def covariance(self, a: Array, center: bool) -> Array:
        if self._has_S and self._is_small:
            return kernels.covariance(self._S(center), a)
        return super().covariance(a, center)

    def cue_point(self, a: Array, center: bool) -> Point:
        if self._has_S:
            return Point(a, *kernels.linear_point(self._S(center), self._transposed, a))
        return super().cue_point(a, center)

    def _S(self, center: bool) -> Array:
        return self.shared(
            ("S", center),
            lambda: self._covariances(self._instruments, lambda r: r.U.array(), self.K + 1, center),
        )

    def _covariances(self, Z: Callable[[Rows], Columns], U: Any, count: int, center: bool) -> Array:
        """S[i, j], the covariance of Z u_i with Z u_j."""
        source = At(self.dependence, self.problem.total)
        if self._is_small:

            def products(rows: Rows) -> Columns:
                wide = U(rows)[:, :, None] * Z(rows).array()[:, None, :]
                return Columns(None, wide.reshape(len(wide), -1))

            flat = source.meat(center, products)
            return flat.reshape(count, len(flat) // count, count, -1).transpose(0, 2, 1, 3).copy()

        def scores(i: int) -> Callable[[Rows], Columns]:
            return lambda rows: Z(rows).scaled(U(rows)[:, i])

        blocks = {
            (i, j): source.meat(center, scores(i), scores(j))
            for i in range(count)
            for j in range(i + 1)
        }
        return np.array(
            [
                [blocks[i, j] if j <= i else blocks[j, i].T for j in range(count)]
                for i in range(count)
            ]
        )

    def first_step(self, weight: Array | None) -> tuple[Array, bool]:
        if weight is not None:
            raise InputError(
                "first_weight is for a general MomentModel; here the first step is 2SLS."
            )
        return least_squares_direction(self.m), True

    def minimize(self, factor: Array, start: Array) -> tuple[Array, bool]:
        return least_squares_direction(whiten(factor, self.m)), True

    def candidates(self, center: bool) -> Candidates:
        l, g = self.factor.l, self.factor.g
        directions, neighbours = cover(g + 1)
        points = np.zeros((len(directions), self.K + 1))
        points[:, l:] = directions
        if self._has_S:
            values = kernels.scan(self._S(center), self._transposed, l, points, g == 1)
            return Candidates(points, values, neighbours, is_profiled=True)
        # With the controls partialled out the criterion is close to the profiled one.
        S = self._covariances(lambda rows: Columns.of(rows.Qz), lambda rows: rows.Y, g + 1, center)
        rough = [
            cue_value(kernels.covariance(S, a), self.factor.explained @ a)[0] for a in directions
        ]
        return Candidates(points, np.array(rough), neighbours, is_profiled=False)

    def further_candidates(self, center: bool) -> Candidates | None:
        # With few independent rows for each moment, the controls too have several minima.
        if not (self._has_S and self.factor.l) or self.M < 0.15 * self.dependence.effective_rows:
            return None
        points, neighbours = cover(self.K + 1, density=6)
        points = points.copy()
        points[:, : self.factor.l] *= 0.3  # the minima lie where the controls' moments nearly hold
        values = kernels.values(self._S(center), self._transposed, points)
        return Candidates(points, values, neighbours, is_profiled=False)

    def least_squares_pull(self, frozen: Array, sigma2: float | None) -> Callable[[Array], Array]:
        ratio = 1.0 if sigma2 is None else self.residual_unit**2 / (self.factor.n * sigma2)
        return lambda a: ratio * small.identity(self.K + 1)[:-1]

    def require_rows(self, what: str) -> None:
        self.problem.require_rows(what)

    def residual(self, a: Array) -> tuple[Array, Callable[[], Array]]:
        U = self.problem.rows.U
        return U.times(a), U.array

    def conditioning(self, discrete: Sequence[str]) -> Conditioning:
        self.require_rows("A conditional estimator")
        if self.factor.absorbed:
            raise InputError(
                "Conditional estimators cannot absorb effects, since partialling them out breaks "
                "the conditional restriction. Write them as controls with C()."
            )
        variables = sample_variables(self.problem.sample)
        return conditioning(variables, self.description.dropped_columns, discrete)

    def with_instruments(self, pieces: Sequence[Piece]) -> Moments:
        moments = LinearMoments(Problem(replace_instruments(self.problem.sample, pieces)))
        moments.description = moments.description.as_part_of(self.description)
        return moments
