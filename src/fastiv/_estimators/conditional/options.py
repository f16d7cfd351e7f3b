"""Hashable forms of the options of the conditional estimators."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastiv._errors import check_positive, finite_vector
from fastiv._estimators.base import one_or_several
from fastiv._types import Array

Bandwidth = float | Sequence[float] | Array  # for all continuous variables, or one for each


class Grid:
    """The values of the ``grid`` option, as a long vector that hashes and prints quickly."""

    def __init__(self, values: ArrayLike) -> None:
        self.values: Array = np.array(
            values.values if isinstance(values, Grid) else finite_vector("grid", values)
        )
        self.key = self.values.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return self.values.copy()

    def __repr__(self) -> str:
        return f"<{len(self.values)} points, {self.values[0]:g} to {self.values[-1]:g}>"


def checked_bandwidth(value: ArrayLike, what: str = "bandwidth") -> tuple[float, ...]:
    """One or several positive bandwidths, as a tuple."""
    vector = finite_vector(what, value)
    check_positive(what, min(vector))
    return vector


def column_names(names: object) -> tuple[str, ...]:
    """One name or several, as a tuple of strings."""
    return tuple(map(str, one_or_several(names)))
