"""Hashes of rows, which tell whether a chunk has the rows that it had before, in any order."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastiv import _machine
from fastiv._errors import InputError
from fastiv._types import Indices
from fastiv.kernels.checksum import mix_column

Hashes = NDArray[np.uint64]


def _eight_bytes(name: str, column: pd.Series) -> np.ndarray:
    """The values themselves if they have that size, or else their hashes."""
    if column.dtype in (np.float64, np.int64):
        return column.to_numpy()
    try:
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    except TypeError as error:
        raise InputError(f"{name!r} must hold one number or label in each row: {error}") from error


def row_hashes(columns: Mapping[str, pd.Series], size: int) -> tuple[Hashes, set[str]]:
    """A hash of each row, and the columns that were seen to hold only finite floats."""
    arrays = [_eight_bytes(name, column) for name, column in columns.items()]
    hashes = np.zeros(size, dtype=np.uint64)

    def work(start: int, stop: int) -> list[bool]:
        own = hashes[start:stop]
        are_finite = [mix_column(each[start:stop].view(np.uint64), own) for each in arrays]
        mix_column(np.zeros(len(own), dtype=np.uint64), own)  # spreads the last column's bits
        return are_finite

    are_finite = np.all(_machine.split(work, size, 4.0 * size * len(arrays)), axis=0)
    checked = zip(columns, arrays, are_finite, strict=True)
    return hashes, {name for name, each, is_finite in checked if is_finite and each.dtype == float}


def former_places(now: Hashes, before: Hashes) -> Indices | None:
    """Where each row stood before, or None if none has moved. Equal rows can change places."""
    if np.array_equal(now, before):
        return None
    places = np.empty(len(now), dtype=np.intp)
    places[now.argsort(kind="stable")] = before.argsort(kind="stable")
    return places
