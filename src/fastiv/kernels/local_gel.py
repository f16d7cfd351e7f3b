"""The Cressie-Read distance T of each window, for gamma <= 0.

A window is its weights w and residuals g. Under the adjustment it ends with one more residual,
-m with weight s. The weights then add up to ``mass`` = 1 + s. Residuals must be finite.

In the functions for one window, ``w`` and ``g`` are vectors of its padded length.
"""

import math

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel
from fastiv.kernels.windows import PADDING, neighbours

ONE_SIGNED = 1000.0  # what a window with no solution contributes under the paper's rule
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1 / 2)
_MINUS_ZERO = 1 << 63


@kernel
def _log(x: float) -> float:
    """The logarithm of a positive normal number. Unlike the C library's, it vectorises."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)  # log(mantissa) = 2 atanh(s), with |s| < 0.172
    q = s * s
    high = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q / 19)))
    series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * high))))
    return np.int32(exponent) * math.log(2) + 2 * s * series


@kernel
def _log_sum(w: Array, g: Array, lam: float) -> float:
    """The sum of w log(1 + lam g) over one window."""
    total = 0.0
    for j in range(len(w)):
        total += w[j] * _log(1 + lam * g[j])
    return total


@kernel
def _residuals(w: Array, u: Array, a: Array, g: Array) -> tuple[float, float, float, float]:
    """Compute one window's residuals at a, and their sums and extremes.

    Parameters
    ----------
    u : (d, at least len(w))
        The columns whose mix is the residual.
    a : (d,)
        The mix.
    g : (len(w),)
        Overwritten with a'u.

    Returns
    -------
    m, v, least, largest : float
        The sums of w g and w g^2, and the least and the largest of g and zero.
    """
    first, second, a0, a1 = u[0], u[min(1, len(a) - 1)], a[0], a[1] if len(a) > 1 else 0.0
    for j in range(len(w)):
        g[j] = a0 * first[j] + a1 * second[j]
    for p in range(2, len(a)):
        row, weight = u[p], a[p]
        for j in range(len(w)):
            g[j] += weight * row[j]
    # Maxima of floats do not vectorise, but those of their bits do: as signed integers they find
    # the largest positive number, and as unsigned ones the most negative.
    m, v, top, bottom = 0.0, 0.0, np.int64(0), np.uint64(_MINUS_ZERO)
    for j in range(len(w)):
        m += w[j] * g[j]
        v += w[j] * g[j] ** 2
        top = max(top, np.float64(g[j]).view(np.int64))
        bottom = max(bottom, np.float64(g[j]).view(np.uint64))
    return m, v, np.uint64(bottom).view(np.float64), np.int64(top).view(np.float64)


@kernel
def _tilt(x: float, gamma: float) -> float:
    """The ratio (1 - gamma x)^(1 / gamma) of a row's implied weight to its own."""
    return np.exp(-x if gamma == 0 else _log(1 - gamma * x) / gamma)


@kernel
def _newton_sums(w: Array, g: Array, lam: float, gamma: float) -> tuple[float, float, float]:
    """The sums over one window that a Newton step for its multiplier needs.

    They are the multiplier's equation f1, minus its derivative f2, and the sum A that gives T.
    """
    f1, f2, A = 0.0, 0.0, 0.0
    if gamma == -1:
        for j in range(len(w)):
            r = g[j] / (1 + lam * g[j])
            f1 += w[j] * r
            f2 += w[j] * r * r
        return f1, f2, 1.0
    for j in range(len(w)):
        u, tilted = 1 - gamma * lam * g[j], w[j] * _tilt(lam * g[j], gamma)
        f1 += tilted * g[j]
        f2 += tilted * g[j] ** 2 / u
        A += tilted * u
    return f1, f2, A


@kernel
def _solve(
    w: Array,
    g: Array,
    start: float,
    least: float,
    largest: float,
    gamma: float,
    mass: float,
    tolerance: float,
) -> tuple[float, float, float]:
    """One window's T, multiplier and A / mass, by Newton steps inside a shrinking bracket.

    ``least`` and ``largest`` are the extremes of g, which must have opposite signs.
    """
    reach = 60.0 if gamma == 0 else (1 - 1e-15) / -gamma
    lo, hi = -reach / largest, -reach / least
    lam, A = min(max(start, 0.7 * lo), 0.7 * hi), 1.0
    for _ in range(200):
        f1, f2, A = _newton_sums(w, g, lam, gamma)
        lo, hi = (lam, hi) if f1 > 0 else (lo, lam)
        step = f1 / f2
        # Next to a pole of tiny weight a step is short however far the root is.
        room = 1 - gamma * lam * (least if lam > 0 else largest)
        is_settled = f1 * step < tolerance * A and abs(step) * (largest - least) < 0.01 * room
        if is_settled or hi - lo <= 1e-15 * abs(lam):
            lam, A = (lam + step, A - (1 + gamma) * f1 * step / 2) if is_settled else (lam, A)
            break
        lam = lam + step if lo < lam + step < hi else (lo + hi) / 2
    if gamma == -1:
        return _log_sum(w, g, lam), lam, 1.0
    A /= mass
    T = -np.log(A) if gamma == 0 else np.expm1(-gamma * np.log(A)) / (gamma * (gamma + 1))
    return mass * T, lam, A


@kernel
def _load(
    z: Array, bandwidths: Array, i: int, lo: int, hi: int, U: Array, adjust: bool,
    w: Array, members: Indices, u: Array,
) -> tuple[int, int, float]:  # fmt: skip
    """Gather the weights and columns of window i into scratch arrays.

    Parameters
    ----------
    z, bandwidths, U : (c, n), (c,), (d, n)
        As in `evaluate`. The window lies within the rows ``lo`` to ``hi``.
    w, members, u : (room,), (room,), (d, room)
        Overwritten with the padded weights, the members' rows, and their columns of U.

    Returns
    -------
    size, length : int
        The number of members, and the padded length.
    s : float
        The weight of the adjustment's extra residual, or zero.
    """
    size = neighbours(z, bandwidths, i, lo, hi, w, members)
    length = (size + PADDING) // PADDING * PADDING
    total, s = 0.0, 0.0
    for j in range(size):
        total += w[j]
    for j in range(size):
        w[j] *= 1 / total
        s += w[j] ** 2
    w[size:length] = 0.0
    for p in range(len(U)):
        row, source, mean = u[p], U[p, lo:], 0.0
        if len(z) == 1:
            for j in range(size):
                row[j] = source[j]
        else:
            for j in range(size):
                row[j] = U[p, members[j]]
        for j in range(size):
            mean += w[j] * row[j]
        row[size:length] = 0.0
        row[size] = -mean if adjust else 0.0
    w[size] = s if adjust else 0.0
    return size, length, w[size]


@kernel
def evaluate(
    z: Array, bandwidths: Array, rows: Indices, counts: Array, lo: Indices, hi: Indices,
    U: Array, gamma: float, adjust: bool, points: Array, ends: Array, gradient: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The objective Q, the sum of T over some windows, at each of some directions a.

    Parameters
    ----------
    z, bandwidths, lo, hi : (c, n), (c,), (n,), (n,)
        The windows, as in `fastiv.kernels.windows`.
    rows, counts : (windows,)
        The rows whose windows are summed, and how many times each counts.
    U : (d, n)
        The columns whose mix a'U is the residual.
    points : (count, d)
        The directions.
    ends : (count, 2, d) or empty
        For each point, the far ends of two segments on which Q is to be bounded.
    gradient : (n,) or empty
        For a single point. Overwritten: the derivative of Q in each residual is added to it.

    Returns
    -------
    values : (count,)
        Q.
    bounds : (len(ends), 2, 2)
        For each segment, the values at its near and far end of a concave function below Q, so that
        the lesser bounds Q on it. That function is Q with its multipliers fixed, which is concave
        for gamma = -1.
    """
    values, bounds = np.zeros(len(points)), np.zeros((len(ends), 2, 2))
    most = PADDING
    for i in rows:
        most = max(most, hi[i] - lo[i] + PADDING)
    w, g, u, members = (
        np.empty(most),
        np.empty(most),
        np.empty((len(U), most)),
        np.empty(most, np.int64),
    )
    tolerance = 1e-14 if len(gradient) else 1e-9  # a last step squares the error
    for r in range(len(rows)):
        i, count = rows[r], counts[r]
        size, length, s = _load(z, bandwidths, i, lo[i], hi[i], U, adjust, w, members, u)
        own, residuals, warm = w[:length], g[:length], 1.0
        for p in range(len(points)):
            m, v, least, largest = _residuals(own, u, points[p], residuals)
            T, lam, A = (0.0 if adjust or v == 0 else ONE_SIGNED), 0.0, 1.0
            if least < 0 < largest and m != 0:
                T, lam, A = _solve(
                    own, residuals, warm * m / v, least, largest, gamma, 1 + s, tolerance
                )
                if not len(ends):  # the next point is near, and m / v errs there by as much
                    warm = min(max(lam * v / m, 0.25), 4.0)
            elif m == 0:
                T = 0.0
            values[p] += count * T

            if len(gradient) and lam != 0:
                scale, extra = count * lam * A ** (-gamma - 1), s * _tilt(lam * g[size], gamma)
                for j in range(size):
                    ratio = 1 / (1 + lam * g[j]) if gamma == -1 else _tilt(lam * g[j], gamma)
                    gradient[members[j]] += scale * w[j] * (ratio - extra)

            for side in range(2 if len(ends) else 0):
                _, _, end_least, end_largest = _residuals(own, u, ends[p, side], residuals)
                if lam == 0:  # one-signed at both ends, it is so all the way
                    same = (least == 0 and end_least == 0) or (largest == 0 and end_largest == 0)
                    near = far = T if same else 0.0
                else:  # shrunk to stay feasible, the multiplier keeps that share of T at least
                    worst = -lam * (end_least if lam > 0 else end_largest)
                    share = min(1.0, 0.95 / worst) if worst > 0 else 1.0
                    near, far = share * T, _log_sum(own, residuals, share * lam)
                bounds[p, side, 0] += count * near
                bounds[p, side, 1] += count * far
    return values, bounds
