"""A batch's solved estimating equations F'(y - R theta) = 0, and the usual variances."""

from abc import ABC, abstractmethod

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.batch import Batch
from fastiv._algebra.batch_bases import times
from fastiv._estimators.closed_form import LARGEST_BREAD
from fastiv._types import Array, lazy


class Solutions(ABC):
    """The first coefficient of each sample of a batch, with its variances.

    With H = F'R, j the slopes of that coefficient and c = inv(H)'j, a variance is c'Sigma c. Each
    covariance is the method of that name, without small-sample factors.
    """

    def __init__(self, batch: Batch, FU: Array) -> None:
        """Solve from FU = F'[R, y], where R may leave the controls out."""
        self.batch, last = batch, batch.g + 1
        self.a, self.bread = linalg.null_direction(FU)
        self.a[np.square(self.bread).sum(axis=(1, 2)) > (LARGEST_BREAD / 10) ** 2] = np.nan
        self.estimates = np.vecdot(batch.to_first, self.a[:, -last:])
        self.c = times(self.bread[:, -batch.g :].mT, batch.to_first[:, :-1])
        self.extras: tuple[Array, ...] = ()

    @abstractmethod
    def instrument(self) -> Array:
        """The one instrument F c that the first coefficient's variance needs."""

    @lazy
    def e(self) -> Array:
        """The residuals."""
        batch = self.batch
        return times(batch.Y if self.a.shape[1] == batch.g + 1 else batch.U, self.a)

    @property
    def s2(self) -> Array:
        """The mean squared residual."""
        return np.vecdot(self.a, self.a) / self.batch.n

    def meat(self, scores: Array, kind: str) -> Array:
        """Each sample's sum of squared scores, or of their squared cluster totals."""
        totals = self.batch.cluster_sums(scores) if kind == "cluster" else scores
        return np.vecdot(totals, totals)

    def robust(self) -> Array:
        return self.meat(self.instrument() * self.e, "robust")

    def cluster(self) -> Array:
        return self.meat(self.instrument() * self.e, "cluster")

    def classical(self) -> Array:
        return self.s2 * self.meat(self.instrument(), "robust")
