"""Variances, the cross-validation score and the specification test of a conditional fit."""

import math

import numpy as np
from scipy import special

from fastiv._algebra import linalg
from fastiv._estimators.conditional.objective import LocalObjective
from fastiv._inference.hypothesis import TestResult
from fastiv._types import Array, Mask

TEST_NAME = "Specification test"
_TILE = 256


def information_variance(objective: LocalObjective, a: Array) -> Array:
    """The variance from the estimated information: the inverse of sum c_i D_i D_i' / v_i.

    D_i and v_i are window i's means of the residual's derivatives and of its square.
    """
    residual = objective.residual
    means = objective.windows.means(np.vstack([residual.U(a)[:-1], residual(a) ** 2]))
    D = means[:-1]
    return linalg.inverse((D * _ratio_or_zero(objective.c, means[-1])) @ D.T)


def curvature_variance(objective: LocalObjective, a: Array) -> Array | None:
    """The variance from the inverse Hessian of Q, or None if that is not positive definite."""
    point = objective.point(a, central=True)
    if point.value == np.inf or linalg.cholesky(point.hessian[:-1, :-1]) is None:
        return None
    return linalg.inverse(point.hessian[:-1, :-1])


def cross_validation(objective: LocalObjective, a: Array, metric_at: Array, rows: Mask) -> float:
    """A bandwidth's cross-validation score, from windows that leave their own row out.

    It is sum v_i R_i' inv(S) R_i over these rows, with S = G'G / n taken at ``metric_at``.
    """
    residual = objective.residual
    G, squares = residual.U(a)[:-1], residual(a) ** 2
    means = objective.windows.means_of_others(np.vstack([G, squares]))[:, rows]
    D, v = means[:-1], means[-1]
    R = D * (squares[rows] / v - 1) + G[:, rows] - D
    reference = residual.U(metric_at)[:-1]
    score = float(np.sum(v * R * np.linalg.solve(reference @ reference.T / G.shape[1], R)))
    return score if math.isfinite(score) else math.inf


def cost_of_test(objective: LocalObjective) -> float:
    """About how many operations `specification_test` takes."""
    widths = objective.windows.hi - objective.windows.lo + _TILE
    return float(np.square(widths, dtype=float).sum())


def specification_test(objective: LocalObjective, a: Array, value: float) -> TestResult:
    """The one-sided normal test that the residual has conditional mean zero.

    The statistic is (2 Q - trace A) / sqrt(2 sum over j != k of A_jk^2), where ``value`` is Q and A
    = D(g) W' D(c / v) W D(g).
    """
    windows, squares = objective.windows, objective.residual(a) ** 2
    alpha = _ratio_or_zero(objective.c, windows.means(squares[None])[0])
    diagonal = squares * windows.sums((alpha / windows.totals**2)[None], power=2)[0]

    # The sum of all A_jk^2 is that of alpha_i alpha_h (W D(g^2) W')_ih^2, a band of tiles.
    total, n = 0.0, len(alpha)
    for start in range(0, n, _TILE):
        stop = min(start + _TILE, n)
        first, tile = windows.tile(start, stop)
        last = first + tile.shape[1]
        tile *= squares[first:last]
        for other in range(start, n, _TILE):
            if windows.lo[other] >= last:
                break
            offset, second = windows.tile(other, min(other + _TILE, n))
            products = np.square(tile[:, offset - first :] @ second[:, : last - offset].T)
            both_ways = 1 if other == start else 2
            total += both_ways * float(alpha[start:stop] @ products @ alpha[other : other + _TILE])
    z = float((2 * value - diagonal.sum()) / np.sqrt(2 * (total - diagonal @ diagonal)))
    return TestResult(TEST_NAME, z, float(special.ndtr(-z)))


def _ratio_or_zero(c: Array, v: Array) -> Array:
    return np.divide(c, v, out=np.zeros(len(c)), where=(c > 0) & (v > 0))
