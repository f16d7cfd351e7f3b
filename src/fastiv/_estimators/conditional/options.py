"""The options of the conditional estimators, checked and made hashable."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastiv._errors import InputError, check_choice, check_flag, check_positive, finite_vector
from fastiv._estimators.base import Estimator, one_or_several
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


@dataclass(frozen=True)
class WindowOptions(Estimator):
    """The checked options of an estimator that works in a window around each row."""

    bandwidth: Bandwidth | str | None = None
    thin: str = "adjust"
    grid: ArrayLike | None = None
    _: KW_ONLY
    candidates: Sequence[Bandwidth] | Array | None = None
    bounds: tuple[float, float] | None = None
    discrete: Sequence[str] = ()
    test: bool | None = None
    progress: bool | None = None

    @property
    def _gamma(self) -> float:
        """The Cressie-Read index of the distance in each window."""
        return -1.0

    def __post_init__(self) -> None:
        check_choice("thin rule", self.thin, ("adjust", "paper"))
        check_flag("test", self.test, optional=True)
        check_flag("progress", self.progress, optional=True)
        self._freeze("discrete", column_names(self.discrete))
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("cv",))
        elif self.bandwidth is not None:
            self._freeze("bandwidth", checked_bandwidth(self.bandwidth))
        if self.candidates is not None:
            given = list(self.candidates) if np.iterable(self.candidates) else []
            if self.bandwidth != "cv" or not given:
                raise InputError("candidates must be a list of bandwidths, with bandwidth='cv'.")
            self._freeze(
                "candidates", tuple(checked_bandwidth(b, "A candidate bandwidth") for b in given)
            )
        if self.grid is not None:
            self._freeze("grid", Grid(self.grid))
        if self.bounds is not None:
            self._freeze("bounds", finite_vector("bounds", self.bounds))
            if len(self.bounds) != 2 or self.bounds[0] >= self.bounds[1] or self.grid is not None:
                raise InputError("bounds must be (low, high) with low < high, and without a grid.")
