"""Sargan's statistic, which fits and tests share."""

import numpy as np

from fastiv._algebra import linalg
from fastiv._inference.hypothesis import TestResult, overidentification_test
from fastiv._types import Array

SINGULAR = (
    "the covariance of the moments is singular or indefinite, as with too few clusters or tiny "
    "instrument cells, or with few periods or the truncated kernel"
)


def projected_square(A: Array, a: Array) -> np.float64:
    """The sum e'P e for the residual U a, whether or not U starts with the controls."""
    return np.float64(a @ linalg.after_identity(len(a) - len(A), A) @ a)


def sargan(A: Array, a: Array, n: int, df: int) -> TestResult:
    """Sargan's test, N e'P e / e'e, for the residual U a."""
    return overidentification_test("Sargan", n * projected_square(A, a) / (a @ a), df)
