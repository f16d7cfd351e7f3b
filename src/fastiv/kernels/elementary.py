"""Logarithms and exponentials of a vector whose entries are mostly near zero.

The C library takes one number at a time. A series takes several, so it is two or three times as
fast, and the library is left with the few entries beyond its reach. They agree to 1e-13.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel


@kernel
def log1p(x: Array, scale: float) -> Array:
    """The vector log(1 + scale x), of x's shape (n,). It is minus infinity or NaN if undefined."""
    out, beyond = np.empty(len(x)), 0
    for j in range(len(x)):
        # The logarithm of r^2 is 4 atanh((r - 1) / (r + 1)).
        y = scale * x[j]
        t, series = y / (1 + np.sqrt(1 + y)) ** 2, 0.0
        for k in range(25, 0, -2):
            series = series * t**2 + 4 / k
        out[j] = t * series
        beyond += not abs(out[j]) < 1
    for j in range(len(x) if beyond else 0):
        if not abs(out[j]) < 1:
            out[j] = np.log1p(scale * x[j])
    return out


@kernel
def exp(x: Array, scale: float, out: Array) -> float:
    """Overwrite ``out`` with exp(scale x), and return the sum of expm1(scale x).

    Both arrays have shape (n,). The sum does not lose digits where x is small.
    """
    total, beyond = 0.0, 0
    for j in range(len(x)):
        y, series, inverse_factorial = scale * x[j] / 16, 0.0, 1 / 479_001_600  # 12!
        for k in range(12, 0, -1):
            series = (series + inverse_factorial) * y
            inverse_factorial *= k
        for _ in range(4):
            series *= series + 2  # expm1 of twice as much
        out[j], is_near = series + 1, abs(scale * x[j]) < 4
        total += series if is_near else 0.0
        beyond += not is_near
    for j in range(len(x) if beyond else 0):
        if not abs(scale * x[j]) < 4:
            out[j] = np.exp(scale * x[j])
            total += out[j] - 1
    return total
