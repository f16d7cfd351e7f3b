"""The search for an objective's least value over directions: polish the best of some starts.

From Python an objective is any function from a to a `Point`. In a kernel it is a `LinearCUE`.

A direction a has shape (d,). No array that is passed in is written to.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numba.extending import overload

from fastiv._types import Array, Indices
from fastiv.kernels import cue, search
from fastiv.kernels.compile import portable, small_kernel
from fastiv.kernels.kclass import sum_of_squares
from fastiv.kernels.linalg import cross, times

MOST_STARTS = 8
STARTS_PER_MINIMUM = 32  # the more minima there are, the smaller the basin of the lowest can be
NEGLIGIBLE_FALL = 1e-19  # of the objective, as a Newton step predicts it
_NO_VECTOR, _NO_MATRIX = np.empty(0), np.empty((0, 0))


class Point(NamedTuple):
    """An objective at a, with half its gradient and half its Hessian where it is finite."""

    a: Array
    value: float
    gradient: Array = _NO_VECTOR
    hessian: Array = _NO_MATRIX
    D: Array = _NO_MATRIX  # the Jacobian less its regression on the moments; transposed
    factor: Array = _NO_MATRIX  # Cholesky factor of the moment covariance that goes with D, if any
    multipliers: Array = _NO_VECTOR  # of an empirical likelihood


class Minimum(NamedTuple):
    """Where a search ended."""

    point: Point
    converged: bool = True
    iterations: int = 0
    undercut: bool = False  # did a search that ran away reach a lower value?

    @property
    def a(self) -> Array:
        return self.point.a

    @property
    def value(self) -> float:
        return self.point.value


Start = tuple[Array, float]  # a direction, and a lower bound of the objective near it


class LinearCUE(NamedTuple):
    """The CUE objective of linear moments, in the terms of `fastiv.kernels.cue`."""

    S: Array
    m: Array

    def __call__(self, a: Array) -> Point:
        return _linear_cue(self, a)


Objective = Callable[[Array], Point] | LinearCUE


def _linear_cue(objective: LinearCUE, a: Array) -> Point:
    """The CUE objective of linear moments at a, with its derivatives."""
    value, gradient, hessian, D, factor = cue.linear_point(objective.S, objective.m, a, len(a))
    return Point(a, value, gradient, hessian, D, factor, a[:0])


def _evaluate(objective: Objective, a: Array) -> Point:
    """The objective at a. Compiled code, which cannot call an object, uses the overload below."""
    return objective(a)


overload(_evaluate, strict=False)(lambda objective, a: _linear_cue)


@small_kernel
def _dips(values: Array, neighbours: Indices, most: int) -> tuple[Indices, Array]:
    """The lowest points of a grid that are no higher than their neighbours.

    Parameters
    ----------
    values : (count,)
        The objective at each point.
    neighbours : (count, neighbours)
        The positions of each point's neighbours.

    Returns
    -------
    found : (at most ``most``,)
        The positions of the dips, the lowest first.
    rises : (count,)
        The most that the objective rises from each point to a neighbour.
    """
    found, rises, count = np.empty(most + 1, np.int64), np.empty(len(values)), 0
    for j in range(len(values)):
        is_dip, rises[j] = values[j] < np.inf, 0.0
        for other in neighbours[j]:
            is_dip = is_dip and values[j] <= values[other]
            rises[j] = max(rises[j], values[other] - values[j])
        if is_dip:
            place = count
            while place > 0 and values[found[place - 1]] > values[j]:
                found[place], place = found[place - 1], place - 1
            found[place], count = j, min(count + 1, most)
    return found[:count], rises


@portable
def local_minima(
    points: Array, values: Array, neighbours: Indices, is_profiled: bool, most: int = MOST_STARTS
) -> list[Start]:
    """The starts that a grid gives: its `_dips`, each with a bound on the objective near it.

    ``points`` has shape (count, d). The bound is minus infinity unless the values are profiled.
    """
    found, rises = _dips(values, neighbours, most)
    # Between grid points the objective hardly dips by more than it rises to a neighbour.
    return [(points[j], values[j] - rises[j] - 0.5 if is_profiled else -np.inf) for j in found]


@small_kernel
def _step_along(free: Array, a: Array, gradient: Array, hessian: Array) -> tuple[Array, float]:
    """A `search.descent` step within the span of ``free``, and the fall that it predicts.

    ``free`` has shape (d, free directions). The gradient, Hessian and step are in all d entries.
    """
    longest = search.LONGEST_STEP * np.sqrt(sum_of_squares(a))
    slopes = cross(free, gradient.reshape(-1, 1)).reshape(-1)
    step, fall = search.descent(slopes, cross(free, times(hessian, free)), longest)
    return times(free, step.reshape(-1, 1)).reshape(-1), fall


@portable
def polish(
    objective: Objective,
    start: Array,
    free: Array | None = None,
    known: Minimum | None = None,
    negligible: float = NEGLIGIBLE_FALL,
) -> Minimum:
    """Descend from ``start`` by Newton's method with step halving.

    It stops early if it is plainly heading for a minimum that is already ``known``. A step whose
    predicted fall is ``negligible`` is not taken.

    The search is on the sphere, or else along the columns of ``free``, of shape (d, free
    directions).
    """
    is_on_sphere = free is None
    point = _evaluate(objective, search.moved(start, start, 0.0, is_on_sphere))
    if point.value == np.inf:
        return Minimum(point, False, 0, False)
    if free is not None:  # noqa: SIM102 (Numba drops a branch only for a test this plain)
        if not free.size:
            return Minimum(point, True, 0, False)
    for iteration in range(1, 201):
        if known is not None:
            least = known.point
            if search.is_in_bowl(point.a, point.value, least.a, least.value, least.hessian):
                return Minimum(least, known.converged, known.iterations, False)
        if free is None:
            step, fall = search.sphere_step(point.a, point.gradient, point.hessian)
        else:
            step, fall = _step_along(free, point.a, point.gradient, point.hessian)
        if fall < negligible:
            return Minimum(point, True, iteration, False)
        length = 1.0
        for _ in range(25):
            trial = _evaluate(objective, search.moved(point.a, step, length, is_on_sphere))
            # Near the minimum the fall is lost in rounding, and a full step is safe.
            if trial.value < point.value or (fall < 1e-7 and trial.value < point.value + 1e-6):
                break
            length /= 2
        else:
            break
        point = trial
        if fall < 1e-10:
            return Minimum(point, True, iteration, False)
    return Minimum(point, False, iteration, False)


def _is_tame(is_tame: Callable[[Array], bool] | None, a: Array) -> bool:
    """Whether a passes the caller's check, if there is one. Linear moments have none."""
    return is_tame is None or is_tame(a)


# Compiled code only ever has linear moments, which are tame everywhere.
overload(_is_tame, strict=False)(lambda is_tame, a: lambda is_tame, a: True)


@portable
def _is_better(point: Point, rival: Point) -> bool:
    """Is this minimum the lower one? Of two that tie, the one nearer to least squares wins.

    Discrete data can tie exactly, and rounding would then choose.
    """
    if abs(point.value - rival.value) < 1e-10 and abs(abs(point.a[-1]) - abs(rival.a[-1])) > 1e-4:
        return abs(point.a[-1]) > abs(rival.a[-1])
    return point.value < rival.value


@portable
def best_of(
    objective: Objective,
    starts: Iterable[Start],
    is_tame: Callable[[Array], bool] | None,
    negligible: float = NEGLIGIBLE_FALL,
) -> Minimum:
    """Polish each start, unless a bound on the minimum near it is above the best so far.

    A search that does not converge, or ends where ``is_tame`` is false, has run away. It is
    returned only if all have.
    """
    best: Minimum | None = None
    runaway: Minimum | None = None  # the lowest
    for start, bound in starts:
        if best is None or bound < best.point.value:
            found = polish(objective, start, None, best, negligible)
            if not (found.converged and _is_tame(is_tame, found.point.a)):
                if runaway is None or found.point.value < runaway.point.value:
                    runaway = found
            elif best is None or _is_better(found.point, best.point):
                best = found
    if best is None:
        assert runaway is not None
        return Minimum(runaway.point, runaway.converged, runaway.iterations, False)
    undercut = runaway is not None and runaway.point.value < best.point.value - 1e-6
    return Minimum(best.point, True, best.iterations, undercut)


@small_kernel
def explore(S: Array, m: Array, starts: Array) -> tuple[Array, Array, bool]:
    """A linear CUE's distinct local minima, from as many of the starts as their number calls for.

    Parameters
    ----------
    S, m : (d, d, M, M), (d, M)
        The linear moments, as in `fastiv.kernels.cue`.
    starts : (count, d)
        The starts, which are taken in order until there have been `STARTS_PER_MINIMUM` for each
        minimum.

    Returns
    -------
    points, values : (found, d), (found,)
        The minima, and the end of any search that stalled below all those before it.
    is_settled : bool
        Whether there were enough starts.
    """
    points, values = np.empty(starts.shape), np.empty(len(starts))
    found, minima, least = 0, 0, np.inf
    for p in range(len(starts)):
        point, converged, _, _ = polish(LinearCUE(S, m), starts[p], None, None, NEGLIGIBLE_FALL)
        if (converged or point.value < least) and _is_new(point.a, points[:found]):
            for j in range(len(point.a)):
                points[found, j] = point.a[j]
            values[found], least = point.value, min(least, point.value)
            found, minima = found + 1, minima + converged
        if 0 < STARTS_PER_MINIMUM * minima <= p + 1:
            return points[:found], values[:found], True
    return points[:found], values[:found], False


@small_kernel
def _is_new(a: Array, known: Array) -> bool:
    """Whether the unit vector a differs, beyond its sign, from each row of ``known``."""
    for cosine in times(known, a.reshape(-1, 1)).reshape(-1):  # noqa: SIM110 (Numba has no all)
        if abs(cosine) > 1 - 1e-10:
            return False
    return True


@portable
def as_starts(points: Array, values: Array) -> list[Start]:
    """The minima that `explore` found, each with a bound that lets it tie with the best."""
    return [(points[j], values[j] - 1e-9) for j in range(len(values))]


def descents(objective: Objective, starts: Array, free: Array) -> Array:
    """The value at which a descent along the columns of ``free`` ends, from each row of starts."""
    if isinstance(objective, LinearCUE):
        return _linear_descents(*objective, starts, free)
    return np.array([polish(objective, a, free).value for a in starts])


@small_kernel
def _linear_descents(S: Array, m: Array, starts: Array, free: Array) -> Array:
    """The `descents` of a linear CUE.

    Parameters
    ----------
    S, m : (d, d, M, M), (d, M)
        The linear moments, as in `fastiv.kernels.cue`.
    starts : (count, d)
        The starts. The result has one value for each.
    free : (d, free directions)
        The directions, as columns.
    """
    out = np.empty(len(starts))
    for p in range(len(starts)):
        out[p] = polish(LinearCUE(S, m), starts[p], free, None, NEGLIGIBLE_FALL).point.value
    return out
