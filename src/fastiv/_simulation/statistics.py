"""Statistics of simulated estimates, each with its Monte Carlo standard error."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from fastiv._types import Array, Mask

SPREADS = (
    "median_abs_error",
    "median_abs_deviation",
    "iqr",
    "decile_range",
    "nine_decile_range",
    "variance",
    "sd",
    "mse",
    "rmse",
)


class Measured(NamedTuple):
    """A statistic with its Monte Carlo standard error.

    ``influence`` is what each replication adds to the statistic's noise, to first order. It gives
    the covariance of two statistics that were computed from the same draws.
    """

    value: float
    error: float
    influence: Array


_NOTHING = Measured(math.nan, math.nan, np.empty(0))
_ENDLESS = 1e150  # stands for infinity in a quantile, and can be squared


@np.errstate(all="ignore")  # estimators without moments can overflow
def describe(
    estimates: Array, std_errors: Array, t_df: Array, truth: float, level: float, tail: float
) -> dict[str, Measured]:
    """Every statistic of one estimator, from the replications that gave an estimate."""
    errors = estimates - truth
    mse, variance = mean(errors**2), mean(np.square(estimates - mean(estimates).value))
    middle = quantile_sum(estimates, {0.5: 1})
    has_interval = ~np.isnan(std_errors + truth)
    covered = np.abs(errors) <= special.ndtri((1 + level) / 2) * std_errors
    in_own = np.abs(errors) <= critical_values(t_df, level) * std_errors
    return {
        "mean_bias": mean(errors),
        "median_bias": middle._replace(value=middle.value - truth),
        "median_abs_error": quantile_sum(np.abs(errors), {0.5: 1}),
        "median_abs_deviation": _median_deviation(estimates, middle),
        "iqr": quantile_sum(estimates, {0.25: -1, 0.75: 1}),
        "decile_range": quantile_sum(estimates, {0.1: -1, 0.9: 1}),
        "nine_decile_range": quantile_sum(estimates, {0.05: -1, 0.95: 1}),
        "variance": variance,
        "sd": root(variance),
        "mse": mse,
        "rmse": root(mse),
        "coverage": mean(covered[has_interval]),
        "interval_coverage": mean(in_own[has_interval]),
        "tail_probability": mean((np.abs(errors) > tail)[~np.isnan(errors)]),
    }


def critical_values(t_df: Array, level: float) -> Array:
    """The multiples of a standard error that give intervals; normal where ``t_df`` is NaN."""
    distinct, places = np.unique(t_df, return_inverse=True)
    tail = (1 + level) / 2
    return np.where(np.isnan(distinct), special.ndtri(tail), special.stdtrit(distinct, tail))[
        places
    ]


def describe_sets(covers: Array, lengths: Array, pieces: Array) -> dict[str, Measured]:
    """Every statistic of one confidence set, from the replications that gave it."""
    return {
        "coverage": mean(covers[~np.isnan(covers)]),
        "median_length": median(lengths),
        "unbounded": mean(np.isinf(lengths)),
        "empty": mean(pieces == 0),
    }


def median(values: Array) -> Measured:
    """The median of values that may be infinite. Its error is NaN if they are near it."""
    value, error, influence = quantile_sum(values.clip(-_ENDLESS, _ENDLESS), {0.5: 1})
    if abs(value) > _ENDLESS / 4:
        return Measured(math.copysign(math.inf, value), math.nan, influence)
    return Measured(value, error if error < _ENDLESS**0.75 else math.nan, influence)


def rejection(pvalues: Array, level: float) -> Measured:
    """The share of p-values that are at most ``level``, which may be a rounded 1 - 0.9."""
    return mean(pvalues <= level * (1 + 1e-12))


def adjusted_rejection(pvalues: Array, at_truth: Array, level: float) -> Measured:
    """The share that are rejected by the critical value which gives size ``level`` at the truth.

    Its error allows for the noise of that critical value, which comes from the same samples.
    """
    if not len(pvalues):
        return _NOTHING
    ordered = np.sort(at_truth)

    def decisions(size: float) -> list[Array]:
        """The chances of rejecting, with ties at the critical value split to give that size."""
        critical = ordered[min(int(size * len(ordered)), len(ordered) - 1)]
        below, through = (ordered.searchsorted(critical, side) for side in ("left", "right"))
        share = (size * len(ordered) - below) / (through - below)
        return [(p < critical) + share * (p == critical) for p in (pvalues, at_truth)]

    reach = 1.5 * math.sqrt(level * (1 - level) / len(ordered))
    low, high = max(level - reach, 0.0), min(level + reach, 1.0)
    slope = (decisions(high)[0].mean() - decisions(low)[0].mean()) / (high - low)
    power, size = decisions(level)
    return mean(power - slope * size)._replace(value=float(power.mean()))


def mean(values: Array | Mask) -> Measured:
    count = len(values)
    if not count:
        return _NOTHING
    value = float(values.mean())
    error = float(values.std(ddof=1) / math.sqrt(count)) if count > 1 else math.nan
    return Measured(value, error, (values - value) / count)


def root(square: Measured) -> Measured:
    value = math.sqrt(square.value)
    if not value:
        return square
    return Measured(value, square.error / (2 * value), square.influence / (2 * value))


@np.errstate(all="ignore")  # a spread may be zero or infinite
def ratio(top: Measured, top_rows: Mask, bottom: Measured, bottom_rows: Mask) -> Measured:
    """The ratio of two statistics, each from the replications that its mask marks."""
    value = float(np.divide(top.value, bottom.value))
    influence = np.zeros(len(top_rows))
    influence[top_rows] = top.influence
    influence[bottom_rows] -= value * bottom.influence
    influence /= bottom.value
    is_known = min(len(top.influence), len(bottom.influence)) > 1 and math.isfinite(value)
    return Measured(value, float(np.linalg.norm(influence)) if is_known else math.nan, influence)


def quantile_sum(values: Array, terms: Mapping[float, int]) -> Measured:
    """A sum of sample quantiles, given as {probability: coefficient}."""
    count = len(values)
    if not count:
        return _NOTHING
    ordered, p, signs = np.sort(values), np.array(list(terms)), np.array(list(terms.values()))
    quantiles, slopes = np.quantile(ordered, p), signs * _sparsity(ordered, p)
    variance = slopes @ (np.minimum.outer(p, p) - np.outer(p, p)) @ slopes / count
    error = math.sqrt(max(variance, 0)) if count > 1 else math.nan
    influence = slopes @ (p[:, None] - (values <= quantiles[:, None])) / count
    return Measured(float(signs @ quantiles), error, influence)


def _sparsity(ordered: Array, p: Array) -> Array:
    """The slope of the quantile function, over a standard error and a half of p each way."""
    reach = 1.5 * np.sqrt(p * (1 - p) / len(ordered))
    low, high = np.clip([p - reach, p + reach], 0, 1)
    return (np.quantile(ordered, high) - np.quantile(ordered, low)) / (high - low)


def _median_deviation(values: Array, median: Measured) -> Measured:
    """The median distance from the sample median, whose own noise counts if there is skew."""
    if not len(values):
        return _NOTHING
    centred = values - median.value
    value, error, influence = quantile_sum(np.abs(centred), {0.5: 1})
    shifted = [np.median(np.abs(centred - step)) for step in (2 * median.error, -2 * median.error)]
    drift = (shifted[0] - shifted[1]) / 4  # for one standard error of the median
    correlation = np.mean(np.sign(centred) * np.sign(np.abs(centred) - value))
    return Measured(
        value,
        math.sqrt(max(error**2 + drift**2 + 2 * correlation * error * drift, 0)),
        influence + drift * np.sign(centred) / math.sqrt(len(values)),
    )
