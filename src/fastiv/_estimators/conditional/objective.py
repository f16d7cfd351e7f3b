"""The objective of a conditional estimator: the sum of its windows' Cressie-Read distances."""

import functools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fastiv import _machine
from fastiv._algebra.space.block import add
from fastiv._estimators.conditional.residual import Residual
from fastiv._estimators.conditional.windows import Windows
from fastiv._types import Array, Indices
from fastiv.kernels import euclidean, local_gel
from fastiv.kernels.minimum import Point

_NO_ENDS, _NO_GRADIENT = np.empty((0, 2, 2)), np.empty(0)


class LocalObjective:
    """The objective Q at one bandwidth, as a function of the direction a.

    ``adjust`` adds the artificial residual to each window. ``c`` is each window's weight in the
    Euclidean objective and in the variance.
    """

    def __init__(self, residual: Residual, windows: Windows, gamma: float, adjust: bool) -> None:
        self.residual, self.windows, self.gamma, self.adjust = residual, windows, gamma, adjust
        self.tick: Callable[[int], object] = lambda count: None  # told of every evaluation
        # Windows of one row are left out; under the adjustment thin ones fade out.
        self.c: Array = np.where(windows.has_neighbour, (1 - windows.s) ** 2 if adjust else 1.0, 0)
        self.is_scannable = residual.is_linear and residual.K == 1

    @cached_property
    def _shift(self) -> Array:
        """The multiple of each window's squared mean in the Euclidean denominator."""
        s = self.windows.s
        return s - self.c / (1 + s) if self.adjust else np.full(len(s), -1.0)

    @cached_property
    def _distinct(self) -> tuple[Indices, Array]:
        """The first row of each distinct window that is used, and how many rows share it."""
        rows, counts = self.windows.layout.distinct
        used = self.windows.has_neighbour[rows]
        return rows[used], counts[used].astype(float)

    @cached_property
    def _stored_means(self) -> Array:
        """Each window's means of a linear residual's columns u_i, and of u_i u_j for i <= j."""
        U = self.residual.U(np.ones(self.residual.K + 1))
        first, second = np.tril_indices(len(U))
        return self.windows.means(np.vstack([U, U[first] * U[second]]))

    def values(self, points: Array) -> Array:
        """Q at each row of ``points``."""
        stored = (self.residual.K + 1) * (self.residual.K + 4) / 2  # means, where a point takes two
        is_worth_storing = self.is_scannable or (
            self.residual.is_linear and stored <= min(len(points), 64)
        )
        if self.gamma == 1 and is_worth_storing:
            self.tick(len(points))
            terms, n = (self._stored_means, self.c, self._shift, points), len(self.c)
            parts = _machine.split(
                lambda *part: euclidean.scan(*terms, *part), n, 10.0 * n * len(points)
            )
            return functools.reduce(add, parts)
        if self.gamma != 1 and self.residual.is_linear:
            return self._solve(self.residual.U(points[0]), points)[0]
        return np.array([self._of_residual(self.residual(a), False)[0] for a in points])

    def value(self, a: Array) -> float:
        return float(self.values(a[None])[0])

    def bounded_values(self, points: Array, ends: Array) -> tuple[Array, Array]:
        """Q at each point, and lower bounds of CEL's Q on the segments to its two ``ends``."""
        values, bounds, _ = self._solve(self.residual.U(points[0]), points, ends)
        return values, bounds.min(axis=2)

    def gradient(self, a: Array) -> tuple[float, Array]:
        """Q and its gradient in a."""
        value, slopes = self._of_residual(self.residual(a), True)
        return value, self.residual.U(a).dot(slopes) if value < np.inf else np.full(len(a), np.nan)

    def point(self, a: Array, central: bool = False) -> Point:
        """The point that a Newton search needs, on the likelihood-ratio scale 2 Q.

        Its Hessian comes from differences of the gradient.
        """
        value, gradient = self.gradient(a)
        if value == np.inf:
            return Point(a, value)
        # Q ignores the length of a, so the Hessian takes a to minus the gradient.
        moves = np.delete(np.eye(len(a)), np.abs(a).argmax(), axis=0)
        h = (1e-5 if central else 1e-7) * np.linalg.norm(a)
        changes = [
            (
                self.gradient(a + h * move)[1]
                - (self.gradient(a - h * move)[1] if central else gradient)
            )
            / (2 * h if central else h)
            for move in moves
        ]
        hessian = np.linalg.solve(np.vstack([moves, a]), np.vstack([*changes, -gradient]))
        if not np.isfinite(hessian).all():
            return Point(a, np.inf)
        return Point(a, 2 * value, gradient, (hessian + hessian.T) / 2)

    def _of_residual(self, g: Array, with_slopes: bool) -> tuple[float, Array]:
        """Q and its derivatives in the residuals."""
        if not np.abs(g).max() < 1e100:
            return np.inf, g
        if self.gamma != 1:
            values, _, slopes = self._solve(g[None], np.ones((1, 1)), with_slopes=with_slopes)
            return values.item(), slopes
        self.tick(1)
        windows = self.windows
        value, slopes = euclidean.value_and_slopes(
            windows.means(np.array([g, g * g])), self.c, self._shift
        )
        if not with_slopes:
            return value, g
        in_mean, in_square = windows.sums(slopes / windows.totals)  # k is symmetric
        return value, in_mean + 2 * g * in_square

    def _solve(
        self, U: Array, points: Array, ends: Array = _NO_ENDS, with_slopes: bool = False
    ) -> tuple[Array, Array, Array]:
        """Solve every window's inner problem, for Q, its lower bounds and its derivatives."""
        windows, (rows, counts) = self.windows, self._distinct

        def work(part: slice) -> tuple[Array, Array, Array]:
            slopes = np.zeros(U.shape[1]) if with_slopes else _NO_GRADIENT
            found = local_gel.evaluate(
                windows.z, windows.bandwidths, rows[part], counts[part], windows.lo, windows.hi,
                U, self.gamma, self.adjust, points, ends, slopes,
            )  # fmt: skip
            return *found, slopes

        parts = windows.split(work, rows, len(points))
        self.tick(len(points))
        return functools.reduce(add, parts)
