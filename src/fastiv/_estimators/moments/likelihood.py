"""The objective of generalised empirical likelihood, and its derivatives.

It is LR(a) = (2 / s^2) max over lam of sum rho(q_j'lam). The rows q_j are the moments, their
cluster totals, or for a time series their totals over every window of h periods (of one unit, if
there are units), divided by s = sqrt(h). Then gamma = 1 is exactly the CUE.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._errors import InputError
from fastiv._estimators.moments.conditions import Moments, finite_or_infinite
from fastiv._estimators.moments.linear import PRECOMPUTE
from fastiv._estimators.moments.rows import MomentRows
from fastiv._inference.weighting import whiten
from fastiv._machine import require_memory
from fastiv._types import Array, Sparse
from fastiv.kernels import gel as kernels
from fastiv.kernels.minimum import Point

MANY_MOMENTS = 40  # dense ones


class Tilted(NamedTuple):
    """The solution of GEL's inner problem at one direction a: the multiplier and its value."""

    rows: MomentRows
    q: Columns
    lam: Array
    v: Array
    value: float  # LR
    factor: Array


class LinearLikelihood:
    """The likelihood ratio of q_j that are linear in a, with all of F in one small array.

    It is a `Likelihood` with s = 1 in one kernel, and F is as in `fastiv.kernels.gel`. It takes the
    same steps, since near infinity even the last of them shows in a standard error.
    """

    def __init__(self, F: Array, gamma: float) -> None:
        self.F, self.gamma, self.lam = F, gamma, np.zeros(F.shape[1])

    def values(self, points: Array) -> Array:
        """The likelihood ratio at each row of ``points``, closely enough to rank them."""
        return 2 * kernels.compiled_scan(self.F, points, self.gamma)

    def __call__(self, a: Array) -> Point:
        value, gradient, hessian, D, lam = kernels.linear_point(self.F, a, self.lam, self.gamma)
        if value < np.inf:
            self.lam = lam
        return Point(a, 2 * value, gradient, hessian, D, multipliers=lam)


class Likelihood:
    """The likelihood ratio of one member of the GEL family, callable on a direction a.

    It remembers its last multiplier, as the next start.
    """

    def __init__(self, moments: Moments, gamma: float) -> None:
        self.moments, self.gamma = moments, float(gamma)
        self.lam = np.zeros(moments.M)
        self.factor: Array | None = None  # of the Hessian at that multiplier
        self.pooling, self.s = moments.cache.shared("pooling", lambda: _pooling(moments))

    def _pool(self, columns: Columns) -> Columns:
        """The rows' values, totalled over the clusters or windows that make the q_j."""
        if self.pooling is None:
            return columns
        units = np.eye(columns.width)
        parts = [self.pooling @ columns.times(units[:, part]) for part in columns.in_parts()]
        return Columns(np.hstack(parts))

    def spread(self, weights: Array) -> Array:
        """Weights of the q_j, turned into weights of the data's rows."""
        return weights if self.pooling is None else self.pooling.T @ weights

    def tilt(self, a: Array) -> Tilted:
        """Solve the inner problem, the maximum over the multiplier, at a."""
        rows = self.moments.at(a).total(lambda rows: rows)
        q, lam = self._pool(rows.g), self.lam.copy()
        if q.matrix is None:
            transposed = np.ascontiguousarray(q.dense.T)
            value, v, factor = kernels.maximize_dense(transposed, lam, self.gamma, kernels.EXACT)
        else:
            if len(q.matrix.dense_columns) >= MANY_MOMENTS:
                self._approach(q, lam, a)
            value, v, factor = kernels.maximize(q, lam, self.gamma, kernels.EXACT)
        if value < np.inf:
            self.lam, self.factor = lam, factor
        return Tilted(rows, q, lam, v, 2 * value / self.s**2, factor)

    def values(self, points: Array) -> Array:
        """The likelihood ratio at each row of ``points``, closely enough to rank them."""
        moments, count = self.moments, points.shape[1]
        terms = moments.dependence.nobs if self.pooling is None else self.pooling.shape[0]
        is_small = terms * moments.M * count <= PRECOMPUTE
        if not (moments.is_linear and is_small and len(points) > count):
            return np.array([self.tilt(a).value for a in points])
        units = [moments.at(unit).total(lambda rows: rows.g) for unit in np.eye(count)]
        F = np.array([self._pool(each).array().T for each in units], order="C")
        return 2 * kernels.scan(F, points, self.gamma) / self.s**2

    def _approach(self, q: Columns, lam: Array, a: Array) -> None:
        """Move ``lam`` by Newton steps with an old Hessian, which is renewed if they are slow.

        Such a step takes two products with a vector. A new Hessian takes one with every moment.
        """
        factor = (
            linalg.cholesky(self.moments.rough_covariance(a))
            if self.factor is None
            else self.factor
        )
        v, before, renewals = q.times(lam), np.inf, 3
        value, first, second = kernels.criterion(v, self.gamma)
        if not value > 0:
            value, lam[:], v[:], first[:], second[:] = 0.0, 0.0, 0.0, 1.0, 1.0
        while factor is not None:
            half = whiten(factor, q.cross(first))
            rise, step = float(half @ half), linalg.solve_upper(factor, half)
            if not rise > 1e-15 or (rise > before / 3 and not renewals):
                return
            if rise > before / 3:
                factor = linalg.cholesky(q.gram(second))
                before, renewals = np.inf, renewals - 1
                continue
            change = q.times(step)
            value, length, first, second = kernels.line_search(v, change, value, rise, self.gamma)
            lam -= length * step
            before = rise

    def __call__(self, a: Array) -> Point:
        rows, q, lam, v, value, factor = self.tilt(a)
        if value == np.inf:
            return Point(a, value)
        _, first, second = kernels.criterion(v, self.gamma)  # minus rho' and minus rho''
        weights, slopes = self.spread(first), self._pool(rows.slopes(lam))
        D = rows.jacobian(weights)
        B = whiten(factor, D + q.cross_columns(slopes, second))
        hessian = B.T @ B - slopes.gram(second) - self.moments.curvature(a, lam, lambda _: weights)
        return finite_or_infinite(
            Point(
                a, value, -lam @ D / self.s**2, hessian / self.s**2, D.T / self.s, multipliers=lam
            )
        )

    def probabilities(self, tilted: Tilted) -> Array:
        """The implied probabilities p_j, for which sum p_j q_j = 0."""
        first = kernels.criterion(tilted.v, self.gamma)[1]
        return first / first.sum()

    def row_probabilities(self, a: Array) -> Array:
        """Weights for the data's rows that sum to one, and make the moments zero at a."""
        tilted = self.tilt(a)
        if tilted.value == np.inf:
            raise InputError(
                "There are no implied probabilities: zero is outside the convex hull of the "
                "moments."
            )
        weights = self.spread(self.probabilities(tilted))
        return weights / weights.sum()

    def regularised_loadings(self, a: Array, alpha: float) -> Array:
        """The matrix by which RGEL's equations combine the moments.

        It is inv(sum k_j q_j q_j') sum (alpha - rho'_j) F_j, where the k_j are the `secants`.
        """
        rows, q, _, v, _, _ = self.tilt(a)
        weights = self.spread(alpha + kernels.criterion(v, self.gamma)[1])
        return linalg.solve(q.gram(secants(v, self.gamma)), rows.jacobian(weights))


def secants(v: Array, gamma: float) -> Array:
    """The weights k_j = -(rho'_j + 1) / v_j of the covariance in GEL's first-order condition."""
    _, first, second = kernels.criterion(v, gamma)
    # Near v = 0 the quotient cancels, and the trapezoid rule is exact to rounding.
    return np.divide(first - 1, v, out=(1 + second) / 2, where=np.abs(v) > 1e-5)


def _pooling(moments: Moments) -> tuple[Sparse | None, float]:
    """The sparse matrix that takes the moments to the q_j (None for the identity), and s."""
    dependence = moments.dependence
    if dependence.kind == "robust":
        return None, 1.0
    if dependence.hac is None:
        start = np.eye(moments.K + 1)[-1]
        return moments.at(start).total(lambda rows: rows.clusters[0].summing(None)).tocsr(), 1.0
    h, purpose = dependence.lags + 1, "Empirical likelihood with this many lags"
    advice = "Use fewer lags, or CUE."
    # Each row is in h windows, and so is each place on the line, which grows with the lags too.
    require_memory(2 * dependence.nobs * h, purpose, advice)
    places = dependence.line(dependence.lags)
    n = dependence.nobs if places is None else places.count
    require_memory(2.5 * n * h + 2 * (n + h) * moments.M, purpose, advice)
    windows = sparse.diags_array([h**-0.5] * h, offsets=-np.arange(h), shape=(n + h - 1, n))
    return (windows if places is None else windows @ places.summing(None)).tocsr(), h**0.5
