"""Tests that keep their size with weak instruments, and the sets that invert them.

A hypothesis is a direction a = [-theta, 1] in `StandardForm`, with residual Y a.
Sets are for one endogenous regressor, and are intervals of theta.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from fastiv._algebra import linalg
from fastiv._errors import IdentificationError
from fastiv._inference.dependence import meat
from fastiv._inference.hypothesis import TestResult, chi_squared_test, joined
from fastiv._inference.robust_wald import Residual, wald_statistic, whitened_fit
from fastiv._inference.sets import Interval, Invertible, by_scan, line_grid, where_nonpositive
from fastiv._inference.specification import SINGULAR
from fastiv._inference.strength import leverage_caveat
from fastiv._problem import Problem
from fastiv._types import Array, lazy

LINE = np.array([Polynomial([0.0, -1.0]), Polynomial([1.0])])  # a = [-theta, 1] as polynomials


class WeakTest(Invertible):
    """The base of a linear model's weak-instrument tests, which work in standard form.

    A subclass gives `test` and `accepted`. ``A`` is Y'Pt Y, and ``Om`` is the covariance of the
    reduced form's errors, Y'M Y / df.
    """

    assumes_independence: ClassVar[bool] = True
    sums_over_clusters: ClassVar[bool] = False  # the instruments' moments, as they are

    def __init__(self, problem: Problem) -> None:
        form = problem.form
        self.problem, self.k, self.df = problem, form.k, form.df_first_stage
        self.warnings = []
        self.A, self.Om = form.A, form.unexplained.T @ form.unexplained / self.df

    @classmethod
    def require_support(cls, problem: Problem) -> None:
        """Raise `InputError` if the model is of a kind that the test cannot take."""

    @abstractmethod
    def test(self, a: Array) -> TestResult:
        """The test that the true direction is a."""

    @abstractmethod
    def accepted(self, level: float) -> list[Interval]:
        """The intervals of theta, in standard form, that the test does not reject."""

    def at(self, values: Array) -> TestResult:
        return self.test(self.problem.form.direction_of(values))

    def intervals(self, level: float) -> list[Interval]:
        slope, origin = self.problem.form.to_user[0, -2:]
        return [(origin - slope * low, origin - slope * high) for low, high in self.accepted(level)]

    def _QS(self, a: Array) -> float:
        """The statistic QS = e'Pt e / (e'M e / df), which is k times Anderson and Rubin's F."""
        return float(a @ self.A @ a / (a @ self.Om @ a))

    def _QS_at_most(self, limit: float) -> list[Interval]:
        """The intervals of theta where QS is at most ``limit``."""
        return where_nonpositive(LINE @ (self.A - limit * self.Om) @ LINE)


class AndersonRubin(WeakTest):
    """The Anderson-Rubin F test, for homoskedastic and independent errors."""

    name = "Anderson-Rubin"

    def test(self, a: Array) -> TestResult:
        F = self._QS(a) / self.k
        return TestResult(self.name, F, float(special.fdtrc(self.k, self.df, F)), (self.k, self.df))

    def accepted(self, level: float) -> list[Interval]:
        return self._QS_at_most(self.k * special.fdtri(self.k, self.df, level))


class RobustAndersonRubin(WeakTest):
    """The Anderson-Rubin test in Wald form, with the model's robust covariance."""

    name = "Robust Anderson-Rubin"
    assumes_independence, sums_over_clusters = False, True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        is_crowded = self.k**2 > problem.dependence.effective_rows / 4
        crowded = (
            "with so many instruments for the sample it rejects too often; use 'wild_ar' or 'kj'"
        )
        self.note = joined(leverage_caveat(problem), crowded * bool(is_crowded))

    def test(self, a: Array) -> TestResult:
        statistic = float(np.sum((whitened_fit(self.problem, Residual(a)) @ a) ** 2))
        if math.isnan(statistic):
            return TestResult(self.name, reason=SINGULAR)
        return replace(chi_squared_test(self.name, statistic, self.k), reason=self.note)

    def accepted(self, level: float) -> list[Interval]:
        problem, critical = self.problem.dense, special.chdtri(self.k, 1 - level)

        def block(i: int, j: int) -> Array:
            x, y = (lambda rows, c=c: rows.basis.Qz.scaled(rows.V[:, c]) for c in (i, j))
            return meat(problem, x, problem.dependence.kind, y)

        xx, xy, yy = block(0, 0), block(0, 1), block(1, 1)
        xy = xy + xy.T

        def excess(theta: float) -> float:
            covariance = theta**2 * xx - theta * xy + yy
            statistic = wald_statistic(problem, covariance, problem.form.explained @ [-theta, 1])
            is_rounding = covariance.trace() <= Residual(np.array([-theta, 1])).floor(problem.form)
            return self._or_untested(math.nan if is_rounding else statistic - critical)

        centre, error = _two_stage(self.A)
        if excess(centre) == math.inf:
            raise IdentificationError(f"There is no {self.name} set: {SINGULAR}.")
        local = line_grid(centre, 2 * error / math.sqrt(self.df), 32)[1:-1]
        return by_scan(excess, np.concatenate([line_grid(0.0, 1.0, 96), local]))


def _two_stage(A: Array) -> tuple[float, float]:
    """The 2SLS theta, and its standard error times the root of the rows."""
    theta = A[0, 1] / A[0, 0]
    return theta, math.sqrt((1 + theta**2) / A[0, 0])


class KleibergenLM(WeakTest):
    """Kleibergen's score test, for homoskedastic and independent errors."""

    name = "Kleibergen LM"

    def test(self, a: Array) -> TestResult:
        variance = a @ self.Om @ a
        purged = linalg.identity(len(a))[:, :-1] - np.outer(a, a @ self.Om[:, :-1]) / variance
        score = purged.T @ self.A @ a
        statistic = score @ linalg.solve(purged.T @ self.A @ purged, score) / variance
        return chi_squared_test(self.name, statistic, len(score))

    def accepted(self, level: float) -> list[Interval]:
        critical = special.chdtri(1, 1 - level)
        if self.k == 1:
            return self._QS_at_most(critical)
        moved = self.Om @ LINE
        purged = np.array([moved[1], -moved[0]])  # at right angles to Om a
        score = purged @ self.A @ LINE
        return where_nonpositive(score**2 - critical * (purged @ self.A @ purged) * (LINE @ moved))


class ConditionalLR(WeakTest):
    """Moreira's conditional likelihood-ratio test, for one endogenous regressor."""

    name = "Conditional LR"

    @lazy
    def _extremes(self) -> tuple[float, float]:
        """The least and largest QS over all coefficients."""
        shares = np.linalg.eigvalsh(self.A).clip(0, 1 - 1e-15)
        low, high = self.df * shares / (1 - shares)
        return low if self.k > 1 else 0.0, high

    def _pvalue(self, QS: float) -> float:
        """The p-value at a null with this QS, conditional on the strength QT."""
        from scipy.integrate import quad

        low, high = self._extremes
        LR, QT, k = QS - low, max(low + high - QS, 0.0), self.k
        if k == 1 or LR <= 0:
            return float(special.chdtrc(1, max(LR, 0.0)))

        def integrand(t: float) -> float:
            tail = special.chdtrc(k, (QT + LR) / (1 + QT * math.sin(t) ** 2 / LR))
            return tail * math.cos(t) ** (k - 2)

        # The tail turns on where its argument passes k, which can be very near zero.
        turn = math.asin(min(math.sqrt(LR / k), 1.0))
        breaks = [
            t for t in (turn / 4, turn, 4 * turn, 32 * turn, 3 / math.sqrt(k)) if t < math.pi / 2
        ]
        area = quad(
            integrand,
            0,
            math.pi / 2,
            points=breaks,
            epsabs=0,
            epsrel=1e-10,
            limit=200,
            full_output=1,
        )[0]
        return min(2 * area / special.beta(0.5, (k - 1) / 2), 1.0)

    def test(self, a: Array) -> TestResult:
        if len(a) > 2:
            return TestResult(self.name, reason="it needs one endogenous regressor")
        QS = self._QS(a)
        return TestResult(
            self.name, max(QS - self._extremes[0], 0.0), self._pvalue(QS), _symbol="LR"
        )

    def accepted(self, level: float) -> list[Interval]:
        from scipy.optimize import brentq

        low, high = self._extremes
        if self._pvalue(high) >= 1 - level:
            return [(-math.inf, math.inf)]
        # LR never needs more than the chi-squared quantile with k degrees of freedom.
        top = min(high, low + special.chdtri(self.k, 1 - level) + 1)
        return self._QS_at_most(
            brentq(lambda QS: self._pvalue(QS) - (1 - level), low, top, xtol=1e-13)
        )
