"""The overidentification test of Hansen (1982).

J = min g'inv(Omega) g is chi-squared(k - g), for the moments g = Qz'e and their covariance at 2SLS.
"""

from dataclasses import dataclass

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INSTRUMENTS
from fastiv._equation.standard_form import least_criterion
from fastiv._hypotheses.base import SpecificationTest
from fastiv._inference.hypothesis import TestResult, overidentification_test
from fastiv._inference.robust_wald import Residual, whitened_fit
from fastiv._inference.specification import SINGULAR
from fastiv._inference.support.nested import usable


@dataclass(frozen=True)
class HansenJ(SpecificationTest):
    """Hansen's test: the two-step GMM criterion, with the controls partialled out."""

    name, title = "hansen_j", "Hansen's J"
    needs = (INSTRUMENTS,)

    def _result(self, equation: Equation) -> TestResult:
        name, (left, note) = self.title, usable(equation)
        if left is None:
            return TestResult(name, reason=note)
        form = left.form
        m = whitened_fit(left, Residual(linalg.null_direction(form.A[:-1])[0], is_structural=True))
        if np.isnan(m).any():
            return TestResult(name, reason=SINGULAR)
        return overidentification_test(name, least_criterion(m), form.k - form.g)._noting(note)
