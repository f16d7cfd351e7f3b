"""A fast fingerprint of a column."""

import numpy as np
from numpy.typing import NDArray

from fastiv.kernels.compile import kernel

_EXPONENT = np.uint64(0x7FF << 52)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def checksum(words: NDArray[np.uint64]) -> tuple[int, bool]:
    """A sum that depends on every word and its position; and, read as floats, are all finite?"""
    total, special, salt = np.uint64(0), 0, np.uint64(0)
    for j in range(len(words)):
        salt += _MIXER
        word = words[j] ^ salt
        total += (word ^ (word >> np.uint64(29))) * _MIXER
        special += (words[j] & _EXPONENT) == _EXPONENT
    return total, special == 0  # type: ignore[return-value]
