"""How the rows of a model depend on each other."""

from dataclasses import dataclass

from fastiv._data.hac import HAC, lag_count, lag_weights
from fastiv._errors import InputError
from fastiv._types import Array, lazy


@dataclass
class Dependence:
    nobs: int
    cluster_counts: tuple[int, ...]
    hac: HAC | None

    def __post_init__(self) -> None:
        if 1 in self.cluster_counts:
            raise InputError("clusters has a single cluster; it needs at least two.")
        self.kind = "cluster" if self.cluster_counts else "robust" if self.hac is None else "hac"

    @property
    def lags(self) -> int:
        assert self.hac is not None
        return lag_count(self.hac, self.nobs)

    @lazy
    def lag_weights(self) -> Array:
        assert self.hac is not None
        return lag_weights(self.hac, self.nobs)

    @property
    def effective_rows(self) -> float:
        """About how many independent terms a covariance rests on."""
        if self.hac is not None:
            return self.nobs / (2 * self.lag_weights.sum() - 1)
        return min(self.cluster_counts, default=self.nobs)
