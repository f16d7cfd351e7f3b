"""Passes over the rows of a batch, each of which does the work of several NumPy calls.

There are B samples of n rows and c columns. A fit is given only for the distinct rows of the
instruments, and ``codes`` says which of them each row has.
"""

import numpy as np

from fastiv._types import Array, Indices, Mask
from fastiv.kernels.compile import kernel

_TILE = 1024  # rows, which stay in the cache between loops


@kernel
def flipped(mean: Array, noise: Array, is_plus: Mask) -> Array:
    """One sample's mean + noise or mean - noise in each row, of shape (c, n).

    Parameters
    ----------
    mean, noise : (c, n)
        The two parts of each column.
    is_plus : (n,)
        Whether the row's noise is added.
    """
    out = np.empty(mean.shape)
    for j in range(len(mean)):
        for i in range(len(is_plus)):
            out[j, i] = mean[j, i] + (noise[j, i] if is_plus[i] else -noise[j, i])
    return out


@kernel
def weighted_grams(columns: Array, weights: Array) -> Array:
    """The weighted cross-product of a few columns in each sample, of shape (B, c, c).

    Parameters
    ----------
    columns : (B, c, n)
        The columns, transposed.
    weights : (B, n) or (1, n)
        The rows' weights, for each sample or for all.
    """
    count, size, n = columns.shape
    out = np.zeros((count, size, size))
    for s in range(count):
        for first in range(0, n, _TILE):
            w = weights[s % len(weights), first : first + _TILE]
            for a in range(size):
                for b in range(a + 1):
                    x, y, total = columns[s, a, first:], columns[s, b, first:], 0.0
                    for i in range(len(w)):
                        total += w[i] * x[i] * y[i]
                    out[s, a, b] = out[s, b, a] = out[s, a, b] + total
    return out


@kernel
def partial_out(values: Array, fit: Array, codes: Indices, upper: Array) -> None:
    """Subtract a fit from each sample's columns, and then mix them, in place.

    Parameters
    ----------
    values : (B, c, n)
        The columns, transposed. Overwritten with upper' (values - fit).
    fit : (B, c, distinct rows)
        What to subtract.
    codes : (n,)
        Each row's place in ``fit``.
    upper : (B, c, c)
        The upper triangular mix.
    """
    count, size, n = values.shape
    for s in range(count):
        for first in range(0, n, _TILE):
            places = codes[first : first + _TILE]
            for a in range(size):
                own, known = values[s, a, first:], fit[s, a]
                for i in range(len(places)):
                    own[i] -= known[np.uint64(places[i])]
            for a in range(size - 1, -1, -1):
                own, weight = values[s, a, first:], upper[s, a, a]
                for i in range(len(places)):
                    own[i] *= weight
                for b in range(a):
                    other, weight = values[s, b, first:], upper[s, b, a]
                    for i in range(len(places)):
                        own[i] += weight * other[i]


@kernel
def jackknife_scores(
    U: Array, a: Array, mix: Array, fit: Array, codes: Indices, h: Array
) -> tuple[Array, Array]:
    """The sums over single rows in a jackknife estimator's many-instrument variance.

    The variance also needs the sum over all i, j of P_ij^2 (r e)_i (r e)_j.

    Parameters
    ----------
    U : (B, c, n)
        The regressors and the outcome, transposed.
    a, mix : (B, c)
        The mixes that give the residual e = U'a, and the regressor r = U'mix.
    fit : (B, distinct rows)
        P r.
    codes : (n,)
        Each row's place in ``fit``.
    h : (B, n) or (1, n)
        The leverages.

    Returns
    -------
    sums : (B,)
        The sum of (P r - h r)^2 e^2 - (h r e)^2.
    scores : (B, n)
        The products r e.
    """
    count, size, n = U.shape
    sums, scores, e = np.zeros(count), np.zeros((count, n)), np.empty(_TILE)
    for s in range(count):
        for first in range(0, n, _TILE):
            r, places = scores[s, first : first + _TILE], codes[first:]
            leverages, known, total = h[s % len(h), first:], fit[s], 0.0
            for i in range(len(r)):
                e[i] = 0.0
            for j in range(size):
                u, for_e, for_r = U[s, j, first:], a[s, j], mix[s, j]
                for i in range(len(r)):
                    e[i] += for_e * u[i]
                    r[i] += for_r * u[i]
            for i in range(len(r)):
                r[i] *= e[i]
                whole = known[np.uint64(places[i])] * e[i]
                total += whole * (whole - 2 * leverages[i] * r[i])
            sums[s] += total
    return sums, scores
