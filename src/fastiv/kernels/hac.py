"""Kernel-weighted sums over neighbouring periods."""

from fastiv._types import Array
from fastiv.kernels.compile import kernel


@kernel
def smooth(values: Array, width: int, weights: Array, out: Array) -> None:
    """Set out_t = sum_s weights[|t - s|] values_s.

    ``values`` and ``out`` are flattened C-ordered arrays with ``width`` columns, so that one lag
    is one long loop whatever the width. Stretches of it stay in the cache across the lags.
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
