"""Averaging weights that are given, not estimated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastiv._data.hac import parzen
from fastiv._errors import (
    InputError,
    check_choice,
    check_count,
    check_number,
    check_positive,
    listing,
)
from fastiv._types import Array, Indices
from fastiv.kernels.weights import from_tail_sums

_KERNELS: dict[str, Callable[[Array], Array]] = {
    "kgmm": lambda z: np.sqrt(np.maximum(1 - z, 0)),
    "bartlett": lambda z: np.maximum(1 - z, 0),
    "parzen": parzen,
    "truncated": lambda z: (z < 1).astype(float),
}


@dataclass(frozen=True)
class KernelWeights:
    """Weights for `Averaged` that shrink block g of the instruments by k((g - 1) / bandwidth)^2.

    Parameters
    ----------
    bandwidth : float
        Counted in models.
    kernel : {"kgmm", "bartlett", "parzen", "truncated"} or callable
        A function k of one number, with k(0) = 1. "kgmm" is sqrt(max(1 - z, 0)), which weighs the
        first ``bandwidth`` models equally; "truncated" is 1 for z < 1.
    """

    bandwidth: float
    kernel: str | Callable[[float], float] = "kgmm"

    def __post_init__(self) -> None:
        check_positive("bandwidth", self.bandwidth)
        if not callable(self.kernel):
            check_choice("kernel", self.kernel, _KERNELS)

    def _weights(self, sizes: Indices) -> Array:
        z = np.arange(len(sizes)) / self.bandwidth
        if not callable(self.kernel):
            return from_tail_sums(_KERNELS[self.kernel](z) ** 2)
        values = np.array([self.kernel(point) for point in z.tolist()], dtype=float)
        if not np.isfinite(values).all() or abs(values[0] - 1) > 1e-12:
            raise InputError("The kernel must be finite, with k(0) = 1 so that weights sum to one.")
        return from_tail_sums(values**2)


@dataclass(frozen=True)
class ShrinkageWeights:
    """Okui's shrinkage for `Averaged`: a share on one model, and the rest on the largest.

    Parameters
    ----------
    share : float
        Between 0 and 1.
    size : int
        The number of instruments in the model that gets the share.
    """

    share: float
    size: int

    def __post_init__(self) -> None:
        check_number("share", self.share)
        check_count("size", self.size, 1)
        if not 0 <= self.share <= 1:
            raise InputError(f"share must lie between 0 and 1, not {self.share!r}.")

    def _weights(self, sizes: Indices) -> Array:
        if self.size not in sizes:
            raise InputError(
                f"No nested model has size {self.size}. Sizes: {listing(sizes.tolist(), 20)}."
            )
        weights = np.where(sizes == self.size, float(self.share), 0.0)
        weights[-1] += 1 - self.share
        return weights
