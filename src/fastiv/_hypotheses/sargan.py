"""The overidentification test of Sargan (1958).

N e'P e / e'e is chi-squared(k - g). The k-class fits report it too, with the same code.
"""

from dataclasses import dataclass

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INSTRUMENTS
from fastiv._hypotheses.base import INDEPENDENT_ROWS, SpecificationTest
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.specification import sargan


@dataclass(frozen=True)
class Sargan(SpecificationTest):
    """Sargan's test on the residuals of these coefficients, or of 2SLS if there are none."""

    name, title = "sargan", "Sargan"
    needs = (INSTRUMENTS.of("Sargan's test"), INDEPENDENT_ROWS)

    params: tuple[float, ...] = ()

    def _result(self, equation: Equation) -> TestResult:
        form, params = equation.form, np.array(self.params)
        a = form.direction_of(params) if self.params else linalg.null_direction(form.A[:-1])[0]
        return sargan(form.A, a, form.n, form.k - form.g)
