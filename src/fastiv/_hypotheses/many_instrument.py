"""The overidentification tests of a linear model that first need a fit of their own."""

from fastiv._algebra import linalg
from fastiv._estimators.jackknife.deleted_diagonal import HFUL
from fastiv._inference import specification
from fastiv._inference.hypothesis import TestResult
from fastiv._problem import Problem
from fastiv._types import Array


def sargan(problem: Problem, params: Array | None) -> TestResult:
    """Sargan's test on the residuals of these coefficients, or of 2SLS if there are none."""
    problem.require_instruments("Sargan's test")
    form = problem.form
    a = linalg.null_direction(form.A[:-1])[0] if params is None else form.direction_of(params)
    test = specification.sargan(form.A, a, form.n, form.k - form.g)
    return specification.assuming_independence(test, problem)


def many_instrument(problem: Problem, partial: bool | None) -> TestResult:
    """The test of Chao, Hausman, Newey, Swanson and Woutersen (2014), on HFUL's residuals."""
    fit = HFUL(partial=partial)._solve(problem)
    test = specification.many_instrument(fit.problem, fit.a, fit.details.partial)
    specification.check_controls(test.name, problem)
    return specification.assuming_independence(test, problem)
