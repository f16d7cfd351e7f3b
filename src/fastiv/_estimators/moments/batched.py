"""GMM, the CUE and its regularised forms, for a batch of linear samples.

As in the kernels, m and D have a row for each entry of a. Adding zero times the result of a step
passes on its NaN, if it failed.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.batch import Batch
from fastiv._equation.batch_bases import LaneBases, by_columns, times
from fastiv._estimators.base import BatchEstimate, BatchFit
from fastiv._estimators.moments import linear
from fastiv._estimators.moments.searches import Search
from fastiv._sample.coefficients import labels_of
from fastiv._sample.dependence import Dependence
from fastiv._types import Array, Indices, Mask
from fastiv.kernels import batch_moments as kernels
from fastiv.kernels import lanes
from fastiv.kernels.cue import WORST_CONDITION
from fastiv.kernels.lane_algebra import PANEL
from fastiv.kernels.minimum import MOST_STARTS, STARTS_PER_MINIMUM

_FINITE = 1e-6  # a[-1] of a unit direction; a single fit judges what is nearer infinity


class _BatchMoments:
    """A batch's Jacobians m and the blocks T of Omega, which its moment estimators share."""

    def __init__(self, batch: Batch, dependence: Dependence, center: bool) -> None:
        self.batch, self.dependence, self.m = batch, dependence, batch.m.mT.copy()
        assert isinstance(batch.bases, LaneBases)
        (count, d, M), U, Q = self.m.shape, by_columns(batch.U), batch.bases.Q
        self.means, groups = self.m * (center / batch.n), lanes.group_count(count)
        columns, is_level = Q[:, None], batch.has_level_control
        if center or batch.clusters.size:
            codes = batch.clusters if batch.clusters.size else np.arange(batch.n)
            codes, rows = np.broadcast_to(codes, (count, batch.n)).copy(), int(codes.max()) + 1
            columns = lanes.zeros(groups, d, rows, M)
            kernels.cluster_totals(Q, U, self.means, codes, columns)
            U, is_level = np.ones((1, d, rows)), False
        self.T = lanes.empty(groups, d * (d + 1) // 2 * M, M)
        kernels.blocks(
            columns, U, is_level, self.T, (lanes.empty(1, batch.n), lanes.empty(batch.n, PANEL))
        )
        self._room = lanes.zeros(5, 2 * M + d * d + 4, M + 1)

    def examine(self, a: Array, wanted: int = 0) -> tuple[Array, Array]:
        """At a: R with R R' = inv(Omega), or NaN if that is near singular; and half the Hessian."""
        count, _, M = self.m.shape
        R, H, condition = (np.empty((count, size, size)) for size in (M, wanted, 1))
        kernels.examine(self.T, self.m, a[:, None].copy(), wanted, (R, H, condition), self._room)
        R[~(condition[:, 0, 0] < WORST_CONDITION)] = np.nan
        return R, np.tril(H) + np.tril(H, -1).mT

    def descend(
        self, starts: Array, free: int, is_warm: bool = False
    ) -> tuple[Array, Array, Array]:
        """From starts [sample, start, entry]: the ends, their values and the last steps' falls."""
        points, out = np.array(starts, order="C"), np.empty((*starts.shape[:2], 2))
        kernels.descend(self.T, self.m, points, free, is_warm, out, self._room)
        return points, out[..., 0], out[..., 1]

    def corrected(self, a: Array, lam: Array) -> Array:
        """D at a, with lam = inv(Omega) g: the Jacobian less its regression on the moments."""
        batch, U = self.batch, self.batch.U
        w = times(U, a) * batch.bases.times(lam) - np.vecdot(times(self.means.mT, a), lam)[:, None]
        if batch.clusters.size:
            w = np.take_along_axis(batch.cluster_sums(w), batch.clusters, axis=1)
        covariances = batch.bases.cross((U.mT * w[:, None]).mT).mT
        return self.m - covariances + self.means * w.sum(axis=1)[:, None, None]

    def step(self, a: Array) -> tuple[Array, Array]:
        """The GMM estimate with Omega at a, and its conventional variances."""
        m = self.m @ self.examine(a)[0]
        a, bread = linalg.null_direction(m[:, :-1] @ m.mT)
        return a, self.batch.variances(bread) + 0 * a[:, -1:]

    @cached_property
    def two_step(self) -> tuple[Array, Array]:
        """The two-step GMM estimate, and its conventional variances."""
        return self.step(linalg.null_direction(self.m[:, :-1] @ self.m.mT)[0])

    def direction(self, start: Sequence[float]) -> Array:
        """The a with these endogenous coefficients, and the controls at least squares."""
        batch = self.batch
        equations = batch.to_user.copy()
        equations[..., -1] -= start
        return np.pad(linalg.null_direction(equations)[0], ((0, 0), (batch.l, 0)))


class _Lowest:
    """The lowest minimum so far of each sample's objective, as `minimum.best_of` keeps it."""

    def __init__(self, moments: _BatchMoments) -> None:
        count, d, _ = moments.m.shape
        self.moments, self.a = moments, np.full((count, d), np.nan)
        self.value, self.is_doubtful = np.full(count, np.inf), np.zeros(count, dtype=bool)

    def polish(self, starts: Array, is_wanted: Mask) -> Array:
        """Try some starts of the wanted samples. Returns the minima, or infinity for none."""
        units = starts / np.sqrt(np.vecdot(starts, starts))[..., None]
        ends, values, falls = self.moments.descend(
            np.where(is_wanted[:, None, None], units, np.nan), starts.shape[2]
        )
        for a, value, fall in zip(ends.swapaxes(0, 1), values.T, falls.T, strict=True):
            # A single fit chooses between ties, and judges a search that stalls below the best.
            differs = np.abs(np.abs(a[:, -1]) - np.abs(self.a[:, -1])) > 1e-4
            self.is_doubtful |= differs & (np.abs(value - self.value) < 1e-9)
            is_lower = value < self.value - 1e-9
            self.is_doubtful |= is_lower & ~(fall < 1e-10)
            self.a[is_lower], self.value[is_lower] = a[is_lower], value[is_lower]
        return np.where(falls < 1e-10, values, np.inf)

    def try_dips(self, points: Array, values: Array, neighbours: Indices) -> None:
        """Polish a grid's dips, the lowest first, while the objective may be lower near them."""
        around, samples = values[:, neighbours], np.arange(len(values))
        dips = np.where(values <= around.min(axis=2), values, np.inf)
        bounds = 2 * values - around.max(axis=2) - 0.5
        for j in dips.argsort(axis=1, kind="stable").T[:MOST_STARTS]:
            is_wanted = (dips[samples, j] < np.inf) & (bounds[samples, j] < self.value)
            if is_wanted.any():
                self.polish(points[samples, j][:, None], is_wanted)

    def explore(self, starts: Array) -> None:
        """Take the starts in order, until there have been so many for each distinct minimum."""
        count, step = len(self.a), STARTS_PER_MINIMUM
        minima, is_wanted = np.empty((count, 0)), np.isfinite(self.value)
        for first in range(0, len(starts), step):
            some = np.tile(starts[first : first + step], (count, 1, 1))
            minima = np.sort(np.hstack([minima, self.polish(some, is_wanted)]))
            distinct = 1 + ((np.diff(minima) > 1e-8) & (minima[:, 1:] < np.inf)).sum(axis=1)
            if not (is_wanted := is_wanted & (step * distinct > first + step)).any():
                break


class BatchCUE:
    """A batch's CUE, with D and m whitened by its Omega, and the many-moment variance."""

    def __init__(self, moments: _BatchMoments, start: Sequence[float] | None) -> None:
        batch, (count, d, M), first = moments.batch, moments.m.shape, moments.two_step[0]
        lowest, is_wanted = _Lowest(moments), np.isfinite(first[:, 0])
        if start is None:
            grid, neighbours = linear.grid(batch.l, batch.g)
            scattered = linear.scattered_starts(M, d - 1, moments.dependence)
            is_warm = batch.g == 1 and not len(scattered)
            scan = moments.descend(np.broadcast_to(grid, (count, *grid.shape)), batch.l, is_warm)
            self.grid_points, self.grid_values, _ = scan
            lowest.try_dips(self.grid_points, self.grid_values, neighbours)
            lowest.polish(first[:, None], is_wanted)
            lowest.explore(scattered)
        else:
            lowest.polish(moments.direction(start)[:, None], is_wanted)
        a = np.where((is_wanted & ~lowest.is_doubtful)[:, None], lowest.a, np.nan)
        (R, hessians), self.value = moments.examine(a, d), lowest.value
        self.m = moments.m @ R
        self.D = moments.corrected(a, times(R, times(self.m.mT, a))) @ R
        self.last = np.where(np.abs(a[:, -1:]) > _FINITE, a[:, -1:], np.nan)
        self.a = a / self.last
        solved, bread = linalg.null_direction(hessians[:, :-1])
        half = batch.loadings(bread) @ self.D[:, :-1] / self.last[..., None]
        self.variances = np.vecdot(half, half) + 0 * solved[:, -1:]


def _on_moments(
    fit: Callable[[_BatchMoments], tuple[Array, Array]],
    dependence: Dependence,
    center: bool,
    start: Sequence[float] | None = None,
) -> BatchFit:
    """A batched form from ``fit``, which gives the directions a and the variances."""

    def fit_batch(batch: Batch) -> BatchEstimate:
        size = batch.l + batch.k
        width = size * (batch.l + batch.g + 1)
        is_large = max(batch.n, width) * width > linear.PRECOMPUTE
        needs_names = start and (len(start) != batch.g or labels_of(start))
        if (
            is_large
            or dependence.totals <= size
            or needs_names
            or not isinstance(batch.bases, LaneBases)
        ):
            return BatchEstimate(*np.full((2, len(batch.A), batch.g), np.nan))
        moments = batch.shared(
            ("moments", center), lambda: _BatchMoments(batch, dependence, center)
        )
        a, variances = fit(moments)
        # A single fit drops the instruments that live in one cluster.
        params = np.where(batch.has_own_direction[:, None], np.nan, batch.user_coefficients(a))
        return BatchEstimate(params, variances)

    return fit_batch


def two_step_fit(cov: str | None, dependence: Dependence, center: bool) -> BatchFit | None:
    """The batched form of two-step GMM, if this covariance has one."""

    def fit(moments: _BatchMoments) -> tuple[Array, Array]:
        a, variances = moments.two_step
        return a, moments.step(a)[1] if cov == "updated" else variances

    has_form = cov in (None, "conventional", "updated")
    return _on_moments(fit, dependence, center) if has_form else None


def cue_fit(
    search: Search,
    cov: str | None,
    dependence: Dependence,
    center: bool = False,
    equations: Callable[[Batch, BatchCUE], Array] | None = None,
) -> BatchFit | None:
    """The batched form of the CUE, or of an estimator that solves ``equations`` made from it."""

    def fit(moments: _BatchMoments) -> tuple[Array, Array]:
        cue = moments.batch.shared(search, lambda: BatchCUE(moments, search.start))
        a = cue.a
        if equations is not None:
            a = linalg.null_direction(equations(moments.batch, cue)[:, :-1])[0] + 0 * cue.last
        return a, moments.step(a)[1] if cov == "conventional" else cue.variances

    has_form = cov in (None, "many", "conventional")
    return _on_moments(fit, dependence, center, search.start) if has_form else None
