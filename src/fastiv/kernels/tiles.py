"""Passes over a tile whose rows are short, where NumPy's loops are slow."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel, kernel_like


def _subtract(values: Array, shift: Array, first: int, tile: Array) -> None:
    own = slice(first, first + values.shape[1])
    np.subtract(values, shift[own], out=tile[:, own])


@kernel_like(_subtract)
def copy_shifted(values: Array, shift: Array, first: int, tile: Array) -> None:
    """Set the columns of a C-ordered tile from ``first`` on to ``values`` less their shifts."""
    own = shift[first:]
    for i in range(len(values)):
        row = tile[i, first:]
        for j in range(values.shape[1]):
            row[j] = values[i, j] - own[j]


@kernel_like(lambda values, scale: np.multiply(values, scale[:, None], order="C"))
def scaled_copy(values: Array, scale: Array) -> Array:
    """D(scale) values."""
    out = np.empty(values.shape)
    for i in range(len(values)):
        own = scale[i]
        for j in range(values.shape[1]):
            out[i, j] = own * values[i, j]
    return out


@kernel
def add_squares(values: Array, leading: int, norms: Array) -> None:
    """Add each row's sum of squares to norms[1], and that of its leading entries to norms[0]."""
    for i in range(len(values)):
        first, whole = 0.0, 0.0
        for j in range(min(leading, values.shape[1])):
            first += values[i, j] ** 2
        for j in range(values.shape[1]):
            whole += values[i, j] ** 2
        norms[0, i] += first
        norms[1, i] += whole
