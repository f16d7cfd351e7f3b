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
    """Q over some windows at each a, from their means of x, y, x^2, x y and y^2."""
    out = np.zeros(len(points))
    for first in range(start, stop, 1024):  # a stretch of windows stays in the cache
        part = slice(first, min(first + 1024, stop))
        x, y, xx, xy, yy = (
            means[0, part],
            means[1, part],
            means[2, part],
            means[3, part],
            means[4, part],
        )
        own_c, own_shift = c[part], shift[part]
        for p in range(len(points)):
            a0, a1, total = points[p, 0], points[p, 1], 0.0
            for i in range(len(x)):
                v = a0**2 * xx[i] + 2 * a0 * a1 * xy[i] + a1**2 * yy[i]
                total += _term(a0 * x[i] + a1 * y[i], v, own_c[i], own_shift[i])
            out[p] += total
    return out
