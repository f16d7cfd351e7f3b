"""Moving between rows and groups of rows."""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel


@kernel
def group_sums(codes: Indices, count: int, values: Array) -> Array:
    out = np.zeros((count, values.shape[1]))
    for i in range(len(codes)):
        total = out[codes[i]]
        for j in range(values.shape[1]):
            total[j] += values[i, j]
    return out
