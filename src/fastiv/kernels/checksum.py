"""A fast hash of each row."""

import numpy as np
from numpy.typing import NDArray

from fastiv.kernels.compile import kernel

_EXPONENT = np.uint64(0x7FF << 52)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def mix_column(words: NDArray[np.uint64], hashes: NDArray[np.uint64]) -> bool:
    """Fold one column into the rows' hashes, and return whether it is all finite as floats.

    Parameters
    ----------
    words : (n,)
        The bits of the column's values.
    hashes : (n,)
        Each row's hash so far. Overwritten.
    """
    special = 0
    for j in range(len(words)):
        mixed = (hashes[j] ^ words[j]) * _MIXER + _MIXER
        hashes[j] = mixed ^ (mixed >> np.uint64(29))
        special += (words[j] & _EXPONENT) == _EXPONENT
    return special == 0
