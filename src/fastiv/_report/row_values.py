"""What a fit gives for each row, labelled like the data: residuals, predictions and leniency."""

from collections.abc import Callable, Mapping

import pandas as pd

from fastiv._equation.equation import Equation
from fastiv._equation.needs import ROWS, check
from fastiv._errors import InputWarning, warn
from fastiv._estimators.jackknife.base import Jackknife
from fastiv._inference import prediction
from fastiv._read.from_arrays import rows_from_arrays
from fastiv._types import Array


def residuals(equation: Equation, params: Array) -> pd.Series:
    """The unweighted residuals of these coefficients, on the rows of the fit."""
    check([ROWS], equation, "A vector of residuals")
    return pd.Series(equation.user_residuals(params), equation.sample.row_labels, name="residual")


def fitted_values(equation: Equation, params: Array) -> pd.Series:
    """The predictions for the rows of the fit."""
    check([ROWS], equation, "Predicting without new_data")
    outcome = equation.sample.block.variables[:, -1]
    return (outcome - residuals(equation, params)).rename("prediction")


def predictions(
    equation: Equation, params: Array, new_data: object, context: Mapping[str, object]
) -> pd.Series:
    """The predictions for new rows. ``context`` has the caller's names, for the formula."""
    sample = equation.sample
    rows = (
        rows_from_arrays(new_data, sample)
        if sample.recipe is None
        else sample.recipe.read(new_data, sample, context)
    )
    values = prediction.predictions(equation, params, rows)
    for reason, refused in rows.refused.items():
        share = f"{refused.sum():,} of {len(refused):,} rows"
        warn(InputWarning(f"The prediction is NaN for {share}, as {reason}."))
    return pd.Series(values, rows.index, name="prediction")


def leniency(
    equation: Equation, estimator: Jackknife, announce: Callable[[list[Warning]], None]
) -> pd.Series | pd.DataFrame:
    """The instrument that the estimator constructs. ``announce`` takes warnings about the data."""
    solution = estimator._fitter()._solve(equation)
    values, sample = solution.user_instruments(), solution.equation.sample
    announce(solution.equation.description.warnings())
    for warning in solution.warnings:
        warn(warning)
    if values.shape[1] == 1:
        return pd.Series(values[:, 0], sample.row_labels, name="leniency")
    return pd.DataFrame(values, sample.row_labels, list(sample.names.variables[:-1]))
