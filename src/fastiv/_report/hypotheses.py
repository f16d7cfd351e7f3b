"""Tests and estimates that combine several coefficients of a fit, for the methods of `Result`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._errors import InputError, check_level, unknown, warn
from fastiv._estimators.base import Estimate
from fastiv._inference import wald
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.support import variances
from fastiv._read.formula.constraints import ConstraintsLike, read_constraints
from fastiv._types import Array


def wald_test(fit: Estimate, constraints: ConstraintsLike, values: ArrayLike | None) -> TestResult:
    """The Wald test of linear constraints, as the user wrote them."""
    data = fit.description
    given = read_constraints(constraints, values, data.coefficients)
    matrix, targets = wald.independent_constraints(given.matrix, given.values)
    counts = data.cluster_counts if fit.clustered else ()
    totals = min(data.pooled_periods if fit.cov_type == "hac" else counts, default=np.inf)
    gaps = matrix @ fit.params - targets
    return wald.wald_test("Wald", gaps, *_used_columns(fit, matrix), fit.t_df, totals)


def linear_combination(fit: Estimate, combination: ConstraintsLike, level: float) -> pd.DataFrame:
    """The table of estimates for weighted sums of the coefficients."""
    weights = pd.Series(combination) if isinstance(combination, Mapping) else combination
    matrix, values, labels = read_constraints(weights, None, fit.description.coefficients)
    return _table(fit, matrix @ fit.params - values, matrix, labels, level)


def delta_method(
    fit: Estimate, function: Callable[[pd.Series], ArrayLike | Mapping[str, float]], level: float
) -> pd.DataFrame:
    """The table of estimates for a function of the coefficients, with numerical slopes."""
    names = pd.Index(fit.description.coefficients)
    if not callable(function):
        raise InputError(
            f"function must be a callable such as lambda b: b['x'] / b['w'], not {function!r}."
        )

    def labelled(params: Array) -> pd.Series:
        try:
            found = function(pd.Series(params, names, copy=True))
        except KeyError as error:
            raise unknown("coefficient", next(iter(error.args), ""), names) from error
        try:
            flat = found if isinstance(found, (pd.Series, Mapping)) else np.ravel(found)
            values = pd.Series(flat, dtype=float)
        except TypeError, ValueError:
            raise InputError(f"function must return numbers, not {found!r}.") from None
        if not np.isfinite(values).all():
            raise InputError("function must be finite at and around the estimates.")
        return values

    at, errors = labelled(fit.params), np.nan_to_num(fit.std_errors, posinf=0.0)
    slopes = wald.jacobian(lambda b: labelled(b).to_numpy(), fit.params, errors)
    return _table(fit, at.to_numpy(), slopes, list(at.index), level)


def _used_columns(fit: Estimate, matrix: Array) -> tuple[Array, Array]:
    """The nonzero columns of a matrix, and the covariance of their coefficients.

    The other coefficients are left out because their variance may be infinite.
    """
    used = np.flatnonzero(matrix.any(axis=0))
    cov = fit.cov[np.ix_(used, used)]
    return matrix[:, used], (cov + cov.T) / 2


def _table(
    fit: Estimate, values: Array, slopes: Array, labels: Sequence[Hashable], level: float
) -> pd.DataFrame:
    """A frame like `Result.tidy` for values that have these slopes in the coefficients."""
    check_level(level)
    slopes, cov = _used_columns(fit, slopes)
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN, as in `std_errors`
        found = np.sum(slopes @ cov * slopes, axis=1)
        # The variance if nothing cancelled sets the size of the rounding. A constant has none.
        most = (np.abs(slopes) @ np.sqrt(np.abs(cov.diagonal()))) ** 2
        is_random = (most > 0) & (most < np.inf)
        names = list(compress(labels, is_random))
        found[is_random], warnings = variances.vetted(
            found[is_random], wald.CANCELLED * most[is_random], names, fit.cov_type
        )
        errors = np.sqrt(found)
        statistics = values / errors
    for warning in warnings:
        warn(warning)
    half = fit.critical_value(level) * errors
    columns = {
        "estimate": values,
        "std_error": errors,
        "statistic": statistics,
        "pvalue": fit.pvalues(statistics),
        "lower": values - half,
        "upper": values + half,
    }
    return pd.DataFrame(columns, list(labels))
