"""The instruments' strength with each row's own cluster left out."""

import math

import numpy as np

from fastiv._inference.leave_out import LeaveOut, Variant
from fastiv._types import Array

STRONG_ENOUGH = 4.14  # Mikusheva and Sun's threshold for independent rows


def ar_sums(left_out: LeaveOut, mix: Array) -> tuple[Array, Array]:
    """The products of the columns Y mix through G, and the quartic form of their variance."""
    products = mix.T @ (left_out.Y.T @ left_out.GY(Variant.UNBIASED)) @ mix
    return products, left_out.pair_sums(Variant.UNBIASED, mix, mix, True, both_ways=True)


def leave_out_f(left_out: LeaveOut) -> float:
    """The leave-out measure of strength: the z of the one regressor. NaN with several."""

    def statistic() -> float:
        n, v = (each.item() for each in ar_sums(left_out, np.array([[1.0], [0.0]])))
        return n / math.sqrt(v) if v > 0 else math.nan

    return (
        left_out.equation.first_stage.shared("leave-out F", statistic)
        if left_out.Y.shape[1] == 2
        else math.nan
    )


def is_too_weak(left_out: LeaveOut) -> bool | None:
    """Whether `leave_out_f` is below its threshold, or None with several regressors."""
    if left_out.Y.shape[1] > 2:
        return None

    def is_plainly_strong() -> bool:
        n = left_out.Y[:, 0] @ left_out.unbiased_instruments[:, 0]
        return bool(n > STRONG_ENOUGH * math.sqrt(2 * left_out.squares_bound(0)))

    is_strong = left_out.equation.first_stage.shared("plainly strong", is_plainly_strong)
    return not (is_strong or leave_out_f(left_out) >= STRONG_ENOUGH)
