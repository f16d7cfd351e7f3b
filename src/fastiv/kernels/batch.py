"""The steps of a linear fit, for a batch of samples of one shape.

Each function loops over the B samples, and calls the kernels that a single fit calls. A sample for
which a step fails gets NaN. S is [controls, instruments], with p columns, and Y is [X, y], with v =
g + 1.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels import kclass, standard_form
from fastiv.kernels.compile import exact_kernel, portable
from fastiv.kernels.linalg import null_direction
from fastiv.kernels.tiles import scaled_copy

WORST_EQUATIONS = 1e10  # about their condition; beyond it a single fit must judge them


@portable
def store(values: Array, out: Array) -> None:
    """Copy an array into another, since Numba takes seconds to compile ``out[:] =``.

    Parameters
    ----------
    values : (any shape)
        Read in C order.
    out : (any shape)
        C-contiguous, and at least as large. Its start is overwritten.
    """
    source, target = values.ravel(), out.ravel()
    for j in range(len(source)):
        target[j] = source[j]


@exact_kernel
def factorise(columns: Array, centred: Array, shifts: Array) -> tuple[Array, Array, Array, Array]:
    """Run `standard_form.factorise` on the rows of each sample.

    Parameters
    ----------
    columns : (B, n, p)
        S, weighted and less its shift.
    centred : (B, v, n)
        Y', likewise.
    shifts : (B, p + v)
        What was subtracted from each column of [S, Y].

    Returns
    -------
    inverses : (B, p, p)
        The inverse Cholesky factors of S'S.
    coordinates : (B, p, v)
        Q'Y.
    tails : (B, v, v)
        The Cholesky factors of Y'M Y. The first entry is NaN if the sample is not sound.
    sizes : (B, v)
        The norms of the variables before the shift.
    """
    count, width, variables = len(columns), columns.shape[2], centred.shape[1]
    side = np.empty((width + variables, variables))
    inverses, coordinates = np.empty((count, width, width)), np.empty((count, width, variables))
    tails, sizes = np.empty((count, variables, variables)), np.empty((count, variables))
    for s in range(count):
        S, Y = columns[s], centred[s].T
        gram = np.dot(S.T, S)
        store(np.dot(S.T, Y), side[:width])
        store(np.dot(Y.T, Y), side[width:])
        inverse, projected, tail, every, _, is_sound = standard_form.factorise(
            gram, side, shifts[s]
        )
        store(inverse, inverses[s])
        store(projected, coordinates[s])
        store(tail, tails[s])
        store(every[width:], sizes[s])
        tails[s, 0, 0] = tail[0, 0] if is_sound else np.nan
    return inverses, coordinates, tails, sizes


@exact_kernel
def leverages(columns: Array, inverses: Array, controls: int) -> tuple[Array, Array]:
    """The diagonals of P_W and P, as the squared row norms of Q = columns inverse.

    Parameters
    ----------
    columns : (B, n, p)
        S.
    inverses : (B, p, p)
        The inverse Cholesky factors of S'S.
    controls : int
        How many leading columns are controls; fewer than p.

    Returns
    -------
    leading, whole : (B, n)
        The norms over the controls, and over all the columns.
    """
    leading, whole = np.empty(columns.shape[:2]), np.zeros(columns.shape[:2])
    for s in range(len(columns)):
        Q, total = np.dot(inverses[s].T, columns[s].T), whole[s]
        for j in range(len(Q)):
            if j == controls:
                store(total, leading[s])
            for i in range(len(total)):
                total[i] += Q[j, i] * Q[j, i]
    return leading, whole


@exact_kernel
def grams(columns: Array, weights: Array) -> Array:
    """The weighted cross-product S' D(weights) S of each sample, of shape (B, p, p).

    Parameters
    ----------
    columns : (B, n, p) or (1, n, p)
        S, for each sample or for all.
    weights : (B, n)
        A weight of either sign for each row.
    """
    out = np.empty((len(weights), columns.shape[2], columns.shape[2]))
    for s in range(len(weights)):
        own = columns[s % len(columns)]
        store(np.dot(scaled_copy(own, weights[s]).T, own), out[s])
    return out


@exact_kernel
def tails(coordinates: Array, grams: Array, condition: float) -> Array:
    """The Cholesky factor of each Y'M Y, of shape (B, v, v).

    Its first entry is NaN if too many digits cancelled.

    Parameters
    ----------
    coordinates : (B, p, v)
        Q'Y.
    grams : (B, v, v)
        Y'Y.
    condition : float
        That of the columns' cross-product.
    """
    out = np.empty(grams.shape)
    for s in range(len(grams)):
        tail, is_accurate = standard_form.residual_root(coordinates[s], grams[s], condition)
        store(tail, out[s])
        out[s, 0, 0] = tail[0, 0] if is_accurate else np.nan
    return out


@exact_kernel
def standardize(
    coordinates: Array, tails: Array, sizes: Array, l: int
) -> tuple[Array, Array, Array, Array]:
    """Run `standard_form.standardize` on each sample.

    Parameters
    ----------
    coordinates, tails, sizes : (B, p, v), (B, v, v), (B, v)
        As `factorise` returns them.
    l : int
        How many leading columns are controls.

    Returns
    -------
    unscale, explained, unexplained, A : (B, v, v), (B, p - l, v), (B, v, v), (B, v, v)
        As in `StandardForm`. The first entry of A is NaN if a variable is degenerate.
    """
    count, width, variables = coordinates.shape
    unscales, unexplained, A = np.empty(tails.shape), np.empty(tails.shape), np.empty(tails.shape)
    explained = np.empty((count, width - l, variables))
    for s in range(count):
        scale, unscale, fit, rest, moments = standard_form.standardize(coordinates[s][l:], tails[s])
        store(unscale, unscales[s])
        store(fit, explained[s])
        store(rest, unexplained[s])
        store(moments, A[s])
        if standard_form.find_degenerate(scale, tails[s], sizes[s])[0] >= 0:
            A[s, 0, 0] = np.nan
    return unscales, explained, unexplained, A


@exact_kernel
def solve(equations: Array) -> tuple[Array, Array]:
    """Solve each sample's estimating equations [H, h] a = 0, by `null_direction`.

    Parameters
    ----------
    equations : (B, K, K + 1)
        [H, h].

    Returns
    -------
    directions : (B, K + 1)
        a = [-theta, 1], or NaN if H is singular or nearly so.
    breads : (B, K, K)
        inv(H).
    """
    count, size = equations.shape[:2]
    directions, breads = np.empty((count, size + 1)), np.empty((count, size, size))
    for s in range(count):
        a, bread, is_regular = null_direction(equations[s])
        forward = backward = 0.0
        for i in range(size):
            for j in range(size):
                forward += abs(equations[s, i, j])
                backward += abs(bread[i, j])
        mark = 0.0 if is_regular and forward * backward < WORST_EQUATIONS else np.nan
        for i in range(size + 1):
            directions[s, i] = a[i] + mark
        store(bread, breads[s])
    return directions, breads


@exact_kernel
def kclass_moments(A: Array, unexplained: Array, excess: Array) -> Array:
    """Each sample's k-class equations from `kclass.moments`, of shape (B, g, v).

    Parameters
    ----------
    A, unexplained : (B, v, v)
        As in `StandardForm`.
    excess : (B,)
        kappa - 1.
    """
    out = np.empty((len(A), A.shape[1] - 1, A.shape[1]))
    for s in range(len(A)):
        store(kclass.moments(A[s], unexplained[s], excess[s]), out[s])
    return out


@exact_kernel
def bekker(explained: Array, unexplained: Array, a: Array, kappa: Array, df: int) -> Array:
    """Each sample's `kclass.bekker` for the endogenous regressors, of shape (B, g, g).

    Parameters
    ----------
    explained, unexplained : (B, k, v), (B, v, v)
        As in `StandardForm`.
    a : (B, v)
        The estimate, as [-theta, 1].
    kappa : (B,)
        The estimator's kappa.
    df : int
        The residual degrees of freedom.
    """
    out = np.empty((len(a), a.shape[1] - 1, a.shape[1] - 1))
    for s in range(len(a)):
        store(kclass.bekker(explained[s], unexplained[s], a[s], kappa[s], df, 0), out[s])
    return out


@exact_kernel
def purge(a: Array) -> Array:
    """Each sample's `kclass.purge`: shape (B, K + 1, K), from directions of shape (B, K + 1)."""
    out = np.empty((len(a), a.shape[1], a.shape[1] - 1))
    for s in range(len(a)):
        store(kclass.purge(a[s]), out[s])
    return out
