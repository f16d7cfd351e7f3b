"""The inner problem of generalised empirical likelihood: max over lam of sum rho(q_j'lam).

rho(v) = (1 - (1 + gamma v)^(1 + 1 / gamma)) / (1 + gamma) is the Cressie-Read family: log(1 - v)
at gamma = -1 and 1 - exp(v) at gamma = 0.

The matrix q, of shape (n, M), has the moments of each row. The multipliers ``lam`` have shape (M,),
and v = q lam has shape (n,).
"""

from typing import Protocol

import numpy as np
from numba.extending import overload

from fastiv._types import Array
from fastiv.kernels.compile import kernel
from fastiv.kernels.cue import multiplier
from fastiv.kernels.tiles import scaled_copy


class ImplicitMatrix(Protocol):
    """A matrix q that is known only through its products, as `Columns` is."""

    def times(self, coefficients: Array) -> Array:
        """The product q coefficients."""

    def cross(self, values: Array) -> Array:
        """The product q' values."""

    def gram(self, weights: Array) -> Array:
        """The cross-product q' D(weights) q."""


@kernel
def criterion(v: Array, gamma: float) -> float:
    """The sum of rho(v_j), or minus infinity if any v_j is outside its domain."""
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
    """The vectors -rho'(v) and -rho''(v), of shape (n,). Both are one at v = 0."""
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
    """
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
    """Whether no v is positive and some is negative, so that the criterion has no maximum."""
    some = False
    for x in v:
        if x > 0:
            return False
        some |= x < 0
    return some


def _dense_times(q: Array, lam: Array) -> Array:
    return np.dot(q, lam)


def _dense_system(q: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Minus the Hessian and minus the gradient in lam, from an array q and the `slopes`."""
    return np.dot(scaled_copy(q, second).T, q), np.dot(first, q)


def _times(q: Array | ImplicitMatrix, lam: Array) -> Array:
    """The product q lam, for either kind of q."""
    return _dense_times(q, lam) if isinstance(q, np.ndarray) else q.times(lam)


def _newton_system(q: Array | ImplicitMatrix, first: Array, second: Array) -> tuple[Array, Array]:
    """The `_dense_system`, for either kind of q."""
    if isinstance(q, np.ndarray):
        return _dense_system(q, first, second)
    return q.gram(second), q.cross(first)


# Compiled code only ever has an array.
overload(_times, strict=False)(lambda q, lam: _dense_times)
overload(_newton_system, strict=False)(lambda q, first, second: _dense_system)


def maximize(q: Array | ImplicitMatrix, lam: Array, gamma: float) -> tuple[float, Array, Array]:
    """Maximise the criterion over lam by Newton's method.

    Parameters
    ----------
    q : (n, M)
        The moments, as an array or as `Columns`. `maximize_dense`, the compiled form, takes only an
        array.
    lam : (M,)
        The start. Overwritten with the last iterate.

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
    """The maximum at each direction a, for linear moments q = sum a_i F[i]. Infinite if none.

    Parameters
    ----------
    F : (d, n, M)
        The moments of each unit direction.
    points : (count, d)
        The directions. The result has one value for each.
    lam : (M,)
        Where each search starts. Overwritten with each multiplier that is found.
    """
    out, flat = np.empty(len(points)), F.reshape(len(F), -1)
    for p in range(len(points)):
        trial = lam.copy()
        out[p] = maximize_dense(np.dot(points[p], flat).reshape(F.shape[1:]), trial, gamma)[0]
        for r in range(len(lam) if out[p] < np.inf else 0):
            lam[r] = trial[r]
    return out
