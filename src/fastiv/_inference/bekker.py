"""Many-instrument variances of LIML and Fuller under homoskedasticity."""

import numpy as np

from fastiv._algebra.factor import Factor
from fastiv._algebra.matrix import weighted_gram
from fastiv._algebra.rows import Rows
from fastiv._problem import Problem
from fastiv._types import Array
from fastiv.kernels import kclass as kernels


def bekker(factor: Factor, a: Array, kappa: float) -> Array:
    """Bekker's (1994) Sigma, scaled to go with H = R'R - kappa R'M R."""
    return kernels.bekker(factor.explained, factor.unexplained, a, kappa, factor.df_resid, factor.l)


def hansen_hausman_newey(problem: Problem, a: Array, kappa: float) -> Array:
    """Bekker's Sigma plus the terms for third and fourth moments of non-normal errors."""
    factor = problem.factor
    n, l, g = factor.n, factor.l, factor.g
    t, s2, B = (factor.k + factor.rank_w) / n, a @ a / factor.df_resid, kernels.purge(a)

    def sums(rows: Rows) -> tuple[Array, Array, Array, float]:
        e2, Vb, excess = rows.residuals(a) ** 2, rows.V @ B, rows.h - t
        tilt = np.concatenate([rows.Qw.cross(excess), excess @ rows.fitted[:, :g]])
        return tilt, e2 @ Vb, weighted_gram(Vb, e2 - s2), float(rows.h @ rows.h)

    tilt, third, fourth, h_squares = problem.total(sums)
    m = h_squares / n
    extra = np.zeros((l + g, l + g))
    extra[:, l:] = np.outer(tilt, third / n)
    extra = extra + extra.T
    extra[l:, l:] += (m - t**2) / (1 - 2 * t + m) * fourth
    return bekker(factor, a, kappa) + kappa**2 * extra
