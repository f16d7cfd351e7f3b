"""The approximate mean squared error of an average of G nested models.

With weights w, tail sums t_g = w_g + ... + w_G, and T = sum k_g t_g, it is

    N S(w) = a T^2 - B T + sum k_g (delta t_g^2 + b_g (1 - t_g)^2).

The same names serve throughout. ``k``, of shape (G,), is the number of instruments that each model
adds. ``b``, of shape (G,), is se2 times the mean fit that those instruments add, less ``noise``,
which is se2 sl2. A kernel for several samples takes ``b`` of shape (samples, G), and ``numbers`` of
shape (samples, 4), whose rows are [a, B, delta, noise]. No array is written to.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel


@kernel
def value(w: Array, k: Array, b: Array, a: float, B: float, delta: float) -> float:
    """The criterion N S(w), for weights ``w`` of shape (G,)."""
    t, T, total = 0.0, 0.0, 0.0
    for g in range(len(w) - 1, -1, -1):
        t += w[g]
        T += k[g] * t
        total += k[g] * (delta * t**2 + b[g] * (1 - t) ** 2)
    return a * T**2 - B * T + total


@kernel
def best_equal_weights(k: Array, b: Array, numbers: Array) -> Array:
    """The best weights of the form 1 / J on the first J models, of shape (samples, G)."""
    out = np.zeros(b.shape)
    for s in range(len(b)):
        w, best, least = out[s], 0, np.inf
        for J in range(1, len(k) + 1):
            for g in range(J):
                w[g] = 1 / J
            score = value(w, k, b[s], numbers[s, 0], numbers[s, 1], numbers[s, 2])
            if score < least:
                best, least = J, score
        for g in range(len(k)):
            w[g] = 1 / best if g < best else 0.0
    return out


@kernel
def quadratic_form(k: Array, b: Array, a: float, delta: float, noise: float) -> Array:
    """The criterion's (G, G) matrix in w: A = a K K' + (delta - noise) Gamma + se2 U.

    Gamma_gh = min(K_g, K_h), and U_gh is the fit that the larger of the two models leaves out.
    """
    size = len(k)
    K, omitted = np.cumsum(k), np.zeros(size)
    for g in range(size - 2, -1, -1):
        omitted[g] = omitted[g + 1] + k[g + 1] * (b[g + 1] + noise)
    A = np.empty((size, size))
    for g in range(size):
        for h in range(size):
            gamma = K[min(g, h)]
            A[g, h] = a * K[g] * K[h] + (delta - noise) * gamma + omitted[max(g, h)]
    return A


@kernel
def ridges(k: Array, b: Array, numbers: Array) -> Array:
    """The `_ridge` of each sample, of shape (samples,)."""
    out = np.empty(len(b))
    for s in range(len(b)):
        out[s] = _ridge(k, b[s], numbers[s, 0], numbers[s, 2], numbers[s, 3])
    return out


@kernel
def _ridge(k: Array, b: Array, a: float, delta: float, noise: float) -> float:
    """The least rho >= 0 that makes A + rho I positive semidefinite, by bisection."""
    if delta >= noise or _is_positive_definite(k, b, a, delta, noise, 0.0):
        return 0.0
    low, high = 0.0, 0.0
    for g in range(len(k)):  # only the Gamma term is negative, and its trace bounds it
        high += (noise - delta) * k[g] * (len(k) - g)
    for _ in range(100):
        middle = (low + high) / 2
        if _is_positive_definite(k, b, a, delta, noise, middle):
            high = middle
        else:
            low = middle
        if high - low <= 1e-14 * high:
            break
    return high


@kernel
def _is_positive_definite(
    k: Array, b: Array, a: float, delta: float, noise: float, rho: float
) -> bool:
    """Whether A + rho I is positive definite, found in linear time.

    In tail sums it is tridiagonal, with a full first row and column, plus a k k'. Border it with
    k and -1 / a, and eliminate t_G, ..., t_2: it is definite if one pivot is negative, no more.
    """
    corner, side, last = (delta - noise) * k[0] + rho, k[0], 0.0
    negative, carried, column, border = 0, 0.0, 0.0, 0.0
    for g in range(len(k) - 1, 0, -1):
        fit = k[g] * (b[g] + noise)
        pivot = k[g] * (delta + b[g]) + 2 * rho - rho * carried
        column = carried * column - fit - (rho if g == 1 else 0.0)
        border = carried * border + k[g]
        negative += not pivot > 0
        reciprocal = 1 / pivot
        corner += fit - column**2 * reciprocal
        side -= column * border * reciprocal
        last -= border**2 * reciprocal
        carried = rho * reciprocal
    determinant = corner * (a * last - 1) - a * side**2
    return determinant < 0 if negative == 0 else negative == 1 and determinant > 0 and corner > 0
