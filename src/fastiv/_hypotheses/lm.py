"""The score test of Kleibergen (2002).

For the null's residual e, LM = e'P_D e / (e'M e / df) is chi-squared(g). D is the first-stage fit
of the regressors, once their covariance with e has been taken out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._algebra import linalg
from fastiv._equation.equation import Equation
from fastiv._hypotheses.base import WeakTest
from fastiv._hypotheses.forms import LINE, Forms
from fastiv._inference.hypothesis import TestResult, chi_squared_test
from fastiv._inference.sets import Interval, Invertible, where_nonpositive
from fastiv._types import Array


@dataclass(frozen=True)
class KleibergenLM(WeakTest):
    """Kleibergen's score test, for homoskedastic and independent errors."""

    name, title = "lm", "Kleibergen LM"

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self.title, equation)


class _Forms(Forms):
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
