"""EL, ET, GEL and RGEL, for a batch of linear samples.

Each sample has the search of a single fit, on a compiled objective. As in `fastiv.kernels.gel`, the
q_j are the rows' moments or their cluster totals, and lie along an array's last axis.
"""

import math
from collections.abc import Callable

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.batch import Batch
from fastiv._estimators.base import BatchFit
from fastiv._estimators.moments import linear
from fastiv._estimators.moments.batched import BatchCUE, _BatchMoments, _on_moments
from fastiv._estimators.moments.conditions import Candidates, Explored
from fastiv._estimators.moments.likelihood import LinearLikelihood, secants
from fastiv._estimators.moments.searches import CUESearch, Search, likelihood_starts
from fastiv._sample.dependence import Dependence
from fastiv._types import Array, Indices
from fastiv.kernels import gel as kernels
from fastiv.kernels.minimum import Minimum, best_of, explore

_FINITE = 1e-4  # a[-1] of a unit direction; nearer to infinity, rounding shows in a coefficient


class _Terms:
    """A batch's q_j, and the search over them, in which all the indices gamma start alike."""

    def __init__(self, moments: _BatchMoments, dependence: Dependence) -> None:
        batch, search = moments.batch, CUESearch()
        self.m, self.clusters, self.dependence = batch.m, batch.clusters, dependence
        count, self.M, self.K = len(batch.m), batch.l + batch.k, batch.l + batch.g
        Q = np.ascontiguousarray(batch.bases.array(self.M).mT)
        self.U, self.Q = np.ascontiguousarray(batch.U.mT), np.broadcast_to(Q, (count, *Q.shape[1:]))

        self.cue = batch.shared(search, lambda: BatchCUE(moments, search.start))
        self.least, self.gmm = self.cue.value + 0 * self.cue.last[:, 0], moments.two_step[0]
        self.neighbours = linear.grid(batch.l, batch.g)[1]
        self.scattered = linear.scattered_starts(self.M, self.K, dependence)
        self.explored: dict[int, Explored] = {}

    def _pooled(self, values: Array, clusters: Indices) -> Array:
        """The totals of the last axis over the clusters, if there are any."""
        if not clusters.size:
            return values
        count, leading = self.dependence.cluster_counts[0], values.shape[:-1]
        places = clusters + count * np.arange(math.prod(leading)).reshape(*leading, 1)
        return np.asarray(np.bincount(places.ravel(), values.ravel()), float).reshape(*leading, -1)

    def at(self, a: Array) -> Array:
        """Each sample's q_j at its own direction, of shape (samples, M, terms)."""
        return self._pooled(self.Q * (a[:, None] @ self.U), self.clusters[:, None])

    def minimum(self, s: int, gamma: float) -> Minimum:
        """The least likelihood ratio of sample s, as `GELSearch` finds it."""
        F = self._pooled(self.U[s, :, None] * self.Q[s], self.clusters[s])
        objective, cue, grid = LinearLikelihood(F, gamma), self.cue, None
        if self.M > self.K:
            grid = Candidates(cue.grid_points[s], cue.grid_values[s], self.neighbours, True)
        if len(self.scattered) and s not in self.explored:
            found = explore(F[:, None] @ F.mT, self.m[s].T.copy(), self.scattered)
            self.explored[s] = Explored(self.scattered, *found)
        starts = likelihood_starts(
            objective,
            cue.a[s].copy(),
            self.least[s],
            self.gmm[s].copy(),
            grid,
            self.explored.get(s),
        )
        return best_of(objective, starts, None)


class BatchLikelihood:
    """A batch's minima of one likelihood ratio. All is NaN for a sample whose search failed."""

    def __init__(self, moments: _BatchMoments, terms: _Terms, gamma: float) -> None:
        self.moments, self.terms, self.gamma = moments, terms, gamma
        count, M, size = terms.m.shape
        a, hessians, D, lam = (
            np.full((count, *shape), np.nan) for shape in ([size], [size, size], [size, M], [M])
        )
        for s in np.flatnonzero(np.isfinite(terms.least + terms.gmm[:, 0])).tolist():
            point, converged, *_ = terms.minimum(s, gamma)
            if converged and abs(point.a[-1]) > _FINITE:
                a[s], hessians[s], D[s], lam[s] = point.a, point.hessian, point.D, point.multipliers
        # At a = [-theta, 1], which is not of length one.
        last = a[:, -1:]
        self.a, self.lam, self.D = a / last, lam * last, D[:, :-1]
        self.hessians = hessians * np.square(last[..., None])

    def _v(self, q: Array) -> Array:
        return (self.lam[:, None] @ q)[:, 0]

    def regularised(self, alpha: float) -> Array:
        """RGEL's estimate, with the loadings of `Likelihood.regularised_loadings`."""
        q, m = self.terms.at(self.a), self.terms.m
        k = np.array([secants(v, self.gamma) for v in self._v(q)])
        loadings = (self.D + alpha * m.mT[:, :-1]) @ _inverse(q * k[:, None] @ q.mT)
        return linalg.null_direction(loadings @ m)[0]

    def variances(self, a: Array, cov: str | None) -> Array:
        """The coefficients' variances. As in a single fit, all but "many" are taken at a."""
        if cov in (None, "many"):
            q = self.terms.at(self.a)
            total = self.moments.batch.loadings(_inverse(self.hessians[:, :-1, :-1])) @ self.D
            return np.vecdot(total @ _inverse(q @ q.mT), total)
        q = weighted = self.terms.at(a)
        if cov == "implied":
            first = np.array([kernels.criterion(v, self.gamma)[1] for v in self._v(q)])
            weighted = q * (first / first.mean(axis=1, keepdims=True))[:, None]
        G, batch = self.terms.m[..., :-1], self.moments.batch
        return batch.variances(_inverse(G.mT @ _inverse(weighted @ q.mT) @ G))


def _inverse(matrices: Array) -> Array:
    """The inverse of each square matrix, or NaN if it is nearly singular."""
    a, inverses = linalg.null_direction(np.concatenate([matrices, matrices[..., :1]], axis=2))
    return inverses + 0 * a[:, -1:, None]


def likelihood_fit(
    search: Search,
    cov: str | None,
    dependence: Dependence,
    alpha: Callable[[Batch], float] | None = None,
) -> BatchFit | None:
    """The batched form of GEL, or of the RGEL that has this ``alpha``."""

    def fit(moments: _BatchMoments) -> tuple[Array, Array]:
        batch = moments.batch
        terms = batch.shared("likelihood's terms", lambda: _Terms(moments, dependence))
        gel = batch.shared(search, lambda: BatchLikelihood(moments, terms, search.gamma))
        a = gel.a if alpha is None else gel.regularised(alpha(batch))
        return a, gel.variances(a, cov)

    has_form = cov in (None, "many", "conventional") or (cov == "implied" and alpha is None)
    return _on_moments(fit, dependence, False) if has_form and search.start is None else None
