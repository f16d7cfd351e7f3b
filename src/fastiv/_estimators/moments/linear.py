"""The moments of a linear model: g_t = q_t e_t, with orthonormal instruments and e = U a."""

import functools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._equation.equation import Equation
from fastiv._equation.standard_form import least_squares_direction
from fastiv._equation.standard_rows import StandardRows
from fastiv._estimators.moments.conditions import Candidates, Explored, Moments, RowsAtPoint
from fastiv._estimators.moments.first_weight import UserMoments, coordinates_on
from fastiv._estimators.moments.grids import Grid, cover, scatter
from fastiv._estimators.moments.omega import omega_blocks
from fastiv._estimators.moments.rows import MomentRows, ProductRows
from fastiv._inference.support.nested import usable
from fastiv._inference.weighting import (
    MOST_UNBLOCKED,
    checked_factor,
    cue_value,
    times_inverse,
    whiten,
)
from fastiv._sample.conditioning import Conditioning, conditioning
from fastiv._sample.dependence import Dependence
from fastiv._sample.named_columns import NamedColumns
from fastiv._sample.subsets import replace_instruments
from fastiv._types import Array, Shared
from fastiv.kernels import cue as kernels
from fastiv.kernels.minimum import LinearCUE, Objective, Point, explore, local_minima, polish

PRECOMPUTE = 2**21  # elements; the most in an array that holds products of all the columns
TRUSTED_SHARE = (
    0.05  # moments for each row, up to which the partialled criterion can guide a search
)
CROWDED_SHARE = 0.15  # moments for each independent row, from which a grid can miss minima
DOUBTFUL_SHARE = 0.4  # from which it does so often enough for a warning
MOST_SCATTERED = 2048  # starts
SCATTERED_WORK = 2**27  # the most starts, times the elements of S that each evaluation reads


class LinearMoments(Moments):
    """The moment conditions of a linear model, whose Jacobian m is constant."""

    is_linear = True
    equation: Equation

    def __init__(self, equation: Equation) -> None:
        equation = equation.with_basis
        form = equation.form
        self.equation, self.form = equation, form
        self.whole = equation  # with any instruments that were dropped
        self.M, self.K = form.k + form.l, form.g + form.l
        self.dependence, self.description = equation.dependence, equation.description
        self.to_user, self.residual_unit = form.to_user, form.scale.item(-1)
        self.m = np.zeros((self.M, self.K + 1))
        self.m[: form.l, : form.l] = linalg.identity(form.l)
        self.m[form.l :, form.l :] = form.explained
        self._transposed = self.m.T.copy()
        width = self.M * (self.K + 1)
        self._is_small = form.n * width <= PRECOMPUTE
        # The blocks S of Omega spare an evaluation the rows. That pays if S takes few passes, or
        # the search many evaluations.
        self._keeps_blocks = width**2 <= PRECOMPUTE and (
            self._is_small or self.K <= 3 or self._is_crowded
        )

    @cached_property
    def _is_crowded(self) -> bool:
        return is_crowded(self.M, self.K, self.dependence)

    @classmethod
    def of(cls, equation: Equation) -> LinearMoments:
        """The moment conditions of a model, without instruments that live in one cluster."""
        left = usable(equation)
        moments = cls(left.required())
        if left.note:
            moments.description = moments.description.as_part_of(equation.description)
            moments.cautions, moments.whole = left.warnings, equation
        return moments

    @property
    def cache(self) -> Shared:
        return self.equation

    def _instruments(self, rows: StandardRows) -> Columns:
        Q = rows.basis.Q
        if self.form.n * self.M > PRECOMPUTE:
            return Q
        return rows.shared("dense Q", lambda: Columns(np.ascontiguousarray(Q.array())))

    def at(self, a: Array) -> RowsAtPoint[MomentRows]:
        def moments(rows: StandardRows) -> MomentRows:
            found = ProductRows(
                self._instruments(rows), rows.U.times(a), lambda: rows.U, rows.clusters
            )
            found.copies, found.shares = rows.copies, rows.shares
            return found

        return RowsAtPoint(self.dependence, self.equation.mapped(moments))

    def jacobian(self, a: Array) -> Array:
        return self.m

    def covariance(self, a: Array, center: bool) -> Array:
        if self._keeps_blocks and self._is_small:
            return kernels.covariance(self._omega_blocks(center), a)
        return super().covariance(a, center)

    def rough_covariance(self, a: Array) -> Array:
        if self._keeps_blocks:
            return kernels.covariance(self._omega_blocks(False), a)
        return kernels.covariance(self._omega_blocks_of_Y(False), a[self.form.l :])

    def cue_objective(self, center: bool) -> Objective:
        if self._keeps_blocks:
            return LinearCUE(self._omega_blocks(center), self._transposed)
        return super().cue_objective(center)

    def _omega_blocks(self, center: bool) -> Array:
        """The blocks S for which Omega(a) is the sum of a_i a_j S[i, j]."""
        columns = self._instruments, lambda rows: rows.U.array(), self.K + 1
        return self.equation.shared(
            ("S", center), lambda: omega_blocks(self.equation, *columns, center, self._is_small)
        )

    def _omega_blocks_of_Y(self, center: bool) -> Array:
        """The blocks that give Omega when the controls are at their least-squares values."""
        columns = lambda rows: rows.basis.Q, lambda rows: rows.Y, self.form.g + 1
        return self.equation.shared(
            ("S of Y", center),
            lambda: omega_blocks(self.equation, *columns, center, self._is_small),
        )

    def as_written(self) -> UserMoments:
        equation, names = self.equation, self.equation.sample.names

        def coordinates(rows: StandardRows) -> Array:
            block = rows.block
            own = block.columns.select(np.arange(block.hidden, block.columns.shape[1]))
            return coordinates_on(rows.basis.Q, own, block.root_weights)

        found = equation.shared("user's moments", lambda: equation.total(coordinates))
        written, count = self.whole.sample.names.instruments, len(names.controls)
        used = np.flatnonzero([True] * count + np.isin(written, names.instruments).tolist())
        padded = np.zeros((len(found), count + len(written)))  # a dropped moment is zero
        padded[:, used] = found * self.residual_unit
        return UserMoments(padded, used[equation.kept_columns], (*names.controls, *written))

    def user_multipliers(self, lam: Array) -> Array:
        projection = self.equation.space.basis
        return projection.user_coefficients(lam) / self.residual_unit

    def first_step(self, root: Array | None) -> tuple[Array, bool]:
        return least_squares_direction(self.m if root is None else root @ self.m), True

    def minimize(self, factor: Array, start: Array) -> tuple[Array, bool]:
        return least_squares_direction(whiten(factor, self.m)), True

    def candidates(self, center: bool) -> Candidates:
        l, g = self.form.l, self.form.g
        points, neighbours = grid(l, g)
        points = points.copy()
        if self._keeps_blocks:
            # Among several minima, a chain of warm starts lets rounding choose which it follows.
            warm = g == 1 and not self._is_crowded
            values = kernels.scan(self._omega_blocks(center), self._transposed, l, points, warm)
            return Candidates(points, values, neighbours, is_profiled=True)
        S, m = self._partialled(center)
        directions = points[:, l:].copy()
        if self.form.k <= MOST_UNBLOCKED:
            rough = kernels.values(S, m, directions)
        else:
            rough = np.array([cue_value(kernels.covariance(S, a), a @ m)[0] for a in directions])
        return Candidates(points, rough, neighbours, is_profiled=False)

    def _partialled(self, center: bool) -> tuple[Array, Array]:
        """The blocks S and the Jacobian m with the controls partialled out.

        Their criterion is close to the one that is minimised over the controls.
        """
        l = self.form.l
        return self._omega_blocks_of_Y(center)[:, :, l:, l:].copy(), self.form.explained.T.copy()

    def rough_minima(self, center: bool) -> list[tuple[Array, float]] | None:
        if self._keeps_blocks or self.M > TRUSTED_SHARE * self.dependence.effective_rows:
            return None
        return self.equation.shared(("rough minima", center), lambda: self._rough_minima(center))

    def _rough_minima(self, center: bool) -> list[tuple[Array, float]] | None:
        """The local minima of the partialled criterion, or None if a search failed."""
        l, (S, m) = self.form.l, self._partialled(center)
        two_stage = self.first_step(None)[0][l:]
        checked_factor(
            kernels.covariance(self._omega_blocks_of_Y(center), two_stage), self.dependence
        )
        starts = [a[l:] for a, _ in local_minima(*self.shared_candidates(center))]
        found: list[Point] = []
        for start in (*starts, two_stage):
            point, converged, *_ = polish(LinearCUE(S, m), start)
            if not converged:
                return None
            if all(abs(point.a @ other.a) < 1 - 1e-8 for other in found):
                found.append(point)

        def with_controls(point: Point) -> Array:
            """Their moments, which are a[:l], at the values that the others predict."""
            omega = kernels.covariance(self._omega_blocks_of_Y(center), point.a)
            lam = times_inverse(point.factor, point.a @ m)
            return np.append(omega[:l, l:] @ lam, point.a)

        return [(with_controls(p), p.value) for p in sorted(found, key=lambda p: p.value)]

    def explored(self, center: bool) -> Explored | None:
        if not self._is_crowded:
            return None
        if not self._keeps_blocks:  # so many descents would take too long on the rows
            nowhere = np.empty((0, self.K + 1))
            is_settled = self.M < DOUBTFUL_SHARE * self.dependence.effective_rows
            return Explored(nowhere, nowhere, np.empty(0), is_settled)
        S, starts = self._omega_blocks(center), scattered_starts(self.M, self.K, self.dependence)
        return self.equation.shared(
            ("explored", center), lambda: Explored(starts, *explore(S, self._transposed, starts))
        )

    def explored_along(self, center: bool, a: Array, free: Array) -> Explored | None:
        if not (self._is_crowded and self._keeps_blocks):
            return None
        # The directions in the span of these columns are a smaller equation of the same kind.
        basis = np.column_stack([free, a / np.linalg.norm(a)])
        S = np.einsum("ijrc,ia,jb->abrc", self._omega_blocks(center), basis, basis, optimize=True)
        starts = scattered_starts(self.M, free.shape[1], self.dependence)
        m = basis.T @ self._transposed
        points, values, is_settled = explore(np.ascontiguousarray(S), m, starts)

        def in_full(directions: Array) -> Array:
            full = directions @ basis.T
            return full / full[:, -1:]

        return Explored(in_full(starts), in_full(points), values, is_settled)

    def least_squares_pull(self, frozen: Array, sigma2: float | None) -> Callable[[Array], Array]:
        ratio = 1.0 if sigma2 is None else self.residual_unit**2 / (self.form.n * sigma2)
        return lambda a: ratio * linalg.identity(self.K + 1)[:-1]

    def residual(self, a: Array) -> tuple[Array, Callable[[], Array]]:
        U = self.equation.rows.U
        return U.times(a), U.array

    def conditioning(self, discrete: Sequence[str]) -> Conditioning:
        variables = self.whole.sample.conditioning_variables()
        return conditioning(variables, self.description.dropped_columns, discrete)

    def with_instruments(self, pieces: Sequence[NamedColumns]) -> Moments:
        moments = LinearMoments.of(Equation(replace_instruments(self.whole.sample, pieces)))
        moments.description = moments.description.as_part_of(self.whole.description)
        return moments


@functools.lru_cache(maxsize=8)
def grid(l: int, g: int) -> Grid:
    """The directions to scan, from which the l controls are then profiled out."""
    directions, neighbours = cover(g + 1)
    return np.hstack([np.zeros((len(directions), l)), directions]), neighbours


def is_crowded(M: int, K: int, dependence: Dependence) -> bool:
    """Whether M moments are so many for the independent rows that minima can lie anywhere."""
    return M > K and M / dependence.effective_rows >= CROWDED_SHARE


def scattered_starts(M: int, K: int, dependence: Dependence) -> Array:
    """The starts to explore from, for K coefficients. There are none unless `is_crowded`."""
    most = min(MOST_SCATTERED, SCATTERED_WORK // (M * (K + 1)) ** 2)
    return scatter(K + 1, most if is_crowded(M, K, dependence) else 0)
