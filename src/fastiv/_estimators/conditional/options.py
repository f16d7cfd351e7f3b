"""Hashable forms of the options of the conditional estimators."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastiv._errors import (
    check_positive,
    finite_vector,
)
from fastiv._types import Array


class Grid:
    """A long vector that hashes and prints quickly."""

    def __init__(self, values: Any) -> None:
        self.values: Array = np.array(
            values.values if isinstance(values, Grid) else finite_vector("grid", values)
        )
        self.key = self.values.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.values.copy()

    def __repr__(self) -> str:
        return f"<{len(self.values)} points, {self.values[0]:g} to {self.values[-1]:g}>"


def checked_bandwidth(value: Any, what: str = "bandwidth") -> tuple[float, ...]:
    vector = finite_vector(what, value)
    check_positive(what, min(vector))
    return vector


def column_names(names: Any) -> tuple[str, ...]:
    return (
        tuple(map(str, names))
        if isinstance(names, Iterable) and not isinstance(names, str)
        else (str(names),)
    )
