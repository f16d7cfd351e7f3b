"""Tests of the overidentifying restrictions, and of exogeneity."""

import math

import numpy as np
from scipy import special

from fastiv._algebra import small
from fastiv._algebra.columns import Columns
from fastiv._algebra.factor import least_squares_direction
from fastiv._algebra.rows import Rows
from fastiv._inference.hadamard import PairSum, had, had_partial
from fastiv._inference.hypothesis import TestResult, overidentification_test
from fastiv._inference.strength import instrument_meat, whitened
from fastiv._problem import Problem
from fastiv._types import Array

SINGULAR = (
    "the covariance of the moments is singular or indefinite, as with too few clusters or tiny "
    "instrument cells"
)


def _projected_square(A: Array, a: Array) -> np.float64:
    """e'P e for the residual U a, whether or not U starts with the controls."""
    return np.float64(a @ small.after_identity(len(a) - len(A), A) @ a)


def sargan(A: Array, a: Array, n: int, df: int) -> TestResult:
    """N e'P e / e'e, for the residual U a."""
    return overidentification_test("Sargan", n * _projected_square(A, a) / (a @ a), df)


def hansen_j(problem: Problem) -> TestResult:
    """The two-step GMM criterion, with the controls partialled out."""
    name, factor = "Hansen's J", problem.factor
    a = small.null_direction(factor.A[:-1])[0]
    m = whitened(
        problem, instrument_meat(problem, lambda rows: rows.residuals(a)), factor.explained
    )
    if np.isnan(m).any():
        return TestResult(name, reason=SINGULAR)
    residual = m @ least_squares_direction(m)
    return overidentification_test(name, residual @ residual, factor.k - factor.g)


def many_instrument(problem: Problem, a: Array, partial: bool) -> TestResult:
    """Chao, Hausman, Newey, Swanson and Woutersen (2014), for HFUL's residual U a."""
    name, factor = "Many-instrument overidentification", problem.factor

    def sums(rows: Rows) -> tuple[float, PairSum]:
        squares = rows.residuals(a)[:, None] ** 2
        if partial:
            return (rows.ht @ squares).item(), had_partial(rows, squares)
        return (rows.h @ squares).item(), had(rows, Columns(None, squares), np.ones((1, 1)))

    own, pair_sum = problem.total(sums)
    count, variance = factor.k + (0 if partial else factor.l), pair_sum.value()
    eJe = _projected_square(factor.A, a) - own
    return overidentification_test(
        name, eJe / math.sqrt(variance.item() / count) + count, factor.k - factor.g
    )


def wu_hausman(problem: Problem) -> TestResult:
    """The F test of the first-stage residuals, added to the OLS regression."""
    factor = problem.factor
    # X and its residuals span two orthogonal spaces, and y is orthogonal to X with length one.
    left, ranks = 0.0, []
    for part in (factor.explained, factor.unexplained):
        slopes, _, rank, _ = np.linalg.lstsq(part[:, :-1], part[:, -1], rcond=1e-10)
        left += float(np.sum((part[:, -1] - part[:, :-1] @ slopes) ** 2))
        ranks.append(int(rank))
    df = ranks[1], factor.df_resid - ranks[1]
    statistic = max(1 - left, 0.0) / df[0] / (left / df[1])
    return TestResult("Wu-Hausman", statistic, float(special.fdtrc(*df, statistic)), df)


def control_shift(problem: Problem) -> float:
    """How many standard deviations partialling out the controls moves a jackknife statistic."""
    return problem.total(lambda rows: float(rows.ht @ rows.hw)) / math.sqrt(2 * problem.factor.k)
