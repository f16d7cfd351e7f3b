"""The base classes of the tests, which are small frozen values that hold options and no data.

A specification test gives one result on a model. A weak-instrument test is bound to a model, which
computes its forms once, and then serves any number of nulls and the confidence set.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from fastiv._equation.equation import Problem
from fastiv._equation.needs import INDEPENDENCE, Needs, check, if_linear
from fastiv._errors import InputError, ManyControlsWarning, warn
from fastiv._hypotheses.forms import Forms
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Invertible, Untestable
from fastiv._inference.support.nested import Usable, usable
from fastiv._inference.support.shift import NOTICEABLE, row_shift
from fastiv._inference.support.units import obstacle

INDEPENDENT_ROWS = INDEPENDENCE._replace(
    complaint="The {what} test assumes independent rows, unlike the model. hansen_j and 'kj' allow "
    "for their dependence, and with one-way clusters so do 'wild_ar' and 'leave_out_lm'."
)
UNITS = if_linear(lambda problem: not obstacle(problem))  # to flip or to leave out


@dataclass(frozen=True)
class Hypothesis(ABC):
    """A test of any kind. Its fields are its options."""

    name: ClassVar[str]  # as a user types it
    title: ClassVar[str]  # as its result shows it
    needs: ClassVar[Needs]

    def __str__(self) -> str:
        return self.title


class SpecificationTest(Hypothesis):
    """A test of the overidentifying restrictions, or of exogeneity."""

    @abstractmethod
    def _result(self, problem: Problem) -> TestResult:
        """The test on a model that is not refused."""

    def run(self, problem: Problem) -> TestResult:
        """The test on this model, with its warnings given."""
        warnings, result = check(self.needs, problem, self), self._result(problem)
        for warning in warnings:
            warn(warning)
            result = replace(result, reason=result.reason or "it assumes independent rows")
        return result


class WeakTest(Hypothesis):
    """A test of coefficients that keeps its size however weak the instruments."""

    needs: ClassVar[Needs] = (INDEPENDENT_ROWS,)
    sums_over_clusters: ClassVar[bool] = False  # the instruments' moments, as they are
    takes_subsets: ClassVar[bool] = False  # of the endogenous regressors

    @abstractmethod
    def _bound(self, problem: Problem, which: Sequence[int]) -> Invertible:
        """The test's forms on a model that is not refused."""

    def cautions(self, problem: Problem) -> list[Warning]:
        """The warnings that the test is unreliable on a model, as far as advice asks for them."""
        return []

    def suits(self, problem: Problem) -> bool:
        """Whether the model has all that the test needs."""
        return all(need.is_met(problem) for need in self.needs)

    def bind(
        self, problem: Problem, which: Sequence[int], announce: Callable[[list[Warning]], None]
    ) -> Invertible:
        """The test of the coefficients at positions ``which``, with its warnings given.

        Warnings about the data go to ``announce``, which gives each only once.
        """
        if not self.takes_subsets and list(which) != list(range(problem.form.g)):
            raise InputError(
                f"The {self.name!r} test is of all the endogenous regressors, in their order, and "
                "its set is for the one endogenous regressor of a model. For one among several, "
                "use 'kj' with term=."
            )
        for warning in check(self.needs, problem, self):
            warn(warning)
        left = usable(problem) if self.sums_over_clusters else Usable(problem)
        bound = (
            Untestable(self.title, left.note)
            if left.problem is None
            else self._bound(left.problem, which)
        )
        if isinstance(bound, Forms) and "leverage one" in bound.problem.sample.dropped_rows:
            announce(bound.problem.description.warnings())
        for warning in (*left.warnings, *bound.warnings):
            warn(warning)
        return bound


def check_controls(name: str, problem: Problem) -> None:
    """Warn if the controls are so many that they shift a jackknife statistic."""
    if (size := row_shift(problem)) > NOTICEABLE:
        warn(
            ManyControlsWarning(
                f"This many controls shift the {name} statistic by about {size:.2f} standard "
                "deviations, so it rejects too often."
            )
        )
