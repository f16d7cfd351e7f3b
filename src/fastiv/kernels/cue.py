"""The CUE objective Q(a) = g' inv(Omega) g, with g = m a, and its derivatives.

With lam = inv(Omega) g and C_k = the covariance of the k-th Jacobian column with the moments,
half the gradient is D'lam, D_k = m_k - C_k lam. Half the Hessian is E' inv(Omega) E - L, with
E_k = D_k - C_k' lam and L the covariance of the Jacobian rows times lam. Matrices with a column
for each k are stored transposed.

There are M moments, and a has d entries. For linear moments ``m``, of shape (d, M), holds the
totals of each Jacobian column, and ``S``, of shape (d, d, M, M), the covariances of each two.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import skipping_cholesky
from fastiv.kernels.search import LONGEST_STEP, back_solve, descent, forward_solve

SINGULAR = 1e-13  # a squared pivot of Omega, over its diagonal
WORST_CONDITION = 1e12


@small_kernel
def multiplier(omega: Array, g: Array) -> tuple[float, Array, Array]:
    """The objective Q = g' inv(Omega) g, with what its solution gives besides.

    Parameters
    ----------
    omega : (M, M)
        The covariance of the moments. Only its upper triangle is read.
    g : (M,)
        The totals of the moments.

    Returns
    -------
    value : float
        Q, or infinity if Omega is singular. The others then mean nothing.
    lam : (M,)
        inv(Omega) g.
    factor : (M, M)
        The upper Cholesky factor of Omega.
    """
    floors = np.empty(len(g))
    for j in range(len(g)):
        floors[j] = SINGULAR * abs(omega[j, j])
    factor, skipped = skipping_cholesky(omega, floors)
    half, value = g.copy().reshape(1, len(g)), 0.0
    forward_solve(factor, half)
    for j in range(len(g)):
        value += half[0, j] * half[0, j]
    return value if skipped == 0 and value >= 0 else np.inf, back_solve(factor, half[0]), factor


@small_kernel
def is_regular(omega: Array, inverse: Array) -> bool:
    """Whether a bound on Omega's condition number is below `WORST_CONDITION`.

    Parameters
    ----------
    omega, inverse : (M, M)
        Omega, and the inverse of its upper Cholesky factor.
    """
    trace = inverse_trace = 0.0
    for i in range(len(omega)):
        trace += omega[i, i]
        for j in range(i, len(omega)):
            inverse_trace += inverse[i, j] * inverse[i, j]
    return trace * inverse_trace < WORST_CONDITION


@small_kernel
def derivatives(factor: Array, lam: Array, D: Array, E: Array, L: Array) -> tuple[Array, Array]:
    """Half the gradient and half the Hessian of Q, of shapes (d,) and (d, d).

    Parameters
    ----------
    factor, lam : (M, M), (M,)
        As `multiplier` returns them.
    D, E : (d, M)
        The corrected Jacobians. E is overwritten with its whitened rows.
    L : (d, d)
        The covariance of the Jacobian rows times lam.
    """
    forward_solve(factor, E)
    gradient, hessian = np.zeros(len(D)), np.empty((len(D), len(D)))
    for i in range(len(D)):
        for r in range(len(lam)):
            gradient[i] += D[i, r] * lam[r]
        for j in range(i + 1):
            total = -(L[i, j] + L[j, i]) / 2
            for r in range(len(lam)):
                total += E[i, r] * E[j, r]
            hessian[i, j] = hessian[j, i] = total
    return gradient, hessian


@small_kernel
def covariance(S: Array, a: Array) -> Array:
    """The (M, M) covariance Omega = sum a_i a_j S[i, j] of linear moments, at a of shape (d,)."""
    size = S.shape[-1]
    omega, blocks = np.zeros(size * size), S.reshape(len(a), len(a), size * size)
    for i in range(len(a)):
        for j in range(len(a)):
            weight = a[i] * a[j]
            for r in range(len(omega)):
                omega[r] += weight * blocks[i, j, r]
    return omega.reshape(size, size)


@small_kernel
def _total(m: Array, a: Array) -> Array:
    """The totals g = a'm of linear moments, of shape (M,)."""
    g = np.zeros(m.shape[1])
    for i in range(len(a)):
        for r in range(len(g)):
            g[r] += a[i] * m[i, r]
    return g


@small_kernel
def values(S: Array, m: Array, points: Array) -> Array:
    """The objective Q of linear moments at each row of ``points``, of shape (count, d)."""
    out = np.empty(len(points))
    for p in range(len(points)):
        out[p] = multiplier(covariance(S, points[p]), _total(m, points[p]))[0]
    return out


@small_kernel
def linear_point(
    S: Array, m: Array, a: Array, wanted: int
) -> tuple[float, Array, Array, Array, Array]:
    """The objective of linear moments and its derivatives, at ``a`` of shape (d,).

    The derivatives are in the first ``wanted`` entries of a.

    Returns
    -------
    value : float
        Q, or infinity if Omega is singular.
    gradient, hessian : (wanted,), (wanted, wanted)
        Half of each.
    D : (wanted, M)
        The Jacobian less its regression on the moments.
    factor : (M, M)
        The upper Cholesky factor of Omega.
    """
    value, lam, factor = multiplier(covariance(S, a), _total(m, a))
    D, E, L = _corrections(S, m[:wanted], a, lam)
    gradient, hessian = derivatives(factor, lam, D, E, L)
    return value, gradient, hessian, D, factor


@small_kernel
def _corrections(S: Array, m: Array, a: Array, lam: Array) -> tuple[Array, Array, Array]:
    """The matrices D, E and L of linear moments, for the leading entries of a.

    ``m`` has a row for each entry that is wanted. D and E have its shape, and L is square.
    """
    wanted, size = m.shape
    D, E, L, product = m.copy(), m.copy(), np.zeros((wanted, wanted)), np.empty(size)
    for i in range(len(a)):
        for j in range(len(a) if i < wanted else wanted):
            for r in range(size):
                product[r] = 0.0
            for c in range(size):  # S[i, j] lam, by the rows of its transpose
                weight = lam[c]
                for r in range(size):
                    product[r] += weight * S[j, i, c, r]
            for r in range(size if i < wanted else 0):
                D[i, r] -= a[j] * product[r]
                E[i, r] -= a[j] * product[r]
            for r in range(size if j < wanted else 0):
                E[j, r] -= a[i] * product[r]
            for r in range(size if max(i, j) < wanted else 0):
                L[i, j] += lam[r] * product[r]
    return D, E, L


@small_kernel
def scan(S: Array, m: Array, free: int, points: Array, warm: bool) -> Array:
    """Roughly minimise Q over the first ``free`` entries of each point of a grid.

    Parameters
    ----------
    S, m : (d, d, M, M), (d, M)
        The linear moments.
    points : (count, d)
        The directions. Their first ``free`` entries are overwritten with the minimisers.
    warm : bool
        Whether a point starts from the solution of the one before.

    Returns
    -------
    minima : (count,)
        The minima that the last Newton steps predict; infinite where Omega is singular.
    """
    minima = np.empty(len(points))
    for p in range(len(points)):
        a = points[p]
        for j in range(free if warm and p > 0 and minima[p - 1] < np.inf else 0):
            a[j] = points[p - 1, j]
        step, previous = np.zeros(free), np.inf
        for _ in range(12):
            value, gradient, hessian, _, _ = linear_point(S, m, a, free)
            minima[p] = min(value, previous)
            if free == 0 or minima[p] == np.inf:
                break
            if value > previous:  # the step overshot
                for j in range(free):
                    step[j] /= 2
                    a[j] -= step[j]
                continue
            step, fall = descent(gradient, hessian, LONGEST_STEP / 2)
            for j in range(free):
                a[j] += step[j]
            previous = value
            if fall < 0.1:
                minima[p] = value - fall
                break
    return minima
