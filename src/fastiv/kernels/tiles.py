"""Passes over a tile, a range of rows that fits in the cache. NumPy is slow on short rows."""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import kernel, kernel_like


def _subtract(values: Array, shift: Array, first: int, tile: Array) -> None:
    """The NumPy form of `copy_shifted`, which overwrites the same columns of ``tile``."""
    own = slice(first, first + values.shape[1])
    np.subtract(values, shift[own], out=tile[:, own])


@kernel_like(_subtract)
def copy_shifted(values: Array, shift: Array, first: int, tile: Array) -> None:
    """Copy some columns into a tile, less their shifts.

    Parameters
    ----------
    values : (n, p)
        The columns.
    shift : (at least first + p,)
        The shift of each column of the tile.
    tile : (n, at least first + p)
        In C order. Its p columns from ``first`` on are overwritten.
    """
    own = shift[first:]
    for i in range(len(values)):
        row = tile[i, first:]
        for j in range(values.shape[1]):
            row[j] = values[i, j] - own[j]


@kernel_like(lambda values, scale: np.multiply(values, scale[:, None], order="C"))
def scaled_copy(values: Array, scale: Array) -> Array:
    """A C-ordered copy of an (n, p) array, with each row times its entry of the (n,) scale."""
    out = np.empty(values.shape)
    for i in range(len(values)):
        own = scale[i]
        for j in range(values.shape[1]):
            out[i, j] = own * values[i, j]
    return out


@kernel
def add_squares(values: Array, leading: int, norms: Array) -> None:
    """Add up the squares in each row: of its ``leading`` entries, and of all.

    Parameters
    ----------
    values : (n, p)
        The rows.
    norms : (2, n)
        Overwritten: the two sums are added to its two rows.
    """
    for i in range(len(values)):
        first, whole = 0.0, 0.0
        for j in range(min(leading, values.shape[1])):
            first += values[i, j] ** 2
        for j in range(values.shape[1]):
            whole += values[i, j] ** 2
        norms[0, i] += first
        norms[1, i] += whole
