"""The sums that show whether the residuals grow with the first stage."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import smaller_eigenvalue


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
    root = smaller_eigenvalue(A[0, 0], A[0, 1], A[1, 1])
    excess, mix = root / (1 - root) - 1 / df, np.empty(2)
    theta = A[0, 1] * (1 + excess) / (A[0, 0] - excess * (1 - A[0, 0]))
    mix[0], mix[1] = unscale[0, 1] - theta * unscale[0, 0], unscale[1, 1]
    return mix


@small_kernel
def coefficients(
    inverse: Array, coordinates: Array, unscale: Array, x: Array, a: Array, controls: int
) -> tuple[Array, Array]:
    """The coefficients of the p columns [controls, instruments] in two fits, of shape (p, 2).

    The first is the fit of Y x beyond the controls, and the second the controls' fit of Y a. With
    them comes the mix of the user's [X, y] that ``a`` stands for, of shape (g + 1,).

    Parameters
    ----------
    inverse : (p, p)
        The inverse Cholesky factor of the columns' cross-product.
    coordinates : (p, g + 1)
        Q'Y.
    unscale : (g + 1, g + 1)
        As in `StandardForm`.
    x, a : (g + 1,)
        The mixes of the standard [X, y] that are the regressor and the residual.
    controls : int
        How many leading columns are controls.
    """
    out, mixed = np.zeros((len(inverse), 2)), np.zeros(len(inverse))
    regressor, mix = np.zeros(len(a)), np.zeros(len(a))
    for u in range(len(a)):
        for v in range(len(a)):
            regressor[u] += unscale[u, v] * x[v]
            mix[u] += unscale[u, v] * a[v]
    for j in range(len(inverse)):
        for v in range(len(mix)):
            mixed[j] += coordinates[j, v] * (mix[v] if j < controls else regressor[v])
    for i in range(len(inverse)):
        for j in range(i, controls):
            out[i, 1] += inverse[i, j] * mixed[j]
        for j in range(max(i, controls), len(inverse)):
            out[i, 0] += inverse[i, j] * mixed[j]
    return out, mix


@small_kernel
def ratio(
    fits: Array, variables: Array, shift: Array, mix: Array, weights: Array, copies: Array
) -> tuple[float, float]:
    """The ratio n sum f^2 e^2 / (f'f e'e), for the residual e and the first-stage fit f.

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
    ratio, doubt : float
        Its value on these rows, and how far that may be from its value on many more.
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
    scale = n / (ff * ee) if ff * ee > 0 else np.nan
    return both * scale, 3 * np.sqrt(squares) * scale


@small_kernel
def dense_ratio(
    columns: Array,
    means: Array,
    inverse: Array,
    coordinates: Array,
    unscale: Array,
    x: Array,
    a: Array,
    controls: int,
    variables: Array,
    shift: Array,
    weights: Array,
    copies: Array,
) -> float:
    """The `ratio` of a few rows, whose (n, p) ``columns`` are recoded by taking (p,) ``means``.

    The other arguments are those of `coefficients`, and then those of `ratio`.
    """
    slopes, mix = coefficients(inverse, coordinates, unscale, x, a, controls)
    count = len(columns)
    fits = np.zeros((2, count)).T
    for i in range(0, count, 2):  # two rows at once, since each sum waits on its last term
        other, first, second = min(i + 1, count - 1), 0.0, 0.0
        for j in range(len(slopes)):
            first += (columns[i, j] - means[j]) * slopes[j, 0]
            second += (columns[other, j] - means[j]) * slopes[j, 0]
        fits[i, 0], fits[other, 0] = first, second
    for j in range(controls):
        for i in range(count):
            fits[i, 1] += (columns[i, j] - means[j]) * slopes[j, 1]
    return ratio(fits, variables, shift, mix, weights, copies)[0]
