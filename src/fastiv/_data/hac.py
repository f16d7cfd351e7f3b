"""How the rows of a time series depend on each other."""

from dataclasses import dataclass

import numpy as np

from fastiv._errors import check_choice, check_count
from fastiv._types import Array


@dataclass(frozen=True)
class HAC:
    """Allow for heteroskedasticity and autocorrelation, with the rows in time order.

    Parameters
    ----------
    lags : int, optional
        Lag j gets the kernel's weight at j / (lags + 1). The default is
        floor(4 (n / 100)^(2/9)).
    kernel : {"bartlett", "parzen", "quadratic-spectral"}
        The quadratic-spectral kernel gives weight to every lag.
    """

    lags: int | None = None
    kernel: str = "bartlett"

    def __post_init__(self) -> None:
        if self.lags is not None:
            check_count("lags", self.lags, 0)
        check_choice("kernel", self.kernel, ("bartlett", "parzen", "quadratic-spectral"))


def lag_count(hac: HAC, nobs: int) -> int:
    return int(4 * (nobs / 100) ** (2 / 9)) if hac.lags is None else int(hac.lags)


def lag_weights(hac: HAC, nobs: int) -> Array:
    """The kernel's weights at lags 0, 1, ..., as far as they are not zero."""
    bandwidth = lag_count(hac, nobs) + 1
    if hac.kernel == "quadratic-spectral":
        u = 6 * np.pi / 5 * np.arange(1, nobs) / bandwidth
        return np.concatenate([[1.0], 3 * (np.sin(u) / u - np.cos(u)) / u**2])
    z = np.arange(min(bandwidth, nobs)) / bandwidth
    return 1 - z if hac.kernel == "bartlett" else parzen(z)


def parzen(z: Array) -> Array:
    return np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * np.maximum(1 - z, 0) ** 3)
