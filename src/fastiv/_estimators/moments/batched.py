"""GMM, the CUE and its regularised forms, for a batch of linear samples.

As in the kernels, m and D have a row for each entry of a. Adding zero times the result of a step
passes on its NaN, if it failed.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.batch import Batch
from fastiv._equation.batch_bases import times
from fastiv._estimators.base import BatchFit
from fastiv._estimators.moments import linear
from fastiv._estimators.moments.searches import Search
from fastiv._sample.coefficients import labels_of
from fastiv._sample.dependence import Dependence
from fastiv._types import Array
from fastiv.kernels import batch_moments as kernels

_FINITE = 1e-6  # a[-1] of a unit direction; a single fit judges what is nearer infinity


class _BatchMoments:
    """A batch's Jacobians m and the blocks S of Omega, which its moment estimators share."""

    def __init__(self, batch: Batch, dependence: Dependence, center: bool) -> None:
        self.batch, self.dependence, self.m = batch, dependence, batch.m.mT.copy()
        U, Q = (np.ascontiguousarray(x.mT) for x in (batch.U, batch.bases.array(self.m.shape[2])))
        means, totals = self.m * (center / batch.n), int(min(dependence.totals, batch.n))
        self.S = kernels.covariances(U, Q, means, batch.clusters, totals)

    def first(self, a: Array) -> Array:
        """The user's first coefficient, for a = [-theta, 1]."""
        return np.vecdot(self.batch.to_first, a[:, self.batch.l :])

    def loadings(self, bread: Array) -> Array:
        """The product bread' j, for the slopes j of the user's first coefficient."""
        return times(bread[:, self.batch.l :].mT, self.batch.to_first[:, :-1])

    def step(self, a: Array) -> tuple[Array, Array]:
        """The GMM estimate with Omega at a, and its first coefficient's conventional variance."""
        m = kernels.whitened(self.S, self.m, a)
        a, bread = linalg.null_direction(m[:, :-1] @ m.mT)
        c = self.loadings(bread)[:, self.batch.l :]
        return a, np.vecdot(self.batch.to_first[:, :-1], c) + 0 * a[:, -1]

    @cached_property
    def two_step(self) -> tuple[Array, Array]:
        """The two-step GMM estimate, and its first coefficient's conventional variance."""
        return self.step(linalg.null_direction(self.m[:, :-1] @ self.m.mT)[0])

    def direction(self, start: Sequence[float]) -> Array:
        """The a with these endogenous coefficients, and the controls at least squares."""
        batch = self.batch
        equations = -batch.unscale[:, :-1] / batch.unscale[:, -1:, -1:]
        equations[..., -1] -= start
        return np.pad(linalg.null_direction(equations)[0], ((0, 0), (batch.l, 0)))


class BatchCUE:
    """A batch's CUE, with D and m whitened by its Omega, and the many-moment variance."""

    def __init__(self, moments: _BatchMoments, start: Sequence[float] | None) -> None:
        batch, size, first = moments.batch, moments.m.shape[2], moments.two_step[0]
        grid = linear.grid(batch.l, batch.g)
        scattered = linear.scattered_starts(size, first.shape[1] - 1, moments.dependence)
        if start is not None:
            first = moments.direction(start) + 0 * first
            grid, scattered = (grid[0][:0], grid[1][:0]), scattered[:0]
        a, hessians, self.D, self.m = kernels.cue_minima(
            moments.S, moments.m, first, batch.l, grid, scattered
        )
        self.last = np.where(np.abs(a[:, -1:]) > _FINITE, a[:, -1:], np.nan)
        self.a = a / self.last
        solved, bread = linalg.null_direction(hessians[:, :-1])
        half = times(self.D[:, :-1].mT, moments.loadings(bread)) / self.last
        self.variances = np.vecdot(half, half) + 0 * solved[:, -1]


def _on_moments(
    fit: Callable[[_BatchMoments], tuple[Array, Array]],
    dependence: Dependence,
    center: bool,
    start: Sequence[float] | None = None,
) -> BatchFit:
    """A batched form from ``fit``, which gives the directions a and the variances."""

    def fit_batch(batch: Batch) -> tuple[Array, ...]:
        size = batch.l + batch.k
        width = size * (batch.l + batch.g + 1)
        is_large = max(batch.n, width) * width > linear.PRECOMPUTE
        needs_names = start and (len(start) != batch.g or labels_of(start))
        if is_large or dependence.totals <= size or needs_names:
            return (np.full(len(batch.A), np.nan),) * 2
        moments = batch.shared(
            ("moments", center), lambda: _BatchMoments(batch, dependence, center)
        )
        a, variances = fit(moments)
        return moments.first(a), variances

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
