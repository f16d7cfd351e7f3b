"""The quadratic forms from which a linear model's weak-instrument tests start.

A hypothesis is a direction a = [-theta, 1] in `StandardForm`, with residual e = Y a.
Sets are for one endogenous regressor, and are intervals of theta.
"""

from abc import abstractmethod

import numpy as np
from numpy.polynomial import Polynomial

from fastiv._equation.equation import Equation
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval, Invertible, where_nonpositive
from fastiv._types import Array

LINE = np.array([Polynomial([0.0, -1.0]), Polynomial([1.0])])  # a = [-theta, 1] as polynomials


class Forms(Invertible):
    """A weak-instrument test bound to a linear model.

    A subclass gives `test` and `accepted`. ``A`` is Y'Pt Y, and ``Om`` is the covariance of the
    reduced form's errors, Y'M Y / df.
    """

    def __init__(self, name: str, equation: Equation) -> None:
        form = equation.form
        self.equation, self.k, self.df = equation, form.k, form.df_first_stage
        self.name, self.warnings = name, []
        self.A, self.Om = form.A, form.unexplained.T @ form.unexplained / self.df

    @abstractmethod
    def test(self, a: Array) -> TestResult:
        """The test that the true direction is a."""

    @abstractmethod
    def accepted(self, level: float) -> list[Interval]:
        """The intervals of theta, in standard form, that the test does not reject."""

    def at(self, values: Array) -> TestResult:
        return self.test(self.equation.form.direction_of(values))

    def intervals(self, level: float) -> list[Interval]:
        slope, origin = self.equation.form.to_user[0, -2:]
        return [(origin - slope * low, origin - slope * high) for low, high in self.accepted(level)]

    def _QS(self, a: Array) -> float:
        """The statistic QS = e'Pt e / (e'M e / df), which is k times Anderson and Rubin's F."""
        return float(a @ self.A @ a / (a @ self.Om @ a))

    def _QS_at_most(self, limit: float) -> list[Interval]:
        """The intervals of theta where QS is at most ``limit``."""
        return where_nonpositive(LINE @ (self.A - limit * self.Om) @ LINE)
