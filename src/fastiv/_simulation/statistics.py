"""Statistics of simulated estimates, each with its Monte Carlo standard error."""

import math

import numpy as np
from scipy import special

from fastiv._types import Array

Measured = tuple[float, float]  # a value and its standard error
_NOTHING = (math.nan, math.nan)


@np.errstate(all="ignore")  # estimators without moments can overflow
def describe(
    estimates: Array, std_errors: Array, truth: float, level: float, tail: float
) -> dict[str, Measured]:
    """For the replications that gave an estimate."""
    errors, ordered = estimates - truth, np.sort(estimates)
    squares, deviations = mean(errors**2), np.square(estimates - mean(estimates)[0])
    median = quantile_sum(ordered, {0.5: 1})
    has_interval = ~np.isnan(std_errors + truth)
    covered = np.abs(errors) <= special.ndtri((1 + level) / 2) * std_errors
    return {
        "mean_bias": mean(errors),
        "median_bias": (median[0] - truth, median[1]),
        "median_abs_error": quantile_sum(np.sort(np.abs(errors)), {0.5: 1}),
        "median_abs_deviation": _median_deviation(ordered),
        "iqr": quantile_sum(ordered, {0.25: -1, 0.75: 1}),
        "decile_range": quantile_sum(ordered, {0.1: -1, 0.9: 1}),
        "nine_decile_range": quantile_sum(ordered, {0.05: -1, 0.95: 1}),
        "variance": mean(deviations),
        "rmse": root(squares),
        "coverage": mean(covered[has_interval]),
        "tail_probability": mean((np.abs(errors) > tail)[~np.isnan(errors)]),
    }


def mean(values: np.ndarray) -> Measured:
    if len(values) < 2:
        return (float(values[0]), math.nan) if len(values) else _NOTHING
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def root(square: Measured) -> Measured:
    value = math.sqrt(square[0])
    return value, square[1] / (2 * value) if value else 0.0


def quantile_sum(ordered: Array, terms: dict[float, int]) -> Measured:
    """A sum of sample quantiles, given as {probability: coefficient}."""
    if not len(ordered):
        return _NOTHING
    p, signs = np.array(list(terms)), np.array(list(terms.values()))
    slopes = signs * _sparsity(ordered, p)
    variance = slopes @ (np.minimum.outer(p, p) - np.outer(p, p)) @ slopes / len(ordered)
    error = math.sqrt(max(variance, 0)) if len(ordered) > 1 else math.nan
    return float(signs @ np.quantile(ordered, p)), error


def _sparsity(ordered: Array, p: Array) -> Array:
    """The slope of the quantile function, over a standard error and a half of p each way."""
    reach = 1.5 * np.sqrt(p * (1 - p) / len(ordered))
    low, high = np.clip([p - reach, p + reach], 0, 1)
    return (np.quantile(ordered, high) - np.quantile(ordered, low)) / (high - low)


def _median_deviation(ordered: Array) -> Measured:
    """About the sample median, whose own noise counts when the distribution is skewed."""
    if not len(ordered):
        return _NOTHING
    centre, centre_error = quantile_sum(ordered, {0.5: 1})
    value, error = quantile_sum(np.sort(np.abs(ordered - centre)), {0.5: 1})
    shifted = [
        np.median(np.abs(ordered - centre - step)) for step in (2 * centre_error, -2 * centre_error)
    ]
    drift = (shifted[0] - shifted[1]) / 4  # for one standard error of the centre
    correlation = np.mean(np.sign(ordered - centre) * np.sign(np.abs(ordered - centre) - value))
    return value, math.sqrt(max(error**2 + drift**2 + 2 * correlation * error * drift, 0))
