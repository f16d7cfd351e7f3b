"""The base classes of the tests, which are small frozen values that hold options and no data.

A specification test gives one result on a model. A weak-instrument test is bound to a model, which
computes its forms once, and then serves any number of nulls and the confidence set.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from fastiv._equation.batch import AnyForm, Batch
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INDEPENDENCE, Needs, check, if_linear
from fastiv._errors import InputError, ManyControlsWarning, warn
from fastiv._hypotheses.forms import Forms, SmallForms
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Invertible, Untestable
from fastiv._inference.support.nested import Usable, usable
from fastiv._inference.support.shift import NOTICEABLE, row_shift
from fastiv._inference.support.units import obstacle

INDEPENDENT_ROWS = INDEPENDENCE._replace(
    complaint="The {what} test assumes independent rows, unlike the model. hansen_j and 'kj' allow "
    "for their dependence, and with one-way clusters so do 'wild_ar' and 'leave_out_lm'."
)
UNITS = if_linear(lambda equation: not obstacle(equation))  # to flip or to leave out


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
    def _result(self, equation: Equation) -> TestResult:
        """The test on a model that is not refused."""

    def run(self, equation: Equation) -> TestResult:
        """The test on this model, with its warnings given."""
        warnings, result = check(self.needs, equation, self), self._result(equation)
        for warning in warnings:
            warn(warning)
            result = replace(result, reason=result.reason or "it assumes independent rows")
        return result


class WeakTest(Hypothesis):
    """A test of coefficients that keeps its size however weak the instruments."""

    needs: ClassVar[Needs] = (INDEPENDENT_ROWS,)
    sums_over_clusters: ClassVar[bool] = False  # the instruments' moments, as they are
    takes_subsets: ClassVar[bool] = False  # of the endogenous regressors
    is_batched: ClassVar[bool] = False  # does it have `bind_batch`?

    @abstractmethod
    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        """The test's forms on a model that is not refused."""

    def check_options(self) -> None:
        """Refuse options that are wrong whatever the model."""

    def bind_batch(self, batch: Batch) -> SmallForms | None:
        """The test of all the coefficients in each sample of a batch, if it has such a form."""
        return None

    def cautions(self, equation: Equation) -> list[Warning]:
        """The warnings that the test is unreliable on a model, as far as advice asks for them."""
        return []

    def suits(self, equation: Equation) -> bool:
        """Whether the model has all that the test needs."""
        return all(need.is_met(equation) for need in self.needs)

    def bind(
        self, equation: Equation, which: Sequence[int], announce: Callable[[list[Warning]], None]
    ) -> Invertible:
        """The test of the coefficients at positions ``which``, with its warnings given.

        Warnings about the data go to ``announce``, which gives each only once.
        """
        if not self.takes_subsets and list(which) != list(range(equation.form.g)):
            raise InputError(
                f"The {self.name!r} test is of all the endogenous regressors, in their order, and "
                "its set is for the one endogenous regressor of a model. For one among several, "
                "use 'kj' with term=."
            )
        for warning in check(self.needs, equation, self):
            warn(warning)
        left = usable(equation) if self.sums_over_clusters else Usable(equation)
        bound = (
            Untestable(self.title, left.note)
            if left.equation is None
            else self._bound(left.equation, which)
        )
        if isinstance(bound, Forms) and "leverage one" in bound.equation.sample.dropped_rows:
            announce(bound.equation.description.warnings())
        for warning in (*left.warnings, *bound.warnings):
            warn(warning)
        return bound


class HomoskedasticTest(WeakTest):
    """A test that needs only Y'Pt Y and Y'M Y."""

    is_batched = True

    @abstractmethod
    def _forms(self, form: AnyForm) -> SmallForms:
        """The test's forms, for one sample or for a batch."""

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return self._forms(equation.form)

    def bind_batch(self, batch: Batch) -> SmallForms | None:
        return self._forms(batch)


def check_controls(name: str, equation: Equation) -> None:
    """Warn if the controls are so many that they shift a jackknife statistic."""
    if (size := row_shift(equation)) > NOTICEABLE:
        warn(
            ManyControlsWarning(
                f"This many controls shift the {name} statistic by about {size:.2f} standard "
                "deviations, so it rejects too often."
            )
        )
