"""The F test of Anderson and Rubin (1949).

For the null's residual e, F = (e'Pt e / k) / (e'M e / df), with k and df degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from fastiv._equation.equation import Equation
from fastiv._hypotheses.base import WeakTest
from fastiv._hypotheses.forms import Forms
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval, Invertible
from fastiv._types import Array


@dataclass(frozen=True)
class AndersonRubin(WeakTest):
    """The Anderson-Rubin F test, for homoskedastic and independent errors."""

    name, title = "ar", "Anderson-Rubin"

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self.title, equation)


class _Forms(Forms):
    def test(self, a: Array) -> TestResult:
        F = self._QS(a) / self.k
        return TestResult(self.name, F, float(special.fdtrc(self.k, self.df, F)), (self.k, self.df))

    def accepted(self, level: float) -> list[Interval]:
        return self._QS_at_most(self.k * special.fdtri(self.k, self.df, level))
