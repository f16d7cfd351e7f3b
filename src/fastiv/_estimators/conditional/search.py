"""The searches for a conditional minimum: on a grid, over the half circle, or from several starts.

Each minimum here has the value Q, which is half the likelihood ratio.
"""

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.standard_form import direction
from fastiv._estimators.conditional.objective import LocalObjective
from fastiv._estimators.moments.conditions import Candidates
from fastiv._estimators.moments.grids import cover
from fastiv._types import Array, Mask
from fastiv.kernels.minimum import Minimum, Point, best_of, local_minima, polish

SCAN = 256  # angles


def on_circle(angles: Array) -> Array:
    """The directions a of a model with one coefficient that lie at these angles."""
    return np.column_stack([np.sin(angles), np.cos(angles)])


def pruned_values(objective: LocalObjective, angles: Array) -> tuple[Array, Mask]:
    """Q at increasing angles, infinite where a bound shows that it is above the least.

    Also marks the points beside which Q may be lower than that between the angles. Only CEL has
    bounds. Each round solves the middle of every open interval, which bounds both its halves.
    """
    points, size = on_circle(angles), len(angles)
    if objective.gamma != -1 or not objective.is_scannable or size < 16:
        return objective.values(points), np.ones(size, dtype=bool)
    values, is_open = np.full(size, np.inf), np.zeros(size, dtype=bool)
    edges = np.unique(angles.searchsorted(np.linspace(angles[0], angles[-1], 7)).clip(max=size - 1))
    values[edges] = objective.values(points[edges])
    left, right = edges[:-1], edges[1:]
    while True:
        is_leaf = right - left == 1
        is_open[left[is_leaf]] = is_open[right[is_leaf]] = True
        left, right = left[~is_leaf], right[~is_leaf]
        if not len(left):
            return values, is_open
        middle = angles.searchsorted((angles[left] + angles[right]) / 2).clip(left + 1, right - 1)
        ends = np.stack([points[left], points[right]], axis=1)
        values[middle], bounds = objective.bounded_values(points[middle], ends)
        keep = bounds.T.ravel() <= values.min() * (1 + 1e-9) + 1e-9
        left, right = np.append(left, middle)[keep], np.append(middle, right)[keep]


def on_grid(objective: LocalObjective, angles: Array) -> tuple[int, float]:
    """The position of the least Q among these angles, the first if several tie, and that Q."""
    distinct, where = np.unique(angles, return_inverse=True)
    values = pruned_values(objective, distinct)[0][where]
    return int(values.argmin()), float(values.min())


def on_arc(objective: LocalObjective, arc: tuple[float, float] | None) -> Minimum:
    """Scan the arc, or the half circle, and polish the three lowest local minima."""
    from scipy.optimize import minimize_scalar

    low, high = arc or (0.0, np.pi)
    angles = np.linspace(low, high, SCAN + 1)
    values, is_open = pruned_values(objective, angles)
    beside = np.pad(values, 1, constant_values=np.inf)
    dips = np.flatnonzero(
        (values <= np.minimum(beside[:-2], beside[2:])) & is_open & (values < np.inf)
    )
    best = Minimum(Point(on_circle(angles)[values.argmin()], float(values.min())))
    step = angles[1] - angles[0]
    for j in dips[values[dips].argsort()][:3]:
        limits = np.clip([-step, step], low - angles[j], high - angles[j]) if arc else (-step, step)
        fit = minimize_scalar(
            lambda offset, j=j: min(
                objective.value(on_circle(angles[j : j + 1] + offset)[0]), 1e300
            ),
            bounds=limits,
            options={"xatol": 1e-7 if objective.adjust else 1e-9},
        )
        if fit.fun < best.value:
            best = Minimum(Point(on_circle(angles[j : j + 1] + fit.x)[0], float(fit.fun)))
    if objective.adjust and best.value < np.inf:  # values alone place a minimum to half the digits
        point, converged, *_ = polish(objective.point, best.a)
        inside = arc is None or (np.arctan2(*point.a) - low) % np.pi <= high - low
        if converged and inside and point.value / 2 <= best.value + 1e-9:
            return Minimum(Point(point.a, point.value / 2))
    return best


def from_starts(objective: LocalObjective) -> Minimum:
    """Search from the smoothed least-squares fit, from OLS, and from the dips of a coarse scan."""
    moments = objective.residual.moments
    smooth = _smooth_objective(objective)
    origin = direction(np.zeros(moments.K))
    means = objective.windows.means(objective.residual.U(origin)).T
    starts = [
        (direction(np.asarray(np.linalg.lstsq(means[:, :-1], means[:, -1])[0], float)), -np.inf),
        (origin, -np.inf),
    ]

    g = moments.description.n_endogenous
    directions, neighbours = cover(g + 1)
    points = np.hstack([np.zeros((len(directions), moments.K - g)), directions])
    is_tame = np.array([moments.is_tame(a) for a in points])
    values = np.full(len(points), np.inf)
    if is_tame.any():
        values[is_tame] = smooth.values(points[is_tame])
    starts += local_minima(*Candidates(points, values, neighbours, False), most=2)
    point, converged, *_ = best_of(smooth.point, starts, moments.is_tame)
    if objective.adjust:
        return Minimum(Point(point.a, point.value / 2), converged)
    return _without_derivatives(objective, point.a, linalg.complement(point.a))


def profiled(objective: LocalObjective, a: Array, free: Array) -> Minimum:
    """The least Q along the columns of ``free``."""
    if not free.size:
        return Minimum(Point(a, objective.value(a)))
    point, converged, *_ = polish(_smooth_objective(objective).point, a, free)
    if objective.adjust:
        return Minimum(Point(point.a, point.value / 2), converged)
    return _without_derivatives(objective, point.a, free)


def _smooth_objective(objective: LocalObjective) -> LocalObjective:
    """The adjusted form of an objective, which guides the search since the paper's jumps."""
    if objective.adjust:
        return objective
    return LocalObjective(objective.residual, objective.windows, objective.gamma, adjust=True)


def _without_derivatives(objective: LocalObjective, a: Array, free: Array) -> Minimum:
    """The least Q along the columns of ``free`` from a, by the Nelder-Mead method."""
    from scipy.optimize import minimize

    count = free.shape[1]
    simplex = (
        np.vstack([np.zeros(count), np.eye(count)]) * np.linalg.norm(a) / np.sqrt(len(objective.c))
    )
    fit = minimize(
        lambda move: min(objective.value(a + free @ move), 1e300),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-6, "maxfev": 1000 * count},
    )
    return Minimum(Point(a + free @ fit.x, objective.value(a + free @ fit.x)), bool(fit.success))
