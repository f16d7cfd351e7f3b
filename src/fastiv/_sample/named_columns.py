"""Blocks of named columns, or pieces, before they are joined into one matrix."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastiv import _machine
from fastiv._types import Array, Sparse


class NamedColumns(NamedTuple):
    """Some adjacent columns, dense or sparse, with their names."""

    values: np.ndarray | Sparse
    names: Sequence[str]


def flattened(groups: Iterable[list[NamedColumns]]) -> list[NamedColumns]:
    return [piece for pieces in groups for piece in pieces]


def piece_names(pieces: Sequence[NamedColumns]) -> tuple[str, ...]:
    """The names of all the pieces' columns, in order."""
    names: list[str] = []
    for piece in pieces:
        names += piece.names
    return tuple(names)


def dense_values(pieces: Sequence[NamedColumns]) -> Array:
    """The pieces as one new float64 array, stored by columns.

    Operations on each row then run along long vectors.
    """
    size, width = pieces[0].values.shape[0], sum(len(piece.names) for piece in pieces)
    _machine.require_memory(
        2 * size * width,  # with the copy that standardising them takes
        f"A model with {width - 1:,} endogenous columns of {size:,} rows",
        "Use fewer endogenous dummies, or read the rows with Model.from_chunks.",
    )
    columns = [
        (p.values if isinstance(p.values, np.ndarray) else p.values.toarray()).T for p in pieces
    ]
    return np.concatenate(columns, out=np.empty((width, size))).T


def select_columns(pieces: Sequence[NamedColumns], positions: Sequence[int]) -> list[NamedColumns]:
    """The columns at these positions, counted through all the pieces."""
    picked, start = [], 0
    for values, names in pieces:
        own = [j - start for j in positions if start <= j < start + len(names)]
        if own:
            picked.append(NamedColumns(values[:, own], [names[j] for j in own]))
        start += len(names)
    return picked
