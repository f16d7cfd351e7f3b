"""Wald tests of linear constraints, and the slopes that the delta method needs."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from fastiv._errors import InputError
from fastiv._inference.hypothesis import TestResult, chi_squared_test
from fastiv._types import Array

CANCELLED = 1e-14  # of a variance if nothing cancelled, below which it is rounding
_SINGULAR = "the covariance of what is tested is singular or indefinite, as with too few clusters"


def independent_constraints(matrix: Array, values: Array) -> tuple[Array, Array]:
    """The constraints without those that the others imply."""
    # Balanced, so that the rank depends on the units of neither coefficients nor constraints.
    columns = np.abs(matrix).max(axis=0)
    if not columns.any():
        raise InputError("The constraints involve no coefficient.")
    scaled = matrix[:, columns > 0] / columns[columns > 0]
    lengths = np.linalg.norm(scaled, axis=1)
    lengths[lengths == 0] = 1.0
    triangle, order = linalg.qr(scaled.T / lengths, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)
    mix = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    targets = (values / lengths)[order]
    if (np.abs(targets[:rank] @ mix - targets[rank:]) > 1e-10 * np.abs(targets).max()).any():
        raise InputError("The constraints contradict each other.")
    return matrix[order[:rank]], values[order[:rank]]


def wald_test(
    name: str, gaps: Array, matrix: Array, cov: Array, df: int | None, totals: float
) -> TestResult:
    """Test that ``gaps``, of covariance ``matrix cov matrix'``, are zero; by an F given ``df``.

    ``cov`` rests on so many ``totals`` of clusters or periods, which limit its rank.
    """
    count = len(gaps)
    # The standard errors if nothing cancelled, which set the size of the rounding.
    bounds = np.abs(matrix) @ np.sqrt(np.abs(cov.diagonal()))
    if totals <= count or not (np.isfinite(cov).all() and bounds.all()):
        return TestResult(name, reason=_SINGULAR)
    scaled = matrix / bounds[:, None]
    variances, axes = np.linalg.eigh(scaled @ cov @ scaled.T)
    if variances[0] <= CANCELLED * count:
        return TestResult(name, reason=_SINGULAR)
    statistic = float(np.sum((gaps / bounds @ axes) ** 2 / variances))
    if df is None:
        return chi_squared_test(name, statistic, count)
    statistic /= count
    return TestResult(name, statistic, float(special.fdtrc(count, df, statistic)), (count, df))


def jacobian(function: Callable[[Array], Array], params: Array, errors: Array) -> Array:
    """The slopes of a function at ``params``, by central differences.

    Steps follow the standard errors, so units do not matter.
    """
    columns = []
    for j, step in enumerate(1e-5 * errors + 1e-8 * np.abs(params)):
        above, below = params.copy(), params.copy()
        above[j] += step
        below[j] -= step
        columns.append((function(above) - function(below)) / (above[j] - below[j] or 1.0))
    return np.column_stack(columns)
