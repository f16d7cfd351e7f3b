"""The inner problem of generalised empirical likelihood: max over lam of sum rho(q_j'lam).

rho(v) = (1 - (1 + gamma v)^(1 + 1 / gamma)) / (1 + gamma) is the Cressie-Read family: log(1 - v)
at gamma = -1 and 1 - exp(v) at gamma = 0.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from fastiv._types import Array
from fastiv.kernels.compile import kernel
from fastiv.kernels.cue import multiplier


@kernel
def criterion(v: Array, gamma: float) -> float:
    """sum rho(v_j), or minus infinity outside its domain."""
    total = 0.0
    if gamma == 1:
        for x in v:
            total -= x + x**2 / 2
        return total
    for x in v:
        if not gamma * x > -1:
            return -np.inf
        if gamma == -1:
            total += np.log1p(-x)
        elif gamma == 0:
            total -= np.expm1(x)
        else:
            total -= np.expm1((1 + 1 / gamma) * np.log1p(gamma * x)) / (1 + gamma)
    return total


@kernel
def slopes(v: Array, gamma: float) -> tuple[Array, Array]:
    """-rho'(v) and -rho''(v), which are both one at v = 0."""
    first, second = np.empty(len(v)), np.empty(len(v))
    if gamma == -1:
        for j in range(len(v)):
            first[j] = 1 / (1 - v[j])
            second[j] = first[j] ** 2
    elif gamma == 1:
        for j in range(len(v)):
            first[j], second[j] = 1 + v[j], 1.0
    else:
        for j in range(len(v)):
            first[j] = np.exp(v[j] if gamma == 0 else np.log1p(gamma * v[j]) / gamma)
            second[j] = first[j] / (1 + gamma * v[j])
    return first, second


@kernel
def line_search(
    v: Array, change: Array, value: float, rise: float, gamma: float
) -> tuple[float, float]:
    """Move v against ``change``, halving until the criterion rises. Returns it and the length."""
    length, trial = 1.0, np.empty(len(v))
    for _ in range(60):
        for j in range(len(v)):
            trial[j] = v[j] - length * change[j]
        new = criterion(trial, gamma)
        if new > value or (rise < 1e-6 and new > -np.inf):  # so small a rise is lost in rounding
            for j in range(len(v)):
                v[j] = trial[j]
            return new, length
        length /= 2
    return value, 0.0


@kernel
def _separates(v: Array) -> bool:
    """All v on one side of zero: zero is outside the convex hull of the rows."""
    some = False
    for x in v:
        if x > 0:
            return False
        some |= x < 0
    return some


def _dense_times(q: Array, lam: Array) -> Array:
    return np.dot(q, lam)


def _dense_system(q: Array, first: Array, second: Array) -> tuple[Array, Array]:
    scaled = np.empty(q.shape)
    for j in range(len(q)):
        for r in range(q.shape[1]):
            scaled[j, r] = second[j] * q[j, r]
    return np.dot(scaled.T, q), np.dot(first, q)


def _times(q: Any, lam: Array) -> Array:
    return _dense_times(q, lam) if isinstance(q, np.ndarray) else q.times(lam)


def _newton_system(q: Any, first: Array, second: Array) -> tuple[Array, Array]:
    if isinstance(q, np.ndarray):
        return _dense_system(q, first, second)
    return q.gram(second), q.cross(first)


# Compiled code only ever has an array.
overload(_times, strict=False)(lambda q, lam: _dense_times)
overload(_newton_system, strict=False)(lambda q, first, second: _dense_system)


def maximize(q: Any, lam: Array, gamma: float) -> tuple[float, Array, Array]:
    """Newton's method from ``lam``, which is overwritten.

    Returns the maximum (infinite if there is none), v = q lam, and the Cholesky factor of minus
    the Hessian. Here q is a `Columns`, perhaps sparse; `maximize_dense` takes an array.
    """
    v = _times(q, lam)
    value = criterion(v, gamma)
    if not value > 0:  # the warm start is worse than zero
        value = 0.0
        lam.fill(0.0)
        v.fill(0.0)
    for _ in range(100):
        first, second = slopes(v, gamma)
        hessian, gradient = _newton_system(q, first, second)
        rise, step, factor = multiplier(hessian, gradient)
        if rise == np.inf:
            break
        value, length = line_search(v, _times(q, step), value, rise, gamma)
        for r in range(len(lam)):
            lam[r] -= length * step[r]
        if rise < 1e-14 and (gamma == 1 or value < 1e-12 or not _separates(v)):
            return value, v, factor
        if length == 0 or (gamma != 1 and _separates(v)):
            break
    return np.inf, v, factor


maximize_dense = kernel(maximize)


@kernel
def scan(F: Array, points: Array, lam: Array, gamma: float) -> Array:
    """The maximum for q = sum a_i F[i], at each row a of ``points``.

    Each search starts from the last multiplier that was found, which overwrites ``lam``.
    """
    out, flat = np.empty(len(points)), F.reshape(len(F), -1)
    for p in range(len(points)):
        trial = lam.copy()
        out[p] = maximize_dense(np.dot(points[p], flat).reshape(F.shape[1:]), trial, gamma)[0]
        for r in range(len(lam) if out[p] < np.inf else 0):
            lam[r] = trial[r]
    return out
