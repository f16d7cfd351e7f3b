"""The façade's tests and confidence sets for linear models."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fastiv._algebra import small
from fastiv._base_model import BaseModel
from fastiv._errors import (
    DependenceWarning,
    InputError,
    ManyControlsWarning,
    UnusedOptionWarning,
    check_choice,
    check_level,
    finite_vector,
    warn,
)
from fastiv._estimators.base import Estimator
from fastiv._estimators.jackknife import HFUL
from fastiv._inference import specification, weak
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.jackknife_ar import JackknifeAR
from fastiv._inference.leave_out_tests import LeaveOutAR, LeaveOutLM
from fastiv._inference.sets import ConfidenceSet
from fastiv._problem import Problem
from fastiv._progress import showing
from fastiv._report.first_stage import FirstStage
from fastiv._report.result import Result

_WEAK_TESTS: dict[str, Any] = {
    "ar": weak.AndersonRubin,
    "ar_robust": weak.RobustAndersonRubin,
    "lm": weak.KleibergenLM,
    "clr": weak.ConditionalLR,
    "jackknife_ar": JackknifeAR,
    "leave_out_lm": LeaveOutLM,
    "leave_out_ar": LeaveOutAR,
}
_VARIANCES = ("cross-fit", "simple")


class Diagnostics(BaseModel):
    _problem: Problem

    @contextlib.contextmanager
    def _working(self, label: str) -> Iterator[None]:
        with showing(label, self._progress), self._problem.threads():
            yield

    def _problem_of(self, result: Result) -> Problem:
        problem = self._problem
        if isinstance(result, Result) and "leverage one" in result.dropped_rows:
            problem = problem.without_leverage_one()
        self._check_own(result, problem.description)
        return problem

    def first_stage(self) -> FirstStage:
        """The strength of the instruments.

        Returns
        -------
        FirstStage
        """
        return FirstStage(self._problem, self._progress)

    def sargan(self, result: Result | None = None) -> TestResult:
        """Sargan's test of the overidentifying restrictions, for homoskedastic errors.

        Parameters
        ----------
        result : Result, optional
            The fit whose residuals are tested. The default is 2SLS.

        Returns
        -------
        TestResult
        """
        form = (self._problem if result is None else self._problem_of(result)).form
        if result is None:
            a = small.null_direction(form.A[:-1])[0]
        else:
            a = form.direction_of(result._estimate.params)
        return self._independent(specification.sargan(form.A, a, form.n, form.k - form.g))

    def hansen_j(self) -> TestResult:
        """Hansen's test of the overidentifying restrictions, with the model's robust weights.

        Returns
        -------
        TestResult
        """
        with self._working("Hansen's J"):
            return specification.hansen_j(self._problem)

    def many_instrument_overid(self, partial: bool | None = None) -> TestResult:
        """The overidentification test for many instruments and heteroskedasticity.

        It is that of Chao, Hausman, Newey, Swanson and Woutersen (2014), on HFUL's residuals.

        Parameters
        ----------
        partial : bool, optional
            As for `HFUL`.

        Returns
        -------
        TestResult
        """
        with self._working("Overidentification test"):
            fit = HFUL(partial=partial)._solve(self._problem)
            test = specification.many_instrument(fit.problem, fit.a, fit.details.partial)
        self._check_controls(test.name)
        return self._independent(test)

    def wu_hausman(self) -> TestResult:
        """The Wu-Hausman F test that the regressors are exogenous, for homoskedastic errors.

        Returns
        -------
        TestResult
        """
        return self._independent(specification.wu_hausman(self._problem))

    def weak_test(self, name: str, beta0: Any, *, variance: str = "cross-fit") -> TestResult:
        """Test the endogenous regressors' coefficients, however weak the instruments.

        Parameters
        ----------
        name : {"ar", "ar_robust", "lm", "clr", "jackknife_ar", "leave_out_lm", "leave_out_ar"}
            Anderson-Rubin, classical or robust; Kleibergen's LM; Moreira's conditional
            likelihood ratio; the jackknife AR of Mikusheva and Sun, for many instruments. The
            last two are for many instruments with clusters or many controls.
        beta0 : float or sequence of float
            The value of each coefficient under the null.
        variance : {"cross-fit", "simple"}
            Of the jackknife AR. The simple one is never negative, but has less power.

        Returns
        -------
        TestResult
        """
        form, values = self._problem.form, np.array(finite_vector("beta0", beta0))
        if len(values) != form.g:
            raise InputError(f"beta0 has {len(values)} values, for {form.g} endogenous regressors.")
        with self._working("Test"):
            test = self._weak_test(name, variance)
            return test.test(test.problem.form.direction_of(values))

    def confidence_set(
        self,
        name: Estimator | str,
        level: float = 0.95,
        *,
        term: str | None = None,
        variance: str = "cross-fit",
    ) -> ConfidenceSet:
        """The values of a coefficient that a test does not reject.

        Parameters
        ----------
        name : str or Estimator
            A test of `weak_test`, for a model with one endogenous regressor. Or `CEL`, `CEEL` or
            `LocalGEL`, for its likelihood-ratio set, which is not robust to weak instruments.
        level : float
        term : str, optional
            The coefficient of a likelihood-ratio set. The default is the first.
        variance : {"cross-fit", "simple"}
            As for `weak_test`.

        Returns
        -------
        ConfidenceSet
            It may be empty, unbounded or in pieces.
        """
        if not isinstance(name, str) or name.lower() in ("cel", "ceel"):
            check_choice("variance", variance, _VARIANCES)
            if variance != "cross-fit":
                warn(
                    UnusedOptionWarning(
                        f"variance={variance!r} has no effect on a likelihood-ratio set: it is for "
                        "'jackknife_ar'."
                    )
                )
            return super().confidence_set(name, level, term=term)
        check_level(level)
        check_choice("test", name, (*_WEAK_TESTS, "cel", "ceel"))
        form = self._problem.form
        if form.g != 1 or term not in (None, self._description.coefficients[0]):
            raise InputError(
                f"The {name!r} set is for the one endogenous regressor of a model. With several, "
                "use weak_test on a grid."
            )
        with self._working("Confidence set"):
            test = self._weak_test(name, variance)
            accepted, (slope, origin) = test.accepted(level), test.problem.form.to_user[0, -2:]
        intervals = [(origin - slope * low, origin - slope * high) for low, high in accepted]
        return ConfidenceSet(
            test.name, level, [(float(a), float(b)) for a, b in intervals], test.note
        )

    def _weak_test(self, name: str, variance: str) -> weak.WeakTest:
        check_choice("test", name, _WEAK_TESTS)
        check_choice("variance", variance, _VARIANCES)
        kind = _WEAK_TESTS[name]
        if kind.assumes_independence:
            self._independent(TestResult(kind.name))
        if kind is JackknifeAR:
            self._check_controls(kind.name)
            return JackknifeAR(self._problem, variance)
        if variance != "cross-fit":
            raise InputError("variance applies to 'jackknife_ar' only.")
        test = kind(self._problem)
        if test.problem is not self._problem:
            self._announce(test.problem.description.warnings())
        for warning in test.warnings:
            warn(warning)
        return test

    def _independent(self, test: TestResult) -> TestResult:
        """Warn, and say so in the test, if the rows are not independent as it assumes."""
        if self._problem.dependence.kind == "robust":
            return test
        warn(
            DependenceWarning(
                f"The {test.name} test assumes independent rows, unlike the model. "
                "hansen_j and 'ar_robust' allow for their dependence, and with one-way clusters so "
                "do 'leave_out_lm' and 'leave_out_ar'."
            )
        )
        return replace(test, reason=test.reason or "it assumes independent rows")

    def _check_controls(self, name: str) -> None:
        shift = specification.control_shift(self._problem)
        if shift > 0.1:
            warn(
                ManyControlsWarning(
                    f"This many controls shift the {name} statistic by about {shift:.2f} standard "
                    "deviations, so it rejects too often."
                )
            )
