"""Tests of the overidentifying restrictions, and of exogeneity."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from fastiv._algebra import linalg
from fastiv._algebra.projection import Onto, PairSum
from fastiv._algebra.standard_form import least_criterion
from fastiv._algebra.standard_rows import StandardRows
from fastiv._errors import DependenceWarning, ManyControlsWarning, warn
from fastiv._inference.hypothesis import TestResult, overidentification_test
from fastiv._inference.pair_sums import pair_sum_of
from fastiv._inference.robust_wald import Residual, whitened_fit
from fastiv._inference.support.nested import usable
from fastiv._inference.support.shift import NOTICEABLE, row_shift
from fastiv._inference.support.variances import ROUNDING
from fastiv._problem import Problem
from fastiv._types import Array

SINGULAR = (
    "the covariance of the moments is singular or indefinite, as with too few clusters or tiny "
    "instrument cells, or with few periods or the truncated kernel"
)


def _projected_square(A: Array, a: Array) -> np.float64:
    """The sum e'P e for the residual U a, whether or not U starts with the controls."""
    return np.float64(a @ linalg.after_identity(len(a) - len(A), A) @ a)


def sargan(A: Array, a: Array, n: int, df: int) -> TestResult:
    """Sargan's test, N e'P e / e'e, for the residual U a."""
    return overidentification_test("Sargan", n * _projected_square(A, a) / (a @ a), df)


def hansen_j(problem: Problem) -> TestResult:
    """Hansen's test: the two-step GMM criterion, with the controls partialled out."""
    name, (left, note) = "Hansen's J", usable(problem)
    if left is None:
        return TestResult(name, reason=note)
    form = left.form
    m = whitened_fit(left, Residual(linalg.null_direction(form.A[:-1])[0], is_structural=True))
    if np.isnan(m).any():
        return TestResult(name, reason=SINGULAR)
    return overidentification_test(name, least_criterion(m), form.k - form.g)._noting(note)


def many_instrument(problem: Problem, a: Array, partial: bool) -> TestResult:
    """The overidentification test for many instruments, at HFUL's residual U a.

    It is that of Chao, Hausman, Newey, Swanson and Woutersen (2014).
    """
    name, form = "Many-instrument overidentification", problem.form
    onto = Onto.INSTRUMENTS if partial else Onto.BOTH

    def sums(rows: StandardRows) -> tuple[float, PairSum]:
        squares = rows.residuals(a)[:, None] ** 2
        return ((rows.ht if partial else rows.h) @ squares).item(), pair_sum_of(rows, squares, onto)

    own, pair_sum = problem.total(sums)
    count, variance = form.k + (0 if partial else form.l), pair_sum.value()
    if not variance.item() > ROUNDING * count * (a @ a / form.n) ** 2:
        return TestResult(name, reason="its variance is zero")
    eJe = _projected_square(form.A, a) - own
    return overidentification_test(
        name, eJe / math.sqrt(variance.item() / count) + count, form.k - form.g
    )


def wu_hausman(problem: Problem) -> TestResult:
    """The F test of the first-stage residuals, added to the OLS regression."""
    form = problem.form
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
    return TestResult("Wu-Hausman", statistic, float(special.fdtrc(*df, statistic)), df)


def assuming_independence(test: TestResult, problem: Problem) -> TestResult:
    """Warn, and say so in the test, if the rows are not independent as it assumes."""
    if problem.dependence.kind == "robust":
        return test
    warn(
        DependenceWarning(
            f"The {test.name} test assumes independent rows, unlike the model. hansen_j and "
            "'kj' allow for their dependence, and with one-way clusters so do 'wild_ar' and "
            "'leave_out_lm'."
        )
    )
    return replace(test, reason=test.reason or "it assumes independent rows")


def check_controls(name: str, problem: Problem) -> None:
    """Warn if the controls are so many that they shift a jackknife statistic."""
    shift = row_shift(problem)
    if shift > NOTICEABLE:
        warn(
            ManyControlsWarning(
                f"This many controls shift the {name} statistic by about {shift:.2f} standard "
                "deviations, so it rejects too often."
            )
        )
