"""The conditional Euclidean likelihood, from each window's mean residual m and mean square v.

The objective Q is the sum over the windows of T = c m^2 / (2 (v + shift m^2)). The arrays ``c`` and
``shift`` have shape (windows,). Without the adjustment c = 1 and shift = -1.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel


@kernel
def _term(m: float, v: float, c: float, shift: float) -> float:
    """One window's T. Without any variance it is zero, or infinite if it is not adjusted."""
    variance = v + shift * m**2
    regular = c * m**2 / (2 * variance)
    return regular if variance > 1e-14 * v else np.inf if c > 0 and shift == -1 else 0.0


@kernel
def value_and_slopes(sums: Array, c: Array, shift: Array) -> tuple[float, Array]:
    """The objective Q, and its derivatives in each window's m and v.

    ``sums`` has shape (2, windows), with m and v as its rows. The derivatives have that shape too.
    """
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
    """The part of Q from the windows ``start`` to ``stop``, at each a, for a residual a'u.

    Parameters
    ----------
    means : (d + d (d + 1) / 2, windows)
        Each window's means of each u_i, and then of u_j u_i for each j and each i <= j.
    points : (count, d)
        The directions a. The result has one value for each.
    """
    out, count = np.zeros(len(points)), points.shape[1]
    m, v = np.zeros(1024), np.zeros(1024)  # the terms of the columns after the first two
    for first in range(start, stop, 1024):  # a stretch of windows stays in the cache
        part = slice(first, min(first + 1024, stop))
        x, y, own_c, own_shift = means[0, part], means[1, part], c[part], shift[part]
        xx, xy, yy = means[count, part], means[count + 1, part], means[count + 2, part]
        for p in range(len(points)):
            a, place, total = points[p], count + 3, 0.0
            for j in range(2, count):
                _add(a[j], means[j, part], m, j == 2)
                for i in range(j + 1):
                    _add(a[i] * a[j] * (1 + (i < j)), means[place, part], v, place == count + 3)
                    place += 1
            a0, a1 = a[0], a[1]
            for i in range(len(x)):
                square = a0**2 * xx[i] + 2 * a0 * a1 * xy[i] + a1**2 * yy[i] + v[i]
                total += _term(a0 * x[i] + a1 * y[i] + m[i], square, own_c[i], own_shift[i])
            out[p] += total
    return out


@kernel
def _add(weight: float, values: Array, totals: Array, is_first: bool) -> None:
    """Add weight * values to ``totals``, which is overwritten, and starts anew if ``is_first``.

    Both are vectors, and ``totals`` may be the longer.
    """
    for i in range(len(values)):
        totals[i] = weight * values[i] + (0.0 if is_first else totals[i])
