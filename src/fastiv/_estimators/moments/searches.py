"""The searches for the minimum of the CUE's criterion and of the empirical likelihoods.

An estimator holds one, and a regularised estimator starts from it. Equal searches share their work.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fastiv._algebra import linalg
from fastiv._errors import InputError
from fastiv._estimators.moments.conditions import Candidates, Explored, Moments, fix_coefficients
from fastiv._estimators.moments.likelihood import Likelihood, LinearLikelihood
from fastiv._estimators.moments.solution import (
    AT_INFINITY,
    MomentDetails,
    MomentSolution,
    efficient_covariance,
)
from fastiv._estimators.moments.steps import efficient_steps
from fastiv._inference.weighting import whiten
from fastiv._sample.coefficients import in_order, labels_of
from fastiv._types import Array
from fastiv.kernels.minimum import (
    Minimum,
    Objective,
    Point,
    Start,
    as_starts,
    best_of,
    descents,
    local_minima,
    polish,
)

_RIVAL_MARGIN = 15.0  # a direction whose CUE value is further above the least cannot win for GEL
_CLOSE_ENOUGH = 1e-13  # squared standard errors from the minimum, where each step reads many rows
_MOST_INSIDE = 32  # starts that a scan for points inside the convex hull adds
_LEAST_STEP = 2.0**-10  # of the way to a target, below which it is taken to be out of reach


@dataclass(frozen=True, kw_only=True)
class Search(ABC):
    """A way to minimise a criterion of the direction a: globally, or locally from ``start``."""

    title: ClassVar[str]
    statistic: ClassVar[str]  # the name of the minimum, as a test

    gamma: float = 1.0  # the Cressie-Read index
    center: bool = False
    start: tuple[float, ...] | None = None

    @abstractmethod
    def objective(self, moments: Moments) -> Objective:
        """The criterion, as a function of a."""

    @abstractmethod
    def _globally(self, moments: Moments) -> Minimum:
        """The lowest minimum that a scan of all directions finds."""

    def minimum(self, moments: Moments) -> Minimum:
        """The minimum, which is found once for each model."""
        return moments.searched("minimum", self, lambda: self._run(moments))

    def _run(self, moments: Moments) -> Minimum:
        """The global minimum, or the local one from ``start``."""
        if self.start is None:
            return self._globally(moments)
        objective = self.objective(moments)
        efficient_steps(moments, self.center)  # which refuses a singular covariance
        count, g = len(self.start), moments.description.n_endogenous
        if count not in (moments.K, g):
            fewer = " or for each endogenous regressor" if g < moments.K else ""
            raise InputError(
                f"start needs a value for each of the {moments.K} coefficients{fewer}, and has "
                f"{count}."
            )
        names = moments.description.coefficients[:count]
        start = in_order("start", self.start, labels_of(self.start), names)
        a, free = fix_coefficients(moments, None, start)
        return polish(objective, self.feasible(moments, a, free))

    def feasible(self, moments: Moments, a: Array, free: Array) -> Array:
        """``a``, moved along ``free`` if that is needed to make the criterion finite."""
        return a

    def profile(self, moments: Moments, objective: Objective, betas: Array) -> Array:
        """The least criterion at each row of ``betas``, over any coefficients left free."""
        starts, free = fix_coefficients(moments, None, betas)
        feasible = np.array([self.feasible(moments, a, free) for a in starts])
        least = descents(objective, feasible, free)
        if not free.size:
            return least
        try:
            best = self.minimum(moments).a
        except InputError:  # the criterion has values even where a fit is refused
            return least
        shift = free @ (free.T @ best) / best[-1] if abs(best[-1]) >= AT_INFINITY else 0.0
        for j, a in enumerate(starts):
            if (explored := moments.explored_along(self.center, a, free)) is not None:
                others = self._promising(moments, explored)
                least[j] = descents(objective, others, free).min(initial=least[j])
            # With the estimate's own free coefficients, the value at the estimate is its minimum.
            if objective(a + shift).value < least[j]:
                least[j] = polish(objective, a + shift, free).value
        return least

    def _promising(self, moments: Moments, explored: Explored) -> Array:
        """The points from which to descend on this criterion, given the CUE's local minima."""
        return explored.points

    def many_weak(self, moments: Moments) -> Array:
        """The covariance for many weak moments, inv(H) D' inv(Omega) D inv(H) at the minimum."""

        def compute() -> Array:
            point = self.minimum(moments).point
            if abs(point.a[-1]) < AT_INFINITY:
                return np.full((moments.K, moments.K), np.inf)
            factor = point.factor if point.factor.size else moments.weighting(point.a, False)
            half = linalg.solve(point.hessian[:-1, :-1], whiten(factor, point.D[:-1].T).T)
            return half.dot(half.T) / point.a[-1] ** 2

        return moments.searched("many", self, compute)

    def covariance(self, moments: Moments, a: Array, cov: str) -> Array:
        """The covariance of that name. All but "many" are taken at a."""
        if cov == "many":
            return self.many_weak(moments)
        return efficient_covariance(moments.weighting(a, self.center), moments.jacobian(a))

    def _multipliers(self, moments: Moments) -> Array | None:
        return None

    def solve(self, moments: Moments, cov: str) -> MomentSolution:
        """The minimum as an estimate, with the named covariance and any failure."""
        point, converged, iterations, undercut = self.minimum(moments)
        if point.value == np.inf:
            return _without_solution(moments.K)
        at_infinity = bool(abs(point.a[-1]) < AT_INFINITY)
        a = point.a if at_infinity else point.a / point.a[-1]
        covariance = self.covariance(moments, a, "many" if at_infinity else cov)
        failure = "" if converged else "did not converge: the search ended away from a minimum."
        if at_infinity:
            failure = "is at infinity: no finite coefficient fits as well. RCUE stays finite."
        details = MomentDetails(
            point.value,
            iterations,
            at_infinity,
            multipliers=self._multipliers(moments),
            _direction=a,
        )
        explored = moments.explored(self.center) if self.start is None else None
        doubt = "" if explored is None else self._doubt(moments, explored)
        return MomentSolution(a, covariance, details, failure, undercut, doubt=doubt)

    def _doubt(self, moments: Moments, explored: Explored) -> str:
        """Why the search may have missed the lowest minimum, if there is reason to fear so."""
        if explored.is_settled:
            return ""
        return (
            "may rest on a local minimum. With so many moments for the sample, the criterion can "
            "have more minima than the search could visit. Use fewer instruments or controls."
        )


def _without_solution(K: int) -> MomentSolution:
    """An estimate of NaN, for a criterion that was infinite wherever the search went."""
    a, covariance = np.full(K + 1, np.nan), np.full((K, K), np.nan)
    failure = (
        "has no solution: wherever the search went, the moment covariance was singular or zero "
        "was outside the convex hull of the moments."
    )
    return MomentSolution(a, covariance, MomentDetails(np.inf, 0, _direction=a), failure)


class CUESearch(Search):
    """The search for the least g' inv(Omega) g, from the dips on a grid of directions."""

    title, statistic = "CUE", "Hansen's J"

    def objective(self, moments: Moments) -> Objective:
        return moments.cue_objective(self.center)

    def _globally(self, moments: Moments) -> Minimum:
        rough = moments.rough_minima(self.center) if moments.M > moments.K else None
        objective = self.objective(moments)
        if rough:
            starts = [(a, value / 2 - _RIVAL_MARGIN) for a, value in rough]
            return best_of(objective, starts, moments.is_tame, _CLOSE_ENOUGH)
        gmm = efficient_steps(moments, self.center).a
        if moments.M == moments.K and (exact := polish(objective, gmm)).value < 1e-12:
            return exact
        most = 8 if moments.is_linear else 4  # a callable is costly to differentiate
        starts = [*local_minima(*moments.shared_candidates(self.center), most), (gmm, 0.0)]
        if (explored := moments.explored(self.center)) is not None:
            starts += as_starts(explored.points, explored.values)
        return best_of(objective, starts, moments.is_tame)


class GELSearch(Search):
    """The search for the least likelihood ratio, which the CUE's values guide."""

    title, statistic = "GEL", "Likelihood ratio"

    def objective(self, moments: Moments) -> Likelihood:
        return Likelihood(moments, self.gamma)

    def _globally(self, moments: Moments) -> Minimum:
        objective = self.objective(moments)
        start = _sole_start(moments)
        if (
            start is not None
            and (found := polish(objective, start, negligible=_CLOSE_ENOUGH)).converged
        ):
            return found
        cue, gmm = CUESearch().minimum(moments), efficient_steps(moments, False)
        grid = moments.shared_candidates(False) if moments.M > moments.K else None
        starts = likelihood_starts(
            objective, cue.a, cue.value, gmm.a, grid, moments.explored(False)
        )
        return best_of(objective, starts, moments.is_tame)

    def _promising(self, moments: Moments, explored: Explored) -> Array:
        return _inside_hull(self.objective(moments), explored)

    def _doubt(self, moments: Moments, explored: Explored) -> str:
        rivals = explored.points[explored.values < self.minimum(moments).value]
        if (self.objective(moments).values(rivals) < np.inf).all():
            return super()._doubt(moments, explored)
        return (
            "may rest on a local minimum. With so many moments for the sample, the criterion is "
            "finite only in patches, which the search can miss. Use fewer instruments or controls."
        )

    def feasible(self, moments: Moments, a: Array, free: Array) -> Array:
        if not free.size or self.objective(moments).tilt(a).value < np.inf:
            return a
        # Every index is finite on the same set, but only EL's minima keep away from its edge.
        barrier = GELSearch(gamma=-1.0)
        return _approach(barrier.objective(moments), barrier.minimum(moments).point, a, free)

    def covariance(self, moments: Moments, a: Array, cov: str) -> Array:
        if cov != "implied":
            return super().covariance(moments, a, cov)
        likelihood = self.objective(moments)
        tilted = likelihood.tilt(a)
        omega = len(tilted.v) * tilted.q.gram(likelihood.probabilities(tilted))
        G = moments.jacobian(a)[:, :-1]
        return linalg.inverse(G.T @ linalg.solve(omega, G))

    def _multipliers(self, moments: Moments) -> Array | None:
        point = self.minimum(moments).point
        return moments.user_multipliers(point.multipliers * point.a[-1])


def likelihood_starts(
    objective: Likelihood | LinearLikelihood,
    cue: Array,
    least: float,
    gmm: Array,
    grid: Candidates | None,
    explored: Explored | None,
) -> Iterator[Start]:
    """The starts of the search for the least likelihood ratio.

    They are the CUE, whose criterion is ``least``; two-step GMM; the ratio's dips on the part of
    the grid where the CUE's criterion is low; and any other minima that the CUE has.
    """
    yield from ((cue, 0.0), (gmm, 1e-12))
    if grid is not None:
        values, rivals = np.full(len(grid.points), np.inf), grid.values < least + _RIVAL_MARGIN
        values[rivals] = objective.values(grid.points[rivals])
        yield from local_minima(grid.points, values, grid.neighbours, grid.is_profiled, most=3)
    if explored is not None:
        yield from ((a, 0.0) for a in _inside_hull(objective, explored))


def _inside_hull(objective: Likelihood | LinearLikelihood, explored: Explored) -> Array:
    """The CUE's local minima at which the likelihood ratio is finite, with more if not all are."""
    is_inside = objective.values(explored.points) < np.inf
    if is_inside.all():
        return explored.points
    # The criterion is finite only in patches, and some may hold no minimum of the CUE.
    values = objective.values(explored.starts)
    lowest = np.argsort(values)[:_MOST_INSIDE]
    scanned = explored.starts[lowest[values[lowest] < np.inf]]
    return np.vstack([explored.points[is_inside], scanned])


def _approach(objective: Objective, known: Point, target: Array, free: Array) -> Array:
    """A point with a finite value that differs from ``target`` along ``free``, or else ``target``.

    The fixed coefficients move there in steps from a ``known`` point, and the free ones follow.
    """
    if known.value == np.inf or abs(known.a[-1]) < AT_INFINITY:
        return target
    a = known.a / known.a[-1]
    gap = (target - a) - free @ (free.T @ (target - a))
    left = step = 1.0  # shares of the gap
    while step >= _LEAST_STEP:
        point = polish(objective, a + step * gap, free).point
        if point.value == np.inf:
            step /= 2
        elif step == left:
            return point.a
        else:
            a, left = point.a, left - step
            step = min(2 * step, left)
    return target


def _sole_start(moments: Moments) -> Array | None:
    """The CUE's rough minimum, if it is so deep that every rival direction lies beside it."""
    rough = moments.rough_minima(False) if moments.M > moments.K else None
    if not rough:
        return None
    (a, least), grid = rough[0], moments.shared_candidates(False)
    rivals = [b for b, value in rough if value < least + _RIVAL_MARGIN]
    rivals += list(grid.points[grid.values < least + _RIVAL_MARGIN])
    return a if np.abs(np.array(rivals) @ a).min() > 0.95 else None
