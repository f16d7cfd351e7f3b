"""Telling a variance from rounding error, and from the negative number that some sums give."""

import operator
from collections.abc import Sequence
from itertools import compress

import numpy as np

from fastiv._equation.description import Description
from fastiv._errors import VarianceWarning, listing
from fastiv._types import Array
from fastiv.kernels.linalg import row_squares

ROUNDING = 1e-12  # of what a variance would be with independent errors of one size
_CANCELLED = 1e-14  # the same for one coefficient, whose rows may have far smaller errors

REPAIR = "fit(..., repair=True) sets the covariance's negative eigenvalues to zero."


def floors(description: Description) -> Array:
    """The variance of each coefficient below which it is only rounding, from that of OLS.

    A `MomentModel` has no such yardstick, so its floors are zero.
    """
    if description.explained is None or description.fingerprint is None:
        return np.zeros(len(description.coefficients))
    to_user = description.fingerprint.to_user
    return row_squares(to_user, len(to_user), _CANCELLED / description.nobs)


def vetted(
    variances: Array, floors: Array, names: Sequence[object], cov: str
) -> tuple[Array, list[Warning]]:
    """The variances with NaN for those that are negative or rounding, and a warning for each kind.

    One within its floor of zero is rounding. ``cov`` names the covariance that gave them.
    """
    if not any(map(operator.le, variances.tolist(), floors.tolist(), strict=True)):
        return variances, []
    is_unusable, is_negative = variances <= floors, variances < -floors
    found: list[Warning] = []
    if is_negative.any():
        found.append(
            VarianceWarning(
                f"cov={cov!r} gives a negative variance for "
                f"{listing(compress(names, is_negative))}, so the standard error is NaN. {REPAIR}"
            )
        )
    if (is_zero := is_unusable & ~is_negative).any():
        found.append(
            VarianceWarning(
                f"cov={cov!r} gives a variance of zero, up to rounding, for "
                f"{listing(compress(names, is_zero))}, so the standard error is NaN. That "
                "happens if it rests on one or two clusters or rows, or if a repair leaves nothing."
            )
        )
    return np.where(is_unusable, np.nan, variances), found


def is_indefinite(covariance: Array) -> bool:
    """Whether some combination has a variance that is negative beyond rounding, in any units."""
    if not np.isfinite(covariance).all():
        return False
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    sizes[sizes == 0] = 1.0
    values = np.linalg.eigvalsh(covariance / sizes / sizes[:, None])
    return bool(values[0] < -1e-10 * np.abs(values).max())


def without_negative_part(covariance: Array) -> Array:
    """The covariance with its negative eigenvalues set to zero (Cameron, Gelbach and Miller 2011).

    The result depends on the units of the coefficients.
    """
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
