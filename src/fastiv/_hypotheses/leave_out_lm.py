"""The leave-out score test, for many weak instruments with clusters or many controls.

LM = e'F inv(own + pair+) F'e is chi-squared(g). The instruments F and the two terms of the variance
are those of the unbiased variant in `_inference/leave_out.py`, a first stage that Kolesár, Min,
Wang and Zhang (2026) study.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._algebra import linalg
from fastiv._equation.equation import Equation
from fastiv._hypotheses.base import UNITS, WeakTest
from fastiv._hypotheses.forms import LINE, Forms
from fastiv._inference.hypothesis import TestResult, chi_squared_test
from fastiv._inference.leave_out import Variant, leave_out, with_positive_part
from fastiv._inference.sets import Interval, Invertible, between_cuts, real_roots
from fastiv._types import Array


@dataclass(frozen=True)
class LeaveOutLM(WeakTest):
    """The score test that leaves out each row's own cluster."""

    name, title = "leave_out_lm", "Leave-out LM"
    needs = (UNITS,)

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self.title, equation)


class _Forms(Forms):
    def __init__(self, name: str, equation: Equation) -> None:
        self.left_out = leave_out(equation)
        super().__init__(name, self.left_out.equation)
        self.warnings = self.left_out.warnings
        self.FY, self.own, self.pair = self.equation.shared(self.name, self._sums)

    def _sums(self) -> tuple[Array, Array, Array]:
        """The product F'Y, and the own and pair terms of the variance as forms in a."""
        left_out, F = self.left_out, self.left_out.unbiased_instruments
        identity = linalg.identity(self.equation.form.g + 1)
        scores = left_out.cluster_products(left_out.AY, F)
        pair = left_out.pair_sums(Variant.UNBIASED, identity, identity[:, :-1], True)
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
