"""The steps of a linear fit, for a batch of samples of one shape.

Every array has the samples along its first axis. Each function loops over them, and calls the
kernels that a single fit calls. A sample for which a step fails gets NaN.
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
    """Copy to the start of ``out``, in C order. Numba takes seconds to compile ``out[:] =``."""
    source, target = values.ravel(), out.ravel()
    for j in range(len(source)):
        target[j] = source[j]


@exact_kernel
def factorise(columns: Array, centred: Array, shifts: Array) -> tuple[Array, Array, Array, Array]:
    """The inverse factors, coordinates, tails and variables' sizes of `standard_form.factorise`.

    ``columns`` holds each S, and ``centred`` each Y'.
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
    """The squared row norms of each columns @ inverse: of its leading columns, and of all."""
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
    """Each columns' D(weights) columns. There may be one set of columns for all the weights."""
    out = np.empty((len(weights), columns.shape[2], columns.shape[2]))
    for s in range(len(weights)):
        own = columns[s % len(columns)]
        store(np.dot(scaled_copy(own, weights[s]).T, own), out[s])
    return out


@exact_kernel
def tails(coordinates: Array, grams: Array) -> Array:
    """The roots of Y'M Y, from Q'Y and Y'Y."""
    out = np.empty(grams.shape)
    for s in range(len(grams)):
        tail, is_accurate = standard_form.residual_root(coordinates[s], grams[s], 0.0)
        store(tail, out[s])
        out[s, 0, 0] = tail[0, 0] if is_accurate else np.nan
    return out


@exact_kernel
def standardize(
    coordinates: Array, tails: Array, sizes: Array, l: int
) -> tuple[Array, Array, Array, Array]:
    """The unscale, explained, unexplained and A of each standard form, after l controls."""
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
    """The a and inv(H) of `null_direction`, for each set of equations [H, h]."""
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
    """The k-class equations, for each sample's own kappa - 1."""
    out = np.empty((len(A), A.shape[1] - 1, A.shape[1]))
    for s in range(len(A)):
        store(kclass.moments(A[s], unexplained[s], excess[s]), out[s])
    return out


@exact_kernel
def bekker(explained: Array, unexplained: Array, a: Array, kappa: Array, df: int) -> Array:
    """Bekker's Sigma, for the endogenous regressors."""
    out = np.empty((len(a), a.shape[1] - 1, a.shape[1] - 1))
    for s in range(len(a)):
        store(kclass.bekker(explained[s], unexplained[s], a[s], kappa[s], df, 0), out[s])
    return out


@exact_kernel
def purge(a: Array) -> Array:
    """The B of `kclass.purge`."""
    out = np.empty((len(a), a.shape[1], a.shape[1] - 1))
    for s in range(len(a)):
        store(kclass.purge(a[s]), out[s])
    return out
