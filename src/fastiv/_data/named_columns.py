"""Named blocks of columns, before they are joined."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastiv._types import Array


class NamedColumns(NamedTuple):
    """Adjacent columns, dense or sparse."""

    values: Any
    names: Sequence[str]


def piece_names(pieces: Sequence[NamedColumns]) -> tuple[str, ...]:
    names: list[str] = []
    for piece in pieces:
        names += piece.names
    return tuple(names)


def dense_values(pieces: Sequence[NamedColumns]) -> Array:
    """A float64 copy, stored by columns: operations on each row then run along long vectors."""
    columns = [
        (p.values if isinstance(p.values, np.ndarray) else p.values.toarray()).T for p in pieces
    ]
    return np.ascontiguousarray(np.concatenate(columns, dtype=float)).T


def pick(pieces: Sequence[NamedColumns], positions: Sequence[int]) -> list[NamedColumns]:
    """The columns at these positions, counted through all the pieces."""
    picked, start = [], 0
    for values, names in pieces:
        own = [j - start for j in positions if start <= j < start + len(names)]
        if own:
            picked.append(NamedColumns(values[:, own], [names[j] for j in own]))
        start += len(names)
    return picked
