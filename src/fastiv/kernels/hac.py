"""Kernel-weighted sums over neighbouring periods."""

from fastiv._types import Array
from fastiv.kernels.compile import kernel


@kernel
def smooth(values: Array, width: int, weights: Array, out: Array) -> None:
    """Set out_t to the sum over s of weights[|t - s|] values_s, for each period t.

    The arrays are flat, so that one lag is one long loop whatever the width. Stretches of it stay
    in the cache across the lags.

    Parameters
    ----------
    values : (periods * width,)
        A C-ordered array with ``width`` columns, flattened.
    weights : (lags + 1,)
        The kernel's weight at each lag from zero.
    out : (periods * width,)
        Overwritten with the sums.
    """
    size, stretch = len(values), 2048
    for start in range(0, size, stretch):
        stop = min(start + stretch, size)
        for j in range(start, stop):
            out[j] = weights[0] * values[j]
        for lag in range(1, len(weights)):
            for offset in (-lag * width, lag * width):
                first, last = max(start, -offset), min(stop, size - offset)
                if first < last:
                    target, source = out[first:last], values[first + offset : last + offset]
                    for j in range(last - first):
                        target[j] += weights[lag] * source[j]
