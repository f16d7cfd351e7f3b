"""The overidentification test of Chao, Hausman, Newey, Swanson and Woutersen (2014).

For HFUL's residual e and the K columns of P, T = K + sum P_ij e_i e_j / sqrt(V) is compared with a
chi-squared(k - g). Here V = sum P_ij^2 e_i^2 e_j^2 / K, and both sums are over i != j.
"""

import math
from dataclasses import dataclass

from fastiv._algebra.space.projection import Onto, PairSum
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INSTRUMENTS
from fastiv._equation.standard_rows import StandardRows
from fastiv._estimators.jackknife.deleted_diagonal import HFUL
from fastiv._hypotheses.base import INDEPENDENT_ROWS, SpecificationTest, check_controls
from fastiv._inference.hypothesis import TestResult, overidentification_test
from fastiv._inference.pair_sums import pair_sum_of
from fastiv._inference.specification import projected_square
from fastiv._inference.support.variances import ROUNDING
from fastiv._types import Array


@dataclass(frozen=True)
class ManyInstrumentOverid(SpecificationTest):
    """The overidentification test for many instruments and heteroskedasticity."""

    name, title = "many_instrument_overid", "Many-instrument overidentification"
    needs = (INSTRUMENTS, INDEPENDENT_ROWS)

    partial: bool | None = None

    def _result(self, equation: Equation) -> TestResult:
        fit = HFUL(partial=self.partial)._solve(equation)
        result = _at_residual(self.title, fit.equation, fit.a, fit.details.partial)
        check_controls(self.title, equation)
        return result


def _at_residual(name: str, equation: Equation, a: Array, partial: bool) -> TestResult:
    """The test at the residual U a."""
    form = equation.form
    onto = Onto.INSTRUMENTS if partial else Onto.BOTH

    def sums(rows: StandardRows) -> tuple[float, PairSum]:
        squares = rows.residuals(a)[:, None] ** 2
        return ((rows.ht if partial else rows.h) @ squares).item(), pair_sum_of(rows, squares, onto)

    own, pair_sum = equation.total(sums)
    count, variance = form.k + (0 if partial else form.l), pair_sum.value()
    if not variance.item() > ROUNDING * count * (a @ a / form.n) ** 2:
        return TestResult(name, reason="its variance is zero")
    eJe = projected_square(form.A, a) - own
    return overidentification_test(
        name, eJe / math.sqrt(variance.item() / count) + count, form.k - form.g
    )
