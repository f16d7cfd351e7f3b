"""The global search over directions: cover the sphere, then polish the best local minima."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from fastiv._estimators.moments.conditions import Candidates, Point
from fastiv._types import Array, Indices
from fastiv.kernels import search as kernels

Objective = Callable[[Array], Point]

ANGLES = 32
_MOST_STARTS = 8


class Minimum(NamedTuple):
    point: Point
    converged: bool
    iterations: int
    undercut: bool = False  # did a search that ran away reach a lower value?


@functools.cache
def cover(dimension: int, density: int = 1) -> tuple[Array, Indices]:
    """Unit vectors spread over the half sphere, and the nearest neighbours of each."""
    if dimension == 2:
        angles = np.pi * (np.arange(ANGLES) + 0.5) / ANGLES
        points = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        # An additive recurrence with irrational steps fills the cube evenly, without a seed.
        steps = (2 ** (1 / (dimension + 0.5))) ** -np.arange(1.0, dimension + 1)
        count = min(density * ANGLES * 8 ** (dimension - 2), 1024 * min(density, 2))
        points = special.ndtri((0.5 + np.outer(np.arange(1, count + 1), steps)) % 1)
        points /= np.copysign(np.linalg.norm(points, axis=1), points[:, -1])[:, None]
    near = min(4 * dimension - 6, 12)
    distances = -np.abs(points @ points.T) + 2 * np.eye(len(points))
    return points, np.argpartition(distances, near, axis=1)[:, :near].copy()


def local_minima(candidates: Candidates, most: int = _MOST_STARTS) -> list[tuple[Array, float]]:
    """The lowest points that are no higher than their neighbours, as starts for `best_of`."""
    points, values, neighbours, is_profiled = candidates
    found = np.flatnonzero((values <= values[neighbours].min(axis=1)) & (values < np.inf))
    starts = []
    for j in found[values[found].argsort()][:most].tolist():
        # Between grid points the objective hardly dips by more than it rises to a neighbour.
        rise = values[neighbours[j]].max() - values[j]
        starts.append((points[j], values[j] - rise - 0.5 if is_profiled else -np.inf))
    return starts


def polish(
    objective: Objective,
    start: Array,
    free: Array | None = None,
    known: Minimum | None = None,
    negligible: float = 1e-19,
) -> Minimum:
    """Newton's method with step halving: on the sphere, or along the columns of ``free``.

    It stops early if it is plainly heading for a minimum that is already ``known``. A step whose
    predicted fall is ``negligible`` is not taken.
    """
    point = objective(start if free is not None else kernels.moved(start, start, 0.0))
    if point.value == np.inf or (free is not None and not free.size):
        return Minimum(point, point.value < np.inf, 0)
    for iteration in range(1, 201):
        if known and kernels.is_in_bowl(
            point.a, point.value, known.point.a, known.point.value, known.point.hessian
        ):
            return known
        if free is None:
            step, fall = kernels.sphere_step(point.a, point.gradient, point.hessian)
        else:
            longest = kernels.LONGEST_STEP * float(np.linalg.norm(point.a))
            step, fall = kernels.descent(
                point.gradient @ free, free.T @ point.hessian @ free, longest
            )
            step = free @ step
        if fall < negligible:
            return Minimum(point, True, iteration)
        for halvings in range(25):
            length = 0.5**halvings
            trial = objective(
                kernels.moved(point.a, step, length) if free is None else point.a + length * step
            )
            # Near the minimum the fall is lost in rounding, and a full step is safe.
            if trial.value < point.value or (fall < 1e-7 and trial.value < point.value + 1e-6):
                break
        else:
            break
        point = trial
        if fall < 1e-10:
            return Minimum(point, True, iteration)
    return Minimum(point, False, iteration)


def best_of(
    objective: Objective,
    starts: Iterable[tuple[Array, float]],
    is_tame: Callable[[Array], bool],
    negligible: float = 1e-19,
) -> Minimum:
    """Polish each start, unless a bound on the minimum near it is above the best so far.

    A search that does not converge, or ends where ``is_tame`` is false, has run away. It is
    returned only if all have.
    """
    best: Minimum | None = None
    runaways = []
    for start, bound in starts:
        if best is None or bound < best.point.value:
            found = polish(objective, start, known=best, negligible=negligible)
            if not (found.converged and is_tame(found.point.a)):
                runaways.append(found)
            elif best is None or found.point.value < best.point.value:
                best = found
    lowest = min(runaways, key=lambda found: found.point.value, default=None)
    if best is None:
        assert lowest is not None
        return lowest
    return (
        best._replace(undercut=True)
        if lowest and lowest.point.value < best.point.value - 1e-6
        else best
    )
