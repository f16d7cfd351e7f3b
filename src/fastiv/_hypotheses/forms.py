"""The quadratic forms from which a linear model's weak-instrument tests start.

A hypothesis is a direction a = [-theta, 1] in `StandardForm`, with residual e = Y a.
Sets are for one endogenous regressor, and are intervals of theta.
"""

from abc import abstractmethod

import numpy as np
from numpy.polynomial import Polynomial

from fastiv._equation.batch import AnyForm
from fastiv._equation.equation import Equation
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval, Invertible, where_quadratic_nonpositive
from fastiv._types import Array

LINE = np.array([Polynomial([0.0, -1.0]), Polynomial([1.0])])  # a = [-theta, 1] as polynomials

type Place = int | tuple[()]  # of a sample in a batch's arrays; () takes the whole of a single one


def quadratic(matrix: Array, a: Array) -> Array:
    """The number a' matrix a, for each row a."""
    return np.vecdot(a @ matrix, a)


class AnyForms(Invertible):
    """A weak-instrument test bound to one linear model, or to each sample of a batch.

    ``A`` is Y'Pt Y, and ``Om`` is the covariance of the reduced form's errors, Y'M Y / df.
    """

    def __init__(self, name: str, form: AnyForm) -> None:
        self.form, self.k, self.df = form, form.k, form.df_first_stage
        self.name, self.warnings = name, []
        self.A, self.Om = form.A, form.unexplained.mT @ form.unexplained / self.df

    @abstractmethod
    def test(self, a: Array) -> TestResult:
        """The test that the true direction of a single model is a."""

    def at(self, values: Array) -> TestResult:
        return self.test(self._directions(values[None])[0])

    def _directions(self, nulls: Array) -> Array:
        """The direction for each row of the user's coefficients, as [..., null, entry]."""
        scale = self.form.scale
        return (scale[..., None, :, -1] - nulls @ scale[..., :-1].mT) / scale[..., -1:, -1:]

    def _in_user_units(self, accepted: list[Interval], s: Place = ()) -> list[Interval]:
        slope, origin = self.form.to_user[s][0, -2:]
        return [(origin - slope * low, origin - slope * high) for low, high in accepted]

    def _QS(self, a: Array) -> Array:
        """The statistic QS = e'Pt e / (e'M e / df), which is k times Anderson and Rubin's F."""
        return quadratic(self.A, a) / quadratic(self.Om, a)


class Forms(AnyForms):
    """A test that needs the rows of one model. A subclass gives `test` and `accepted`."""

    def __init__(self, name: str, equation: Equation) -> None:
        super().__init__(name, equation.form)
        self.equation = equation

    @abstractmethod
    def accepted(self, level: float) -> list[Interval]:
        """The intervals of theta, in standard form, that the test does not reject."""

    def intervals(self, level: float) -> list[Interval]:
        return self._in_user_units(self.accepted(level))


class SmallForms(AnyForms):
    """A test that a few small matrices settle, so that it can take a whole batch at once."""

    @abstractmethod
    def statistics(self, a: Array) -> tuple[Array, Array]:
        """The statistic and the p-value for each row a."""

    @abstractmethod
    def accepted(self, level: float, s: Place) -> list[Interval]:
        """The intervals of theta, in standard form, that the test does not reject in sample s."""

    def pvalues(self, nulls: Array) -> Array:
        return self.statistics(self._directions(nulls))[1]

    def intervals(self, level: float, s: Place = ()) -> list[Interval]:
        return self._in_user_units(self.accepted(level, s), s)

    def _figures(self, a: Array) -> tuple[float, float]:
        """The statistic and the p-value of a single model at one direction."""
        statistics, pvalues = self.statistics(a[None])
        return statistics.item(), pvalues.item()

    def _QS_at_most(self, limit: float, s: Place) -> list[Interval]:
        """The intervals of theta where QS is at most ``limit``."""
        (xx, xy), (_, yy) = (self.A[s] - limit * self.Om[s]).tolist()
        return where_quadratic_nonpositive(xx, -2 * xy, yy)
