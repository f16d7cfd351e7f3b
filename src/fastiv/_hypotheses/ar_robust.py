"""The Anderson-Rubin test as a Wald test of the reduced form (Chernozhukov and Hansen 2008).

For the null's residual e and m = Qz'e, the statistic m'inv(V) m is chi-squared(k). V is the robust,
clustered or HAC covariance of m, from the residuals M e.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fastiv._equation.equation import Equation
from fastiv._errors import IdentificationError
from fastiv._hypotheses.base import WeakTest
from fastiv._hypotheses.forms import Forms
from fastiv._inference.dependence import meat
from fastiv._inference.hypothesis import TestResult, chi_squared_test, joined
from fastiv._inference.robust_wald import Residual, wald_statistic, whitened_fit
from fastiv._inference.sets import Interval, Invertible, by_scan, line_grid
from fastiv._inference.specification import SINGULAR
from fastiv._inference.strength import leverage_caveat
from fastiv._types import Array


@dataclass(frozen=True)
class RobustAndersonRubin(WeakTest):
    """The Anderson-Rubin test in Wald form, with the model's robust covariance."""

    name, title = "ar_robust", "Robust Anderson-Rubin"
    needs, sums_over_clusters = (), True

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self.title, equation)


class _Forms(Forms):
    def __init__(self, name: str, equation: Equation) -> None:
        super().__init__(name, equation)
        is_crowded = self.k**2 > equation.dependence.effective_rows / 4
        crowded = (
            "with so many instruments for the sample it rejects too often; use 'wild_ar' or 'kj'"
        )
        self.note = joined(leverage_caveat(equation), crowded * bool(is_crowded))

    def test(self, a: Array) -> TestResult:
        statistic = float(np.sum((whitened_fit(self.equation, Residual(a)) @ a) ** 2))
        if math.isnan(statistic):
            return TestResult(self.name, reason=SINGULAR)
        return replace(chi_squared_test(self.name, statistic, self.k), reason=self.note)

    def accepted(self, level: float) -> list[Interval]:
        equation, critical = self.equation.with_basis, special.chdtri(self.k, 1 - level)

        def block(i: int, j: int) -> Array:
            x, y = (lambda rows, c=c: rows.basis.Qz.scaled(rows.V[:, c]) for c in (i, j))
            return meat(equation, x, equation.dependence.kind, y)

        xx, xy, yy = block(0, 0), block(0, 1), block(1, 1)
        xy = xy + xy.T

        def excess(theta: float) -> float:
            covariance = theta**2 * xx - theta * xy + yy
            statistic = wald_statistic(equation, covariance, equation.form.explained @ [-theta, 1])
            is_rounding = covariance.trace() <= Residual(np.array([-theta, 1])).floor(equation.form)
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
