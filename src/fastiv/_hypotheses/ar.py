"""The F test of Anderson and Rubin (1949).

For the null's residual e, F = (e'Pt e / k) / (e'M e / df), with k and df degrees of freedom.
"""

from dataclasses import dataclass

from scipy import special

from fastiv._equation.batch import AnyForm
from fastiv._hypotheses.base import HomoskedasticTest
from fastiv._hypotheses.forms import Place, SmallForms
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval
from fastiv._types import Array


@dataclass(frozen=True)
class AndersonRubin(HomoskedasticTest):
    """The Anderson-Rubin F test, for homoskedastic and independent errors."""

    name, title = "ar", "Anderson-Rubin"

    def _forms(self, form: AnyForm) -> SmallForms:
        return _Forms(self.title, form)


class _Forms(SmallForms):
    def statistics(self, a: Array) -> tuple[Array, Array]:
        F = self._QS(a) / self.k
        return F, special.fdtrc(self.k, self.df, F)

    def test(self, a: Array) -> TestResult:
        return TestResult(self.name, *self._figures(a), (self.k, self.df))

    def accepted(self, level: float, s: Place) -> list[Interval]:
        return self._QS_at_most(self.k * special.fdtri(self.k, self.df, level), s)
