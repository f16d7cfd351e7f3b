"""Reading the user's columns into a tile."""

from fastiv._types import Array
from fastiv.kernels.compile import kernel


@kernel
def copy_shifted(values: Array, shift: Array, first: int, tile: Array) -> None:
    """Set the columns of a C-ordered tile from ``first`` on to ``values`` less their shifts."""
    own = shift[first:]
    for i in range(len(values)):
        row = tile[i, first:]
        for j in range(values.shape[1]):
            row[j] = values[i, j] - own[j]
