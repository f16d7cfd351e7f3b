"""Exact minimisers of the averaging criterion.

The notation and the arrays ``k``, ``b`` and ``numbers`` are those of
`fastiv.kernels.averaging_criterion`. Here e_g = delta + b_g is the curvature in the tail sum t_g,
and t_1 = 1. Weights and tail sums have shape (G,).
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import batch_kernel, portable, small_kernel


@small_kernel
def from_tail_sums(t: Array) -> Array:
    """The weights w whose tail sums are t."""
    w = t.copy()
    for g in range(len(t) - 1):
        w[g] -= t[g + 1]
    return w


@small_kernel
def pool(k: Array, b: Array) -> Array:
    """A copy of b with b_2, ..., b_G replaced by their non-increasing fit, weighted by k."""
    means, weights, starts = np.empty(len(b)), np.empty(len(b)), np.empty(len(b) + 1, np.int64)
    count = 0
    for g in range(1, len(b)):
        means[count], weights[count], starts[count] = b[g], k[g], g
        while count > 0 and means[count - 1] < means[count]:
            total = weights[count - 1] + weights[count]
            means[count - 1] += (means[count] - means[count - 1]) * weights[count] / total
            weights[count - 1] = total
            count -= 1
        count += 1
    starts[count] = len(b)
    out = b.copy()
    for j in range(count):
        for g in range(starts[j], starts[j + 1]):
            out[g] = means[j]
    return out


@batch_kernel
def minima(k: Array, b: Array, numbers: Array, rho: Array, bounds: Array) -> Array:
    """Each sample's best weights, of shape (samples, G), or NaN where none are found.

    Parameters
    ----------
    rho : (samples,)
        The ridge that is added to each criterion.
    bounds : (samples, 2)
        The lower and the upper bound on each weight.
    """
    out = np.empty(b.shape)
    for s in range(len(b)):
        a, B, delta = numbers[s, 0], numbers[s, 1], numbers[s, 2]
        if rho[s] == 0 and bounds[s, 0] == 0:
            w, is_solved = simplex_minimum(k, b[s], a, B, delta), True
        else:
            w, is_solved = active_set(k, b[s], a, B, delta, rho[s], bounds[s, 0], bounds[s, 1])
        for g in range(len(k)):
            out[s, g] = w[g] if is_solved else np.nan
    return out


@portable
def simplex_minimum(k: Array, b: Array, a: float, B: float, delta: float) -> Array:
    """The best weights w >= 0 without a ridge, convex or not, found in linear time.

    Pooling keeps the optimum. Models then enter in order, with t_g = 1 - nu / e_g.
    """
    pooled = pool(k, b)
    count, size, spread = 1, k[0], 0.0
    nu = delta + a * size - B / 2
    while count < len(k) and delta + pooled[count] > max(nu, 0.0):
        size += k[count]
        spread += k[count] / (delta + pooled[count])
        nu = (delta + a * size - B / 2) / (1 + a * spread)
        count += 1
    t = np.zeros(len(k))
    t[0] = 1.0
    for g in range(1, count):
        t[g] = 1 - max(nu, 0.0) / (delta + pooled[g])
    return from_tail_sums(t)


@portable
def active_set(
    k: Array, b: Array, a: float, B: float, delta: float, rho: float, lower: float, upper: float
) -> tuple[Array, bool]:
    """The weights that minimise a convex N S(w) + rho w'w, and whether the search ended.

    A primal active-set method. A weight held at a bound ties two tail sums together, so every
    step solves a tridiagonal system plus a rank-one term, in time linear in the models.

    The weights add up to one, and lie between ``lower`` and ``upper``.
    """
    size = len(k)
    w, held = np.full(size, 1 / size), np.zeros(size, np.int64)  # -1 or 1 at a bound
    slope, step, work = np.empty(size), np.empty(size), np.empty((4, size))
    scale = rho
    for g in range(size):
        scale += k[g] * (abs(delta) + abs(b[g]) + a * k[g] * size) / size

    full_steps = 0
    for _ in range(50 * size + 100):
        _tail_gradient(w, k, b, a, B, delta, rho, slope)
        if full_steps == 2:  # the second removes the rounding of the first
            worst, residual = _worst_multiplier(slope, held, 1e-12 * scale)
            if worst < 0:
                return w, residual <= 1e-7 * scale
            held[worst] = 0
            full_steps = 0
        _newton_step(slope, held, k, b, a, delta, rho, work, step)
        length, blocking = 1.0, -1
        for g in range(size):
            room = (lower if step[g] < 0 else upper) - w[g]
            if step[g] != 0 and abs(room) < length * abs(step[g]):
                length, blocking = abs(room / step[g]), g
        for g in range(size):
            w[g] += length * step[g]
        full_steps = full_steps + 1 if blocking < 0 else 0
        if blocking >= 0:
            held[blocking], w[blocking] = (-1, lower) if step[blocking] < 0 else (1, upper)
    return w, False


@portable
def _tail_gradient(
    w: Array, k: Array, b: Array, a: float, B: float, delta: float, rho: float, out: Array
) -> None:
    """Compute half the derivative of the criterion in each of t_2, ..., t_G.

    ``out``, of shape (G,), is overwritten with them, after a zero for t_1.
    """
    t, T = 0.0, k[0]
    for g in range(len(w) - 1, 0, -1):
        t += w[g]
        T += k[g] * t
        out[g] = k[g] * ((delta + b[g]) * t - b[g]) + rho * (w[g] - w[g - 1])
    out[0] = 0.0
    for g in range(1, len(w)):
        out[g] += k[g] * (a * T - B / 2)


@portable
def _worst_multiplier(slope: Array, held: Indices, tolerance: float) -> tuple[int, float]:
    """The bound most worth releasing (or -1), and how far the free weights are from optimal.

    Parameters
    ----------
    slope : (G,)
        The result of `_tail_gradient`.
    held : (G,)
        -1 for a weight at its lower bound, 1 at its upper bound, and 0 if it is free.
    """
    running, level = 0.0, 0.0
    for g in range(len(held)):  # running sums of the slopes are the derivatives in w
        running += slope[g]
        if held[g] == 0:
            level = running
    running, worst, most, residual = 0.0, -1, tolerance, 0.0
    for g in range(len(held)):
        running += slope[g]
        if held[g] == 0 and not abs(running - level) <= residual:
            residual = abs(running - level)
        if held[g] * (running - level) > most:
            worst, most = g, held[g] * (running - level)
    return worst, residual


@portable
def _newton_step(
    slope: Array,
    held: Indices,
    k: Array,
    b: Array,
    a: float,
    delta: float,
    rho: float,
    work: Array,
    step: Array,
) -> None:
    """Compute the step in w to the minimum over the free weights.

    The unknowns are the common changes of the tail sums between successive free weights.

    Parameters
    ----------
    slope, held : (G,)
        As in `_worst_multiplier`.
    work : (4, G)
        Overwritten as scratch space.
    step : (G,)
        Overwritten with the step.
    """
    pivots, z, sizes, spread = work[0], work[1], work[2], work[3]
    count = -1
    for g in range(len(held)):
        if count >= 0:
            pivots[count] += k[g] * (delta + b[g])
            z[count] -= slope[g]
            sizes[count] += k[g]
        if held[g] == 0:
            count += 1
            pivots[count], z[count], sizes[count] = 2 * rho, 0.0, 0.0

    # The tridiagonal solve, for the gradient and for the sizes; then Sherman and Morrison.
    for j in range(count):
        spread[j] = sizes[j]
        if j > 0:
            carried = rho / pivots[j - 1]
            pivots[j] -= rho * carried
            z[j] += carried * z[j - 1]
            spread[j] += carried * spread[j - 1]
    z[count], spread[count], top, bottom = 0.0, 0.0, 0.0, 1.0
    for j in range(count - 1, -1, -1):
        z[j] = (z[j] + rho * z[j + 1]) / pivots[j]
        spread[j] = (spread[j] + rho * spread[j + 1]) / pivots[j]
        top += a * sizes[j] * z[j]
        bottom += a * sizes[j] * spread[j]

    j, before = 0, 0.0
    for g in range(len(held)):
        step[g] = 0.0
        if held[g] == 0:
            after = z[j] - spread[j] * top / bottom
            step[g], before = before - after, after
            j += 1
