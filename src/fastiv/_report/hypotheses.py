"""What a result says of several coefficients at once."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._data.constraints import ConstraintsLike, read_constraints
from fastiv._errors import InputError, check_level, unknown
from fastiv._estimators.base import Estimate
from fastiv._inference import wald
from fastiv._inference.hypothesis import TestResult
from fastiv._types import Array


class Hypotheses:
    _estimate: Estimate

    def wald_test(
        self, constraints: ConstraintsLike, values: ArrayLike | None = None
    ) -> TestResult:
        """Test linear constraints on the coefficients, with this fit's covariance.

        Parameters
        ----------
        constraints : str, list of str, dict or matrix
            Such as ``"x = 2, w = 1"``, ``["x - w", "C(g)[T.2]"]`` or ``{"x": 2}``. A matrix has a
            column for each coefficient, and a DataFrame for those that it names.
        values : float or sequence of float, optional
            What the rows of a matrix, or expressions without ``=``, should equal. Zero by default.

        Returns
        -------
        TestResult
            F if the result is `small`, and otherwise chi-squared. Constraints that others imply
            do not count. It is NaN, with a reason, if their covariance is singular.
        """
        fit, data = self._estimate, self._estimate.description
        given = read_constraints(constraints, values, data.coefficients)
        matrix, targets = wald.independent(given.matrix, given.values)
        counts = data.cluster_counts if fit.clustered else ()
        totals = min(data.pooled_periods if fit.cov_type == "hac" else counts, default=np.inf)
        gaps = matrix @ fit.params - targets
        return wald.wald_test("Wald", gaps, *self._involved(matrix), fit.t_df, totals)

    def linear_combination(self, combination: ConstraintsLike, level: float = 0.95) -> pd.DataFrame:
        """Estimate a weighted sum of the coefficients, or several.

        Parameters
        ----------
        combination : str, list of str, dict or matrix
            Such as ``"x + 2*w"``, ``{"x": 1, "w": 2}``, or a weight for each coefficient.
        level : float
            Of the confidence intervals.

        Returns
        -------
        DataFrame
            A row for each combination, with the columns of `tidy`.
        """
        fit = self._estimate
        weights = pd.Series(combination) if isinstance(combination, Mapping) else combination
        matrix, values, labels = read_constraints(weights, None, fit.description.coefficients)
        return self._table(matrix @ fit.params - values, matrix, labels, level)

    def delta_method(
        self, function: Callable[[pd.Series], ArrayLike | Mapping[str, float]], level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate a smooth function of the coefficients, with an error from its slopes.

        Parameters
        ----------
        function : callable
            From a Series like `params` to a number, or to several in a list, dict or Series. An
            example is ``lambda b: b["x"] / b["w"]``.
        level : float
            Of the confidence intervals.

        Returns
        -------
        DataFrame
            A row for each value, with the columns of `tidy`.
        """
        fit, names = self._estimate, pd.Index(self._estimate.description.coefficients)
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
            except (TypeError, ValueError):
                raise InputError(f"function must return numbers, not {found!r}.") from None
            if not np.isfinite(values).all():
                raise InputError("function must be finite at and around the estimates.")
            return values

        at, errors = labelled(fit.params), np.nan_to_num(fit.std_errors, posinf=0.0)
        slopes = wald.jacobian(lambda b: labelled(b).to_numpy(), fit.params, errors)
        return self._table(at.to_numpy(), slopes, list(at.index), level)

    def _involved(self, matrix: Array) -> tuple[Array, Array]:
        """The columns in use, and their covariance. That of the others may be infinite."""
        used = np.flatnonzero(matrix.any(axis=0))
        cov = self._estimate.cov[np.ix_(used, used)]
        return matrix[:, used], (cov + cov.T) / 2

    def _table(
        self, values: Array, slopes: Array, labels: Sequence[Hashable], level: float
    ) -> pd.DataFrame:
        check_level(level)
        slopes, cov = self._involved(slopes)
        with np.errstate(invalid="ignore", divide="ignore"):  # NaN, as in `std_errors`
            errors = np.sqrt(np.sum(slopes @ cov * slopes, axis=1))
            statistics = values / errors
        half = self._estimate.critical_value(level) * errors
        columns = {
            "estimate": values,
            "std_error": errors,
            "statistic": statistics,
            "pvalue": self._estimate.pvalues(statistics),
            "lower": values - half,
            "upper": values + half,
        }
        return pd.DataFrame(columns, list(labels))
