"""The continuously updated estimator, and generalised empirical likelihood, which includes it."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastiv._algebra import small
from fastiv._errors import InputError, check_flag, check_number, finite_vector
from fastiv._estimators.moments.base import (
    AT_INFINITY,
    Fit,
    MomentDetails,
    MomentEstimator,
    efficient_covariance,
)
from fastiv._estimators.moments.conditions import Moments, fix_coefficients
from fastiv._estimators.moments.gmm import GMM
from fastiv._estimators.moments.likelihood import Likelihood
from fastiv._estimators.moments.weighting import whiten
from fastiv._types import Array
from fastiv.kernels.minimum import Minimum, Objective, best_of, local_minima, polish

_RIVAL = 15.0  # a direction whose CUE value is further above the least cannot win for GEL
_CLOSE = 1e-13  # squared standard errors from the minimum, where each step reads many rows


@dataclass(frozen=True)
class Searched(MomentEstimator):
    """An estimator that minimises a function of the direction a."""

    @abstractmethod
    def _search(self, moments: Moments) -> Minimum: ...

    @property
    def _center(self) -> bool:
        return False

    def _minimum(self, moments: Moments) -> Minimum:
        return moments.searched("minimum", self._key(), lambda: self._search(moments))

    def _many_weak(self, moments: Moments) -> Array:
        """Newey and Windmeijer's inv(H) D' inv(Omega) D inv(H), at the minimum."""

        def compute() -> Array:
            point = self._minimum(moments).point
            if abs(point.a[-1]) < AT_INFINITY:
                return np.full((moments.K, moments.K), np.inf)
            factor = moments.weighting(point.a, False) if not point.factor.size else point.factor
            half = small.solve(point.hessian[:-1, :-1], whiten(factor, point.D[:-1].T).T)
            return half.dot(half.T) / point.a[-1] ** 2

        return moments.searched("many", self._key(), compute)

    def _conventional(self, moments: Moments, a: Array, cov: str) -> Array:
        return efficient_covariance(moments.weighting(a, self._center), moments.jacobian(a))

    def _fit(self, moments: Moments, cov: str) -> Fit:
        point, converged, iterations, undercut = self._minimum(moments)
        if point.value == np.inf:
            return self._without_solution(moments)
        at_infinity = bool(abs(point.a[-1]) < AT_INFINITY)
        a = point.a if at_infinity else point.a / point.a[-1]
        if cov == "many" or at_infinity:
            covariance = self._many_weak(moments)
        else:
            covariance = self._conventional(moments, a, cov)
        failure = "" if converged else "did not converge: the search ended away from a minimum."
        if at_infinity:
            failure = "is at infinity: no finite coefficient fits as well. RCUE stays finite."
        details = MomentDetails(point.value, iterations, at_infinity, _direction=a)
        return Fit(a, covariance, details, failure, undercut)

    def _without_solution(self, moments: Moments) -> Fit:
        a, covariance = np.full(moments.K + 1, np.nan), np.full((moments.K, moments.K), np.nan)
        failure = (
            "has no solution: wherever the search went, the moment covariance was singular or zero "
            "was outside the convex hull of the moments."
        )
        return Fit(a, covariance, MomentDetails(np.inf, 0, _direction=a), failure)

    def _bias_weights(self) -> tuple[float, float]:
        return 0.0, (1 + self._gamma) / 2


@dataclass(frozen=True)
class CUE(Searched, title="CUE"):
    """The continuously updated estimator: the global minimum of g(b)' inv(Omega(b)) g(b).

    It is nearly unbiased with many weak moments, but has wild tails and can be infinite.
    Covariances: many (default; Newey and Windmeijer 2009), conventional.

    Parameters
    ----------
    center : bool
        Demean the moments in Omega.
    start : float or sequence of float, optional
        Search locally from these values of the endogenous regressors' coefficients, or of all.
    """

    center: bool = False
    start: Any = None

    def __post_init__(self) -> None:
        check_flag("center", self.center)
        if self.start is not None:
            self._freeze("start", finite_vector("start", self.start))

    @property
    def _center(self) -> bool:
        return self.center

    def _objective(self, moments: Moments) -> Objective:
        return moments.cue_objective(self.center)

    def _search(self, moments: Moments) -> Minimum:
        is_global = self.start is None and moments.M > moments.K
        rough = moments.rough_minima(self.center) if is_global else None
        objective = self._objective(moments)
        if rough:
            starts = [(a, value / 2 - _RIVAL) for a, value in rough]
            return best_of(objective, starts, moments.is_tame, _CLOSE)
        gmm = GMM(center=self.center)._steps(moments).a
        if self.start is not None:
            start = np.array(self.start)
            if len(start) not in (moments.K, moments.description.n_endogenous):
                raise InputError(
                    f"start has {len(start)} values. Give one for each endogenous regressor, or "
                    f"one for each of the {moments.K} coefficients."
                )
            return polish(objective, fix_coefficients(moments, None, start)[0])
        if moments.M == moments.K and (exact := polish(objective, gmm)).point.value < 1e-12:
            return exact
        most = 8 if moments.is_linear else 4  # a callable is costly to differentiate
        starts = [*local_minima(*moments.shared_candidates(self.center), most), (gmm, 0.0)]
        if (further := moments.further_candidates(self.center)) is not None:
            starts += local_minima(*further)
        return best_of(objective, starts, moments.is_tame)


@dataclass(frozen=True)
class Tilting(Searched):
    _covariances: ClassVar[Sequence[str]] = ("many", "conventional", "implied")
    _statistic = "Likelihood ratio"

    def _objective(self, moments: Moments) -> Likelihood:
        return Likelihood(moments, self._gamma)

    def _search(self, moments: Moments) -> Minimum:
        objective = self._objective(moments)
        start = _sole_start(moments)
        if start is not None and (found := polish(objective, start, negligible=_CLOSE)).converged:
            return found
        cue = CUE()._minimum(moments).point
        starts = [(cue.a, 0.0), (GMM()._steps(moments).a, 1e-12)]
        if moments.M > moments.K:
            grid = moments.shared_candidates(False)
            values = np.full(len(grid.points), np.inf)
            rivals = grid.values < cue.value + _RIVAL
            values[rivals] = objective.values(grid.points[rivals])
            starts += local_minima(*grid._replace(values=values), most=3)
        return best_of(objective, starts, moments.is_tame)

    def _conventional(self, moments: Moments, a: Array, cov: str) -> Array:
        if cov != "implied":
            return super()._conventional(moments, a, cov)
        likelihood = self._objective(moments)
        tilted = likelihood.tilt(a)
        omega = len(tilted.v) * tilted.q.gram(likelihood.probabilities(tilted))
        G = moments.jacobian(a)[:, :-1]
        return small.inverse(G.T @ small.solve(omega, G))


def _sole_start(moments: Moments) -> Array | None:
    """The CUE's rough minimum, if it is so deep that every rival direction lies beside it."""
    rough = moments.rough_minima(False) if moments.M > moments.K else None
    if not rough:
        return None
    (a, least), grid = rough[0], moments.shared_candidates(False)
    rivals = [b for b, value in rough if value < least + _RIVAL]
    rivals += list(grid.points[grid.values < least + _RIVAL])
    return a if np.abs(np.array(rivals) @ a).min() > 0.95 else None


def check_gamma(gamma: Any) -> None:
    check_number("gamma", gamma)
    if gamma > 0 and gamma != 1:
        raise InputError(f"gamma must be at most 0, or exactly 1, not {gamma!r}.")


@dataclass(frozen=True)
class GEL(Tilting, title="GEL"):
    """Generalised empirical likelihood of the Cressie-Read family (Newey and Smith 2004).

    Covariances: many (default), conventional, and implied, which weights Omega by the implied
    probabilities.

    Parameters
    ----------
    gamma : float
        At most 0, or 1. -1 is `EL`, 0 is `ET` and 1 is `CUE`.
    """

    gamma: float

    def __post_init__(self) -> None:
        check_gamma(self.gamma)

    @property
    def _gamma(self) -> float:
        return float(self.gamma)


@dataclass(frozen=True)
class EL(Tilting, title="EL"):
    """Empirical likelihood, `GEL` with gamma = -1. Its bias does not grow with the moments."""

    @property
    def _gamma(self) -> float:
        return -1.0


@dataclass(frozen=True)
class ET(Tilting, title="ET"):
    """Exponential tilting, `GEL` with gamma = 0."""

    @property
    def _gamma(self) -> float:
        return 0.0
