"""Tests for many weak instruments and clusters, from the unbiased variant of `leave_out`."""

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from fastiv._algebra import linalg
from fastiv._errors import ManyControlsWarning
from fastiv._inference.hypothesis import TestResult, chi_squared_test
from fastiv._inference.leave_out import LeaveOut, Variant, leave_out, with_positive_part
from fastiv._inference.sets import Interval, between_cuts, real_roots
from fastiv._inference.support import shift
from fastiv._hypotheses.weak import LINE, WeakTest
from fastiv._problem import Problem
from fastiv._types import Array

STRONG_ENOUGH = 4.14  # Mikusheva and Sun's threshold for independent rows


class LeaveOutTest(WeakTest):
    """The base of the tests that leave out each row's own cluster."""

    assumes_independence = False

    def __init__(self, problem: Problem) -> None:
        self.left_out = leave_out(problem)
        super().__init__(self.left_out.problem)
        self.warnings = self.left_out.warnings
        self.identity = linalg.identity(self.problem.form.g + 1)


class LeaveOutLM(LeaveOutTest):
    """The leave-out score test, LM = e'F inv(own + pair+) F'e for the instruments F."""

    name = "Leave-out LM"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.FY, self.own, self.pair = self.problem.shared(self.name, self._sums)

    def _sums(self) -> tuple[Array, Array, Array]:
        """The product F'Y, and the own and pair terms of the variance as forms in a."""
        left_out, F = self.left_out, self.left_out.unbiased_instruments
        scores = left_out.cluster_products(left_out.AY, F)
        pair = left_out.pair_sums(Variant.UNBIASED, self.identity, self.identity[:, :-1], True)
        return F.T @ left_out.Y, np.tensordot(scores, scores, axes=(0, 0)), pair

    def test(self, a: Array) -> TestResult:
        own, pair = (np.einsum("ijmn,i,m->jn", each, a, a) for each in (self.own, self.pair))
        score, variance = self.FY @ a, with_positive_part(own, pair)
        if np.isnan(variance).any():
            return TestResult(self.name, reason="its variance is singular")
        return chi_squared_test(self.name, score @ linalg.solve(variance, score), len(score))

    def accepted(self, level: float) -> list[Interval]:
        own, pair = (LINE @ each[:, 0, :, 0] @ LINE for each in (self.own, self.pair))
        square, critical = (self.FY[0] @ LINE) ** 2, special.chdtri(1, 1 - level)
        excesses = square - critical * own, square - critical * (own + pair)
        cuts = [root for each in excesses for root in real_roots(each)]
        return between_cuts(cuts, lambda theta: any(each(theta) <= 0 for each in excesses))


class LeaveOutAR(LeaveOutTest):
    """The leave-out Anderson-Rubin test, z = e'G e / sqrt(v).

    It is compared with a chi-squared that is scaled to the same mean and variance.
    """

    name = "Leave-out Anderson-Rubin"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        left_out = self.left_out
        self.YGY, self.variance = self.problem.shared(
            self.name, lambda: _ar_sums(left_out, self.identity)
        )
        self.ar_df = min(left_out.k, left_out.clusters.count - 1)
        if left_out.shift > shift.LARGE:
            self.warnings.append(
                ManyControlsWarning(
                    "With this many controls that cross clusters (a shift of "
                    f"{left_out.shift:.2f}), the {self.name} test rejects too often. Use "
                    "'leave_out_lm'."
                )
            )

    def test(self, a: Array) -> TestResult:
        v = float(self.variance @ a @ a @ a @ a)
        if not v > 0:
            return TestResult(self.name, reason="its variance is zero")
        z, df = float(a @ self.YGY @ a) / math.sqrt(v), self.ar_df
        return TestResult(
            self.name, z, float(special.chdtrc(df, max(df + z * math.sqrt(2 * df), 0)))
        )

    def accepted(self, level: float) -> list[Interval]:
        df = self.ar_df
        z = (special.chdtri(df, 1 - level) - df) / math.sqrt(2 * df)
        n: Polynomial = LINE @ self.YGY @ LINE
        v: Polynomial = self.variance @ LINE @ LINE @ LINE @ LINE
        return between_cuts(
            real_roots(n**2 - z**2 * v), lambda theta: n(theta) <= z * math.sqrt(max(v(theta), 0))
        )


def _ar_sums(left_out: LeaveOut, mix: Array) -> tuple[Array, Array]:
    """The products of the columns Y mix through G, and the quartic form of their variance."""
    products = mix.T @ (left_out.Y.T @ left_out.GY(Variant.UNBIASED)) @ mix
    return products, left_out.pair_sums(Variant.UNBIASED, mix, mix, True, both_ways=True)


def leave_out_f(left_out: LeaveOut) -> float:
    """The leave-out measure of strength: the z of the one regressor. NaN with several."""

    def statistic() -> float:
        n, v = (each.item() for each in _ar_sums(left_out, np.array([[1.0], [0.0]])))
        return n / math.sqrt(v) if v > 0 else math.nan

    return (
        left_out.problem.shared("leave-out F", statistic) if left_out.Y.shape[1] == 2 else math.nan
    )


def is_too_weak(left_out: LeaveOut) -> bool | None:
    """Whether `leave_out_f` is below its threshold, or None with several regressors."""
    if left_out.Y.shape[1] > 2:
        return None
    n = left_out.Y[:, 0] @ left_out.unbiased_instruments[:, 0]
    is_plainly_strong = n > STRONG_ENOUGH * math.sqrt(2 * left_out.squares_bound(0))
    return not (is_plainly_strong or leave_out_f(left_out) >= STRONG_ENOUGH)
