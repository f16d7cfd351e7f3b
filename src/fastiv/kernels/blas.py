"""Matrix-vector products for small kernels.

Numba calls SciPy's BLAS and NumPy has another, so the interpreted forms call SciPy's too. That
keeps the bits the same.
"""

import numpy as np
from numba.extending import overload
from scipy.linalg.blas import dgemv

from fastiv._types import Array


def row_products(rows: Array, vector: Array) -> Array:
    """rows @ vector, for C-ordered rows."""
    return dgemv(1.0, rows.T, vector, trans=1)


def row_mixture(weights: Array, rows: Array) -> Array:
    """weights @ rows, for C-ordered rows."""
    return dgemv(1.0, rows.T, weights)


overload(row_products, strict=False)(lambda rows, vector: lambda rows, vector: np.dot(rows, vector))
overload(row_mixture, strict=False)(
    lambda weights, rows: lambda weights, rows: np.dot(weights, rows)
)
