"""The sums that show whether the residuals grow with the first stage."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import smaller_eigenvalues


@small_kernel
def fuller_mix(A: Array, df: int, unscale: Array) -> Array:
    """The mix of the partialled [x, y] that is Fuller's residual, of shape (2,).

    Parameters
    ----------
    A, unscale : (2, 2)
        As in `StandardForm`. With an identity as ``unscale``, the mix is in standard form.
    df : int
        The first stage's degrees of freedom.
    """
    root = smaller_eigenvalues(A.reshape(1, 4))[0]
    excess, mix = root / (1 - root) - 1 / df, np.empty(2)
    theta = A[0, 1] * (1 + excess) / (A[0, 0] - excess * (1 - A[0, 0]))
    mix[0], mix[1] = unscale[0, 1] - theta * unscale[0, 0], unscale[1, 1]
    return mix


@small_kernel
def coefficients(inverse: Array, coordinates: Array, x: Array, mix: Array, controls: int) -> Array:
    """The coefficients of the p columns [controls, instruments] in two fits, of shape (p, 2).

    The first is the fit of Y x beyond the controls, and the second the controls' fit of Y mix.

    Parameters
    ----------
    inverse : (p, p)
        The inverse Cholesky factor of the columns' cross-product.
    coordinates : (p, g + 1)
        Q'Y.
    x, mix : (g + 1,)
        The mixes of [X, y] that are the regressor and the residual.
    controls : int
        How many leading columns are controls.
    """
    out, mixed = np.zeros((len(inverse), 2)), np.zeros(len(inverse))
    for j in range(len(inverse)):
        for v in range(len(mix)):
            mixed[j] += coordinates[j, v] * (mix[v] if j < controls else x[v])
    for i in range(len(inverse)):
        for j in range(i, controls):
            out[i, 1] += inverse[i, j] * mixed[j]
        for j in range(max(i, controls), len(inverse)):
            out[i, 0] += inverse[i, j] * mixed[j]
    return out


@small_kernel
def sums(
    fits: Array, variables: Array, shift: Array, mix: Array, weights: Array, copies: Array
) -> Array:
    """The sums over the rows that compare the residual e with the first-stage fit f.

    Parameters
    ----------
    fits : (n, 2)
        The two fits of `coefficients`.
    variables, shift, mix : (n, g + 1), (g + 1,), (g + 1,)
        The residual is (variables - shift) mix, less the second fit.
    weights, copies : (n,) or empty
        Empty arrays stand for ones.

    Returns
    -------
    sums : (5,)
        The number of observations, and the sums of f^2, e^2, f^2 e^2 and its square.
    """
    n = ff = ee = both = squares = 0.0
    for i in range(len(fits)):
        weight = weights[i] if len(weights) else 1.0
        count = copies[i] if len(copies) else 1.0
        e = (variables[i, 0] - shift[0]) * mix[0] + (variables[i, 1] - shift[1]) * mix[1]
        for v in range(2, len(mix)):
            e += (variables[i, v] - shift[v]) * mix[v]
        fit, residual = fits[i, 0], e - fits[i, 1]
        first, second = weight * fit * fit, weight * residual * residual
        n, ff, ee, product = n + count, ff + first, ee + second, first * second / count
        both, squares = both + product, squares + product * product
    out = np.empty(5)
    out[0], out[1], out[2], out[3], out[4] = n, ff, ee, both, squares
    return out
