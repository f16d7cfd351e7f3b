"""Refusing columns whose squares a float cannot hold."""

import numpy as np

from fastiv._algebra.space.block import Block, Source
from fastiv._errors import InputError, listing
from fastiv._types import Array, Mask
from fastiv.kernels.standard_form import LEAST_ROOT, NEGLIGIBLE

Extremes = tuple[Array, Array, float]  # each column's least and greatest value; the top weight


def check_underflow(source: Source, intercept: bool) -> None:
    """Refuse the user's columns if the squares of one lose their digits. It takes a pass.

    Only the largest weight counts, since rows of negligible weight do no harm.
    """
    lows, highs, weight = source.reduce(_extremes, _merged)
    if np.sqrt(weight) < LEAST_ROOT:
        raise InputError("The weights are so small that their products underflow. Rescale them.")
    peaks = np.maximum(highs, -lows)
    spreads = highs / 2 - lows / 2 if intercept or source.effect_counts else peaks
    # A constant column is left to be dropped as collinear.
    is_lost = (spreads > NEGLIGIBLE * peaks) & (spreads < LEAST_ROOT / np.sqrt(weight))
    if is_lost.any():
        raise _range_error(source, is_lost, "small", "underflow", weight != 1)


def overflow_error(source: Source, nobs: int) -> InputError:
    """The error for sums of squares that are not finite, which names the columns to blame."""
    lows, highs, weight = source.reduce(_extremes, _merged)
    peaks = np.maximum(highs, -lows)
    with np.errstate(over="ignore"):
        is_huge = np.isinf(np.square(peaks * np.sqrt(weight)) * nobs)
    return _range_error(source, is_huge | (peaks == peaks.max()), "large", "overflow", weight != 1)


def _range_error(
    source: Source, is_blamed: Mask, size: str, fault: str, is_weighted: bool
) -> InputError:
    names = source.first(lambda block: block.names)
    where = f" in {listing(names[j] for j in np.flatnonzero(is_blamed).tolist())}" if names else ""
    return InputError(
        f"Some values{where} are so {size} that their {'weighted ' * is_weighted}squares {fault}. "
        f"Rescale them{' or the weights' * is_weighted}."
    )


def _extremes(block: Block) -> Extremes:
    parts = block.columns.plain(), block.variables
    lows, highs = (
        np.concatenate(
            [each if isinstance(each, np.ndarray) else each.toarray().ravel() for each in ends]
        )
        for ends in ([part.min(axis=0) for part in parts], [part.max(axis=0) for part in parts])
    )
    return lows, highs, 1.0 if block.weights is None else float(block.weights.max())


def _merged(first: Extremes, second: Extremes) -> Extremes:
    lows, highs = np.minimum(first[0], second[0]), np.maximum(first[1], second[1])
    return lows, highs, max(first[2], second[2])
