"""Weighting by the inverse of a moment covariance, which must not be singular."""

import numpy as np

from fastiv._algebra import linalg
from fastiv._errors import IdentificationError
from fastiv._inference.support.variances import is_indefinite
from fastiv._sample.dependence import Dependence
from fastiv._sample.hac import INDEFINITE
from fastiv._types import Array
from fastiv.kernels import cue as kernels
from fastiv.kernels.search import back_solve

MOST_UNBLOCKED = 128  # moments; LAPACK factorises more of them faster


def cue_value(omega: Array, g: Array) -> tuple[float, Array, Array]:
    """The objective g' inv(omega) g, the multiplier inv(omega) g, and omega's factor.

    This is `kernels.multiplier`, through LAPACK when there are many moments.
    """
    if len(g) <= MOST_UNBLOCKED:
        return kernels.multiplier(np.ascontiguousarray(omega), g)
    factor = linalg.cholesky(omega)
    if factor is None or (factor.diagonal() ** 2 <= kernels.SINGULAR * omega.diagonal()).any():
        return np.inf, g, omega
    half = whiten(factor, g)
    return float(half @ half), back_solve(factor, half), factor


def whiten(factor: Array, values: Array) -> Array:
    """The values times inv(factor'), so that their cross-products are weighted by inv(Omega)."""
    return linalg.solve_upper(factor, values, transposed=True)


def times_inverse(factor: Array, values: Array) -> Array:
    """The product inv(Omega) values, from Omega's Cholesky factor."""
    return linalg.solve_upper(factor, whiten(factor, values))


def regular_factor(omega: Array, dependence: Dependence) -> Array | None:
    """The Cholesky factor of a covariance, or None if it is singular or indefinite."""
    if dependence.totals <= len(omega):
        return None
    omega = np.ascontiguousarray(omega)
    value, _, factor = cue_value(omega, np.zeros(len(omega)))
    if value != 0:
        return None
    if kernels.is_regular(omega, linalg.triangular_inverse(np.ascontiguousarray(factor))):
        return factor
    return factor if _rank(omega) == len(omega) else None


def _rank(omega: Array) -> int:
    eigenvalues = np.linalg.eigvalsh(omega)
    return int((eigenvalues > eigenvalues[-1] / kernels.WORST_CONDITION).sum())


def checked_factor(omega: Array, dependence: Dependence) -> Array:
    """The Cholesky factor of a covariance, or an error that says why it has none."""
    if (factor := regular_factor(omega, dependence)) is not None:
        return factor
    size = len(omega)
    if dependence.totals <= size:
        cause = f"It needs more {dependence.totals_name} than moments, not {dependence.totals}."
    elif dependence.may_be_indefinite and is_indefinite(omega):
        ways = "Two-way" if len(dependence.cluster_counts) == 2 else "Multi-way"
        cause = (
            INDEFINITE if dependence.is_truncated else f"{ways} clustering has made it indefinite."
        )
    else:
        cause = "Some moments repeat others, or a dummy singles out rows that are fitted exactly."
    raise IdentificationError(
        f"The covariance of the {size} moments is singular or cannot be estimated: it has rank "
        f"{_rank(omega)}. {cause}"
    )
