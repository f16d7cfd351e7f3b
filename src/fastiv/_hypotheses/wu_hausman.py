"""The exogeneity test of Wu (1973) and Hausman (1978).

F = ((RSS_0 - RSS_1) / q) / (RSS_1 / df), where RSS_0 is that of OLS, and RSS_1 is what remains when
q first-stage residuals are added to it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._equation.equation import Equation
from fastiv._equation.needs import INSTRUMENTS
from fastiv._hypotheses.base import INDEPENDENT_ROWS, SpecificationTest
from fastiv._inference.hypothesis import TestResult


@dataclass(frozen=True)
class WuHausman(SpecificationTest):
    """The F test of the first-stage residuals, added to the OLS regression."""

    name, title = "wu_hausman", "Wu-Hausman"
    needs = (INSTRUMENTS.of("The Wu-Hausman test"), INDEPENDENT_ROWS)

    def _result(self, equation: Equation) -> TestResult:
        form = equation.form
        # X and its residuals span two orthogonal spaces, and y is orthogonal to X with length one.
        left, ranks = 0.0, []
        for X, y in (
            (form.explained[:, :-1], form.explained[:, -1]),
            (form.unexplained[:, :-1] @ form.noisy_directions(), form.unexplained[:, -1]),
        ):
            slopes, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-10)
            left += float(np.sum((y - X @ slopes) ** 2))
            ranks.append(int(rank))
        df = ranks[1], form.df_resid - ranks[1]
        statistic = max(1 - left, 0.0) / df[0] / (left / df[1])
        return TestResult(self.title, statistic, float(special.fdtrc(*df, statistic)), df)
