"""Named blocks of columns, before they are joined."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastiv._types import Array


class Piece(NamedTuple):
    """Adjacent columns, dense or sparse."""

    values: Any
    names: Sequence[str]


def piece_names(pieces: Sequence[Piece]) -> tuple[str, ...]:
    if len(pieces) == 1:
        return tuple(pieces[0].names)
    return tuple(name for piece in pieces for name in piece.names)


def dense_values(pieces: Sequence[Piece]) -> Array:
    """A float64 copy, stored by columns: operations on each row then run along long vectors."""
    arrays = [p.values if isinstance(p.values, np.ndarray) else p.values.toarray() for p in pieces]
    out = np.empty((len(arrays[0]), sum(array.shape[1] for array in arrays)), order="F")
    return np.concatenate(arrays, axis=1, out=out)
