"""Weighting by the inverse of a moment covariance, which must not be singular."""

import numpy as np

from fastiv._algebra import small
from fastiv._data.dependence import Dependence
from fastiv._data.hac import INDEFINITE
from fastiv._errors import IdentificationError
from fastiv._types import Array
from fastiv.kernels import cue as kernels
from fastiv.kernels.search import back_solve

MOST_UNBLOCKED = 128  # moments; LAPACK factorises more of them faster


def cue_value(omega: Array, g: Array) -> tuple[float, Array, Array]:
    """`kernels.multiplier`, through LAPACK when there are many moments."""
    if len(g) <= MOST_UNBLOCKED:
        return kernels.multiplier(np.ascontiguousarray(omega), g)
    factor = small.cholesky(omega)
    if factor is None or (factor.diagonal() ** 2 <= kernels.SINGULAR * omega.diagonal()).any():
        return np.inf, g, omega
    half = whiten(factor, g)
    return float(half @ half), back_solve(factor, half), factor


def whiten(factor: Array, values: Array) -> Array:
    """inv(factor') values: cross-products of the result are weighted by inv(Omega)."""
    return small.solve_upper(factor, values, transposed=True)


def checked_factor(omega: Array, dependence: Dependence) -> Array:
    size, omega = len(omega), np.ascontiguousarray(omega)
    value, _, factor = cue_value(omega, np.zeros(size))
    few_clusters = dependence.totals <= size
    if value == 0 and not few_clusters and kernels.is_regular(omega, factor):
        return factor
    eigenvalues = np.linalg.eigvalsh(omega)
    rank = int((eigenvalues > 1e-12 * eigenvalues[-1]).sum())
    if value == 0 and not few_clusters and rank == size:
        return factor
    if few_clusters:
        cause = f"It needs more {dependence.totals_name} than moments, not {dependence.totals}."
    elif eigenvalues[0] < -1e-12 * eigenvalues[-1]:
        ways = "Two-way" if len(dependence.cluster_counts) == 2 else "Multi-way"
        cause = (
            INDEFINITE if dependence.is_truncated else f"{ways} clustering has made it indefinite."
        )
    else:
        cause = "Some moments repeat others, or a dummy singles out rows that are fitted exactly."
    raise IdentificationError(
        f"The covariance of the {size} moments is singular or cannot be estimated: it has rank "
        f"{rank}. {cause}"
    )
