"""The façade's measures of strength and specification tests, for linear models."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fastiv._algebra import small
from fastiv._base_model import BaseModel
from fastiv._errors import (
    DependenceWarning,
    ManyControlsWarning,
    check_flag,
    warn,
)
from fastiv._estimators.jackknife import HFUL
from fastiv._inference import specification
from fastiv._inference.exogeneity import exogeneity
from fastiv._inference.hypothesis import TestResult
from fastiv._problem import Problem
from fastiv._progress import showing
from fastiv._report.first_stage import FirstStage
from fastiv._report.result import Result


class Diagnostics(BaseModel):
    _problem: Problem

    @contextlib.contextmanager
    def _working(self, label: str) -> Iterator[None]:
        self._problem.require_instruments(label)
        with showing(label, self._progress), self._problem.threads():
            yield

    def _problem_of(self, result: Result) -> Problem:
        problem = self._problem
        if isinstance(result, Result) and "leverage one" in result.dropped_rows:
            problem = problem.without_leverage_one()
        if isinstance(result, Result) and result._description.is_plain and problem.form.g:
            problem = problem.regression(problem.form.g)  # the reduced form
        self._check_own(result, problem.description)
        return problem

    def _tested(self, term: str | Sequence[str] | None) -> list[int]:
        self._problem.require_instruments("A weak-instrument test")
        return super()._tested(term)

    def first_stage(self) -> FirstStage:
        """The coefficients and the strength of the instruments.

        Returns
        -------
        FirstStage
        """
        self._problem.require_instruments("A first stage")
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
        problem = self._problem if result is None else self._problem_of(result)
        problem.require_instruments("Sargan's test")
        form = problem.form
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
        self._problem.require_instruments("The Wu-Hausman test")
        return self._independent(specification.wu_hausman(self._problem))

    def exogeneity_test(self, *, small: bool = True) -> TestResult:
        """Test that the regressors are exogenous, allowing for heteroskedasticity and dependence.

        It is the Wald test of the first-stage residuals when they are added to the OLS regression,
        with the model's robust, clustered or HAC covariance.

        Parameters
        ----------
        small : bool
            Use the small-sample factor and the F distribution, and not the chi-squared.

        Returns
        -------
        TestResult
        """
        check_flag("small", small)
        with self._working("The exogeneity test"):
            return exogeneity(self._problem, small)

    def _independent(self, test: TestResult) -> TestResult:
        """Warn, and say so in the test, if the rows are not independent as it assumes."""
        if self._problem.dependence.kind == "robust":
            return test
        warn(
            DependenceWarning(
                f"The {test.name} test assumes independent rows, unlike the model. hansen_j and "
                "'kj' allow for their dependence, and with one-way clusters so do 'wild_ar' and "
                "'leave_out_lm'."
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
