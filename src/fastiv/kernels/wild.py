"""The signs of the wild bootstrap, and the roots that give its exact set."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel, portable, small_kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BITS = np.uint64(1) << np.arange(64, dtype=np.uint64)
_WEBB = np.sqrt(np.array([0.5, 1.0, 1.5]))


@kernel
def _scrambled(word: np.uint64) -> np.uint64:
    """A word with its bits mixed by the finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def fill_signs(key: np.uint64, first_unit: int, first_word: int, out: Array) -> None:
    """Draw fair signs, each of which depends only on the key, its unit and its draw.

    Parameters
    ----------
    first_unit, first_word : int
        The unit of the first row, and the draw of the first column divided by 64.
    out : (units, draws)
        Overwritten with 1 and -1.
    """
    for i in range(len(out)):
        stream = _scrambled(key + np.uint64(first_unit + i) * _GOLDEN)
        for start in range(0, out.shape[1], 64):
            word = _scrambled(stream + np.uint64(first_word + start // 64) * _GOLDEN)
            signs = out[i, start : start + 64]
            for j in range(len(signs)):
                signs[j] = 1.0 if word & _BITS[j] else -1.0


@kernel
def vary_sizes(key: np.uint64, first_unit: int, first_draw: int, signs: Array) -> None:
    """Turn signs into Webb's six-point weights, which depend only on the key, unit and draw.

    Parameters
    ----------
    first_unit, first_draw : int
        The unit of the first row, and the draw of the first column.
    signs : (units, draws)
        Each is multiplied by the root of 1/2, 1 or 3/2, with equal chances.
    """
    for i in range(len(signs)):
        stream = _scrambled(key + np.uint64(first_unit + i) * _GOLDEN)
        for j in range(signs.shape[1]):
            word = _scrambled(stream + np.uint64(first_draw + j) * _GOLDEN)
            signs[i, j] *= _WEBB[word % np.uint64(3)]


@portable
def _value(p: Array, x: float) -> float:
    """The quartic with the five coefficients ``p``, lowest first, at x."""
    return (((p[4] * x + p[3]) * x + p[2]) * x + p[1]) * x + p[0]


@portable
def _crossing(p: Array, slope: Array, low: float, high: float, tolerance: float) -> float:
    """The root of a quartic between ``low`` and ``high``, by safeguarded Newton steps.

    The quartic ``p`` is monotone there and changes sign. ``slope`` is its derivative, also of shape
    (5,).
    """
    at_low, at_high = _value(p, low), _value(p, high)
    x = low + (high - low) * at_low / (at_low - at_high)
    for _ in range(100):
        value = _value(p, x)
        step = value / _value(slope, x)
        if value == 0 or abs(step) <= tolerance:
            return x if value == 0 else min(max(x - step, low), high)
        if (value >= 0) == (at_low >= 0):
            low = x
        else:
            high = x
        if high - low <= tolerance:
            break
        x = x - step if low < x - step < high else (low + high) / 2
    return x


@small_kernel
def sign_changes(quartics: Array, places: Array) -> None:
    """Find the points of [-1, 1] at which "p >= 0" changes, for each of some quartics p.

    Between the roots of its derivative a polynomial is monotone, so the roots of each derivative
    bracket those of the one before.

    Parameters
    ----------
    quartics : (count, 5)
        The coefficients, lowest first.
    places : (count, 4)
        The start of each row is overwritten with the points, in order. The rest is left as it is.
    """
    derivatives, cuts = np.zeros((5, 5)), np.empty(6)
    for i in range(len(quartics)):
        for j in range(5):
            derivatives[0, j] = quartics[i, j]
        for order in range(1, 5):
            for j in range(5 - order):
                derivatives[order, j] = (j + 1) * derivatives[order - 1, j + 1]
        count = 0
        for order in range(3, -1, -1):
            p, low, found = derivatives[order], -1.0, 0
            cuts[count] = 1.0
            for j in range(count + 1):
                high = cuts[j]
                if (_value(p, low) >= 0) != (_value(p, high) >= 0):
                    tolerance = 1e-7 if order else 1e-12
                    cuts[found] = _crossing(p, derivatives[order + 1], low, high, tolerance)
                    found += 1
                low = high
            count = found
        for j in range(count):
            places[i, j] = cuts[j]
