"""The leave-out Anderson-Rubin test, which extends that of Mikusheva and Sun (2022) to clusters.

z = e'G e / sqrt(v), for the unbiased G of `_inference/leave_out.py`. It is compared with a
chi-squared that is scaled to the same mean and variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from numpy.polynomial import Polynomial
from scipy import special

from fastiv._algebra import linalg
from fastiv._equation.equation import Equation
from fastiv._errors import ManyControlsWarning
from fastiv._hypotheses.base import UNITS, WeakTest
from fastiv._hypotheses.forms import LINE, Forms
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.leave_out import leave_out
from fastiv._inference.leave_out_strength import ar_sums
from fastiv._inference.sets import Interval, Invertible, between_cuts, real_roots
from fastiv._inference.support import shift
from fastiv._types import Array


@dataclass(frozen=True)
class LeaveOutAR(WeakTest):
    """The Anderson-Rubin test that leaves out each row's own cluster."""

    name, title = "leave_out_ar", "Leave-out Anderson-Rubin"
    needs = (UNITS,)

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self.title, equation)


class _Forms(Forms):
    def __init__(self, name: str, equation: Equation) -> None:
        left_out = leave_out(equation)
        super().__init__(name, left_out.equation)
        self.warnings = left_out.warnings
        self.YGY, self.variance = self.equation.shared(
            self.name, lambda: ar_sums(left_out, linalg.identity(self.equation.form.g + 1))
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
