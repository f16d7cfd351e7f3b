"""The conditional Euclidean likelihood, from each window's mean m and mean square v.

T = c m^2 / (2 (v + shift m^2)). Without the adjustment c = 1 and shift = -1.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel


@kernel
def _term(m: float, v: float, c: float, shift: float) -> float:
    variance = v + shift * m**2
    regular = c * m**2 / (2 * variance)
    return regular if variance > 1e-14 * v else np.inf if c > 0 and shift == -1 else 0.0


@kernel
def value_and_slopes(sums: Array, c: Array, shift: Array) -> tuple[float, Array]:
    """Q, and its derivatives in each window's m and v, which are the rows of ``sums``."""
    total, slopes = 0.0, np.empty_like(sums)
    for i in range(len(c)):
        m, v = sums[0, i], sums[1, i]
        variance = v + shift[i] * m**2
        ratio = m / variance if variance > 0 and c[i] > 0 else 0.0
        total += _term(m, v, c[i], shift[i])
        slopes[0, i] = c[i] * ratio * (1 - shift[i] * m * ratio)
        slopes[1, i] = -c[i] * ratio**2 / 2
    return total, slopes


@kernel
def scan(means: Array, c: Array, shift: Array, points: Array, start: int, stop: int) -> Array:
    """Q over some windows at each a, from their means of each u_i and then each u_i u_j, i <= j."""
    out, count = np.zeros(len(points)), points.shape[1]
    m, v = np.empty(1024), np.empty(1024)
    for first in range(start, stop, 1024):  # a stretch of windows stays in the cache
        size, own_c, own_shift = min(1024, stop - first), c[first:], shift[first:]
        for p in range(len(points)):
            m.fill(0.0)
            v.fill(0.0)
            place, total = count, 0.0
            for i in range(count):
                _add(points[p, i], means[i, first : first + size], m)
                for j in range(i, count):
                    weight = points[p, i] * points[p, j] * (1 + (i < j))
                    _add(weight, means[place, first : first + size], v)
                    place += 1
            for i in range(size):
                total += _term(m[i], v[i], own_c[i], own_shift[i])
            out[p] += total
    return out


@kernel
def _add(weight: float, values: Array, totals: Array) -> None:
    for i in range(len(values)):
        totals[i] += weight * values[i]
