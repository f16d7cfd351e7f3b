"""The steps of GMM and the CUE, for a batch of B linear samples.

There are M moments, and a direction a has d entries. S and m are as in `fastiv.kernels.cue`. A
sample for which a step fails gets NaN.
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels import cue
from fastiv.kernels.batch import store
from fastiv.kernels.compile import exact_kernel
from fastiv.kernels.linalg import upper_inverse
from fastiv.kernels.minimum import (
    MOST_STARTS,
    NEGLIGIBLE_FALL,
    LinearCUE,
    as_starts,
    best_of,
    explore,
    local_minima,
)
from fastiv.kernels.search import forward_solve


@exact_kernel
def covariances(U: Array, Q: Array, means: Array, clusters: Indices, totals: int) -> Array:
    """Each sample's covariances S of the products u_i q_r, of shape (B, d, d, M, M).

    Parameters
    ----------
    U : (B, d, n)
        The regressors and the outcome, transposed.
    Q : (B, M, n) or (1, M, n)
        The instruments, transposed, for each sample or for all.
    means : (B, d, M)
        What to subtract from each row's u_i q_r.
    clusters : (B, n) or empty
        Each row's cluster. The rows of a cluster are added up first.
    totals : int
        The number of clusters, or n without any.
    """
    count, size, n = U.shape[1], Q.shape[1], U.shape[2]
    S, scores = np.empty((len(U), count, count, size, size)), np.empty((count * size, totals))
    for s in range(len(U)):
        for i in range(count):
            for r in range(size):
                u, q, mean, own = U[s, i], Q[s % len(Q), r], means[s, i, r], scores[i * size + r]
                if clusters.size:
                    own.fill(0.0)
                    for t in range(n):
                        own[clusters[s, t]] += u[t] * q[t] - mean
                else:
                    for t in range(n):
                        own[t] = u[t] * q[t] - mean
        flat = np.dot(scores, scores.T)
        for row in range(len(flat)):
            for j in range(count):
                for c in range(size):
                    S[s, row // size, j, row % size, c] = flat[row, j * size + c]
    return S


@exact_kernel
def whitened(S: Array, m: Array, a: Array) -> Array:
    """Each sample's m inv(R), where R'R is Omega at a, of shape (B, d, M).

    Products of its rows are weighted by inv(Omega). Its first entry is NaN if Omega is singular.

    Parameters
    ----------
    S : (B, d, d, M, M)
        The covariances.
    m : (B, d, M)
        The totals of the products u_i q_r.
    a : (B, d)
        The direction at which Omega is taken.
    """
    out = m.copy()
    for s in range(len(m)):
        omega = cue.covariance(S[s], a[s])
        value, _, factor = cue.multiplier(omega, np.zeros(len(omega)))
        forward_solve(factor, out[s])
        if not (value == 0 and cue.is_regular(omega, upper_inverse(factor))):
            out[s, 0, 0] = np.nan
    return out


@exact_kernel
def cue_minima(
    S: Array,
    m: Array,
    first: Array,
    controls: int,
    grid: tuple[Array, Indices],
    scattered: Array,
) -> tuple[Array, Array, Array, Array]:
    """Search for each sample's CUE, from a given start, the dips on a grid and scattered starts.

    Parameters
    ----------
    S, m : (B, d, d, M, M), (B, d, M)
        As in `whitened`.
    first : (B, d)
        A direction to start from. A sample with NaN here is skipped.
    controls : int
        How many leading entries of a are profiled out on ``grid``.
    grid : tuple of (points, d) and (points, neighbours)
        Directions, and the positions of each one's neighbours.
    scattered : (starts, d)
        The starts to `explore` from, which are none unless the moments are crowded.

    Returns
    -------
    a : (B, d)
        The minimum, of length one. Its last entry is NaN if the search did not converge.
    hessians : (B, d, d)
        Half the Hessian there.
    D, whitened : (B, d, M)
        D and m, each `whitened` there.
    """
    count, size = first.shape
    a, hessians, D, whitened = (
        np.empty(first.shape),
        np.empty((count, size, size)),
        m.copy(),
        m.copy(),
    )
    for s in range(count):
        if np.isnan(first[s, 0]):
            store(first[s], a[s])
            store(np.zeros(size * size), hessians[s])
            continue
        points = grid[0].copy()
        values = cue.scan(S[s], m[s], controls, points, size - controls == 2 and not len(scattered))
        starts = local_minima(points, values, grid[1], True, MOST_STARTS)
        starts.append((first[s], 0.0))
        minima, values, _ = explore(S[s], m[s], scattered)
        for start in as_starts(minima, values):
            starts.append(start)
        point, converged, _, _ = best_of(LinearCUE(S[s], m[s]), starts, None, NEGLIGIBLE_FALL)
        store(point.a, a[s])
        store(point.hessian, hessians[s])
        store(point.D, D[s])
        forward_solve(point.factor, D[s])
        forward_solve(point.factor, whitened[s])
        a[s, -1] = point.a[-1] if converged else np.nan
    return a, hessians, D, whitened
