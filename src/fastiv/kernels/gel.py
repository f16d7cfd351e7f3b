"""The inner problem of generalised empirical likelihood: max over lam of sum rho(q_j'lam).

rho(v) = (1 - (1 + gamma v)^(1 + 1 / gamma)) / (1 + gamma) is the Cressie-Read family: log(1 - v)
at gamma = -1 and 1 - exp(v) at gamma = 0.

The matrix q, of shape (n, M), has the moments of each row. An array holds it transposed, so that
loops run along the rows. The multipliers ``lam`` have shape (M,), and v = q lam has shape (n,).

Linear moments are q = sum a_i F[i] at a direction a of shape (d,), where F has shape (d, M, n).
"""

from typing import Protocol

import numpy as np
from numba.extending import overload

from fastiv._types import Array
from fastiv.kernels.compile import kernel
from fastiv.kernels.cue import derivatives, multiplier
from fastiv.kernels.elementary import exp, log1p
from fastiv.kernels.search import moved

EXACT = 1e-14  # Newton's measure of how much the criterion can rise, below which a step is the last
ROUGH = 3e-2  # the same for a scan; that last step leaves a small part of it
_LEAST_LENGTH = 2.0**-59  # of a step
_TILE = 512  # rows, which stay in the cache while all their products are taken


class ImplicitMatrix(Protocol):
    """A matrix q that is known only through its products, as `Columns` is."""

    def times(self, coefficients: Array) -> Array:
        """The product q coefficients."""

    def cross(self, values: Array) -> Array:
        """The product q' values."""

    def gram(self, weights: Array) -> Array:
        """The cross-product q' D(weights) q."""


@kernel
def criterion(v: Array, gamma: float) -> tuple[float, Array, Array]:
    """The sum of rho(v_j), and its slopes.

    Returns
    -------
    value : float
        The sum, or minus infinity if any v_j is outside its domain.
    first, second : (n,)
        -rho'(v) and -rho''(v). Both are one at v = 0.
    """
    first, second, total, outside = np.empty(len(v)), np.empty(len(v)), 0.0, 0
    if gamma == 1:
        for j in range(len(v)):
            first[j], second[j] = 1 + v[j], 1.0
            total -= v[j] + v[j] ** 2 / 2
        return total, first, second
    logs = v if gamma == 0 else log1p(v, gamma)
    if gamma == -1:
        for j in range(len(v)):
            first[j] = 1.0
            total += logs[j]
    else:
        total = -exp(logs, 1.0 if gamma == 0 else 1 + 1 / gamma, first) / (1 + gamma)
    for j in range(len(v)):  # so far ``first`` holds (1 + gamma v)^(1 + 1 / gamma)
        inverse = 1 / (1 + gamma * v[j])
        first[j] *= inverse
        second[j] = first[j] * inverse
        outside += not gamma * v[j] > -1
    return -np.inf if outside else total, first, second


@kernel
def line_search(
    v: Array, change: Array, value: float, rise: float, gamma: float
) -> tuple[float, float, Array, Array]:
    """Step from v against ``change``, halving the step until the criterion rises.

    Parameters
    ----------
    v : (n,)
        Overwritten with v - length * change.
    change : (n,)
        What the full Newton step takes from v.
    value, rise : float
        The criterion at v, and Newton's measure of how much it can rise.

    Returns
    -------
    value, length : float
        The new criterion and the share of the step taken, which is zero if none would do.
    first, second : (n,)
        The slopes of the new `criterion`.
    """
    length, trial = 1.0, np.empty(len(v))
    while True:
        for j in range(len(v)):
            trial[j] = v[j] - length * change[j] if length else v[j]
        new, first, second = criterion(trial, gamma)
        # So small a rise is lost in rounding.
        if new > value or (rise < 1e-6 and new > -np.inf) or length == 0:
            for j in range(len(v)):
                v[j] = trial[j]
            return new, length, first, second
        length = length / 2 if length > _LEAST_LENGTH else 0.0


@kernel
def _separates(v: Array) -> bool:
    """Whether no v is positive and some is negative, so that the criterion has no maximum."""
    some = False
    for x in v:
        if x > 0:
            return False
        some |= x < 0
    return some


@kernel
def _is_short(change: Array, v: Array, gamma: float) -> bool:
    """Whether a step leaves every row's curvature much as it is, so that a maximum is near.

    On the way to a supremum the rise is small too, but some v keep falling by whole units.
    """
    far = 0
    for j in range(len(v)):
        far += abs(change[j]) > (1 + gamma * v[j]) / 2
    return far == 0


@kernel
def _combination(rows: Array, weights: Array) -> Array:
    """The product weights' rows, of shape (n,), from shapes (count, n) and (count,)."""
    out, last = np.zeros(rows.shape[1]), len(rows) - 1
    for i in range(0, len(rows), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        a, b, c = weights[i], weights[j] * (j > i), weights[k] * (k > j)
        for t in range(len(out)):
            out[t] += a * rows[i, t] + b * rows[j, t] + c * rows[k, t]
    return out


@kernel
def _products(rows: Array, vector: Array) -> Array:
    """The product rows vector, of shape (count,), from shapes (count, n) and (n,)."""
    out = np.empty(len(rows))
    for i in range(len(rows)):
        total = 0.0
        for t in range(len(vector)):
            total += rows[i, t] * vector[t]
        out[i] = total
    return out


def _dense_system(q: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Minus the Hessian and minus the gradient in lam, from an array q and the slopes.

    Only the Hessian's upper triangle is filled in. Nine sums at a time keep the processor busy,
    and take less than half as long as BLAS does for a few moments.
    """
    size, last = len(q), len(q) - 1
    hessian = np.zeros((size + 2, size + 2))
    for start in range(0, len(second), _TILE):
        rows = slice(start, start + _TILE)
        weights = second[rows]
        for i in range(0, size, 3):
            a, b, c = q[i, rows], q[min(i + 1, last), rows], q[min(i + 2, last), rows]
            for j in range(i, size, 3):
                x, y, z = q[j, rows], q[min(j + 1, last), rows], q[min(j + 2, last), rows]
                ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
                for t in range(len(weights)):
                    wa, wb, wc = weights[t] * a[t], weights[t] * b[t], weights[t] * c[t]
                    ax, ay, az = ax + wa * x[t], ay + wa * y[t], az + wa * z[t]
                    bx, by, bz = bx + wb * x[t], by + wb * y[t], bz + wb * z[t]
                    cx, cy, cz = cx + wc * x[t], cy + wc * y[t], cz + wc * z[t]
                for place, total in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
                    hessian[i + place // 3, j + place % 3] += total
    return hessian, _products(q, first)


def _times(q: Array | ImplicitMatrix, lam: Array) -> Array:
    """The product q lam, for either kind of q."""
    return _combination(q, lam) if isinstance(q, np.ndarray) else q.times(lam)


def _newton_system(q: Array | ImplicitMatrix, first: Array, second: Array) -> tuple[Array, Array]:
    """The `_dense_system`, for either kind of q."""
    if isinstance(q, np.ndarray):
        return _dense_system(q, first, second)
    return q.gram(second), q.cross(first)


# Compiled code only ever has an array.
overload(_times, strict=False)(lambda q, lam: lambda q, lam: _combination(q, lam))
overload(_newton_system, strict=False)(lambda q, first, second: _dense_system)


def maximize(
    q: Array | ImplicitMatrix, lam: Array, gamma: float, tolerance: float
) -> tuple[float, Array, Array]:
    """Maximise the criterion over lam by Newton's method.

    Parameters
    ----------
    q : (M, n) array, or (n, M) `Columns`
        The moments. `maximize_dense`, the compiled form, takes only an array.
    lam : (M,)
        The start. Overwritten with the last iterate.
    tolerance : float
        `EXACT` or `ROUGH`.

    Returns
    -------
    value : float
        The maximum, or infinity if none was found.
    v : (n,)
        q lam.
    factor : (M, M)
        The upper Cholesky factor of minus the Hessian.
    """
    v = _times(q, lam)
    value, first, second = criterion(v, gamma)
    if not value > 0:  # the warm start is worse than zero
        value = 0.0
        lam.fill(0.0)
        for j in range(len(v)):
            v[j], first[j], second[j] = 0.0, 1.0, 1.0
    for _ in range(100):
        hessian, gradient = _newton_system(q, first, second)
        rise, step, factor = multiplier(hessian, gradient)
        if rise == np.inf:
            break
        change = _times(q, step)
        is_last = rise < EXACT or (rise < tolerance and _is_short(change, v, gamma))
        value, length, first, second = line_search(v, change, value, rise, gamma)
        for r in range(len(lam)):
            lam[r] -= length * step[r]
        if is_last and (gamma == 1 or value < 1e-12 or not _separates(v)):
            return value, v, factor
        if length == 0 or (gamma != 1 and _separates(v)):
            break
    return np.inf, v, factor


maximize_dense = kernel(maximize)


@kernel
def _moments(F: Array, a: Array) -> Array:
    """The moments sum a_i F[i], of shape (M, n)."""
    return _combination(F.reshape(len(F), -1), a).reshape(F.shape[1], F.shape[2])


@kernel
def _correct(guide: Array, a: Array, lam: Array, before: Array) -> None:
    """Overwrite the guide so that it gives lam at a, and much what it did at the point ``before``.

    The guide has shape (d, M). The points are unit vectors, but ``before`` may be zero.
    """
    cosine = 0.0
    for i in range(len(a)):
        cosine += a[i] * before[i]
    overlap = 0.999 * cosine  # since the two may be the same
    for r in range(len(lam)):
        miss = lam[r]
        for i in range(len(a)):
            miss -= a[i] * guide[i, r]
        for i in range(len(a)):
            guide[i, r] += miss * (a[i] - overlap * before[i]) / (1 - overlap * cosine)


def scan(F: Array, points: Array, gamma: float) -> Array:
    """Roughly the maximum for linear moments, at each row of ``points``. Infinite if there is none.

    ``points`` has shape (count, d). On the sphere the multiplier is nearly linear in a, so each
    search starts from a'guide, for a guide that the earlier ones have taught.
    """
    out, before, guide = np.empty(len(points)), np.zeros(len(F)), np.zeros((len(F), F.shape[1]))
    for p in range(len(points)):
        a = moved(points[p], before, 0.0, True)  # to length one
        lam = _combination(guide, a)
        out[p] = maximize_dense(_moments(F, a), lam, gamma, ROUGH)[0]
        if out[p] < np.inf:
            _correct(guide, a, lam, before)
            before = a
    return out


compiled_scan = kernel(scan)  # for many samples; one fit would not repay the compiling


@kernel
def linear_point(
    F: Array, a: Array, start: Array, gamma: float
) -> tuple[float, Array, Array, Array, Array]:
    """The maximum for linear moments at a, from the multiplier ``start``, and its derivatives in a.

    Returns
    -------
    value : float
        The maximum, or infinity if none was found. The others then mean nothing.
    gradient, hessian : (d,), (d, d)
        Its derivatives.
    D : (d, M)
        The Jacobian, with the rows weighted by -rho'(v).
    lam : (M,)
        The multiplier.
    """
    q, lam = _moments(F, a), start.copy()
    value, v, factor = maximize_dense(q, lam, gamma, EXACT)
    _, first, second = criterion(v, gamma)
    count, size, n = F.shape
    D, E, L = np.empty((count, size)), np.empty((count, size)), np.empty((count, count))
    moves, weighted = np.empty((count, n)), np.empty(n)  # moves are the derivatives of v in a
    for i in range(count):
        move = _combination(F[i], lam)
        for t in range(n):
            moves[i, t], weighted[t] = move[t], second[t] * move[t]
        jacobian, correction = _products(F[i], first), _products(q, weighted)
        for r in range(size):
            D[i, r], E[i, r] = jacobian[r], jacobian[r] + correction[r]
        for j, total in enumerate(_products(moves[: i + 1], weighted)):
            L[i, j] = L[j, i] = total
    gradient, hessian = derivatives(factor, lam, D, E, L)
    for i in range(count):
        gradient[i] = -gradient[i]  # the CUE's multiplier has the other sign
    return value, gradient, hessian, D, lam
