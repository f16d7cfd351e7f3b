"""The jackknife estimators, for a batch of samples."""

from collections.abc import Callable

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.space.projection import Onto
from fastiv._equation.batch import Batch
from fastiv._equation.batch_bases import by_columns, times
from fastiv._equation.equation import HIGH_LEVERAGE, LEVERAGE_ONE
from fastiv._estimators.closed_form import BatchSolution
from fastiv._estimators.jackknife.base import leverage_ratio
from fastiv._types import Array
from fastiv.kernels.batch_rows import jackknife_scores, weighted_grams


class DeletedDiagonalBatch(BatchSolution):
    """A batch's JIVE2, HLIM or HFUL: F = (J - alpha) R, where J is P without its diagonal."""

    def __init__(
        self,
        batch: Batch,
        alpha: Callable[[Array, int], float | Array],
        partial: bool,
        has_root: bool,
    ) -> None:
        self.is_purged = has_root
        self.onto = Onto.INSTRUMENTS if partial else Onto.BOTH
        self.U, self.h = (batch.Y, batch.ht) if partial else (batch.U, batch.h)
        self.m = batch.m[..., batch.l :] if partial else batch.m
        UJU = batch.shared(
            ("U'JU", partial),
            lambda: self.m.mT @ self.m - weighted_grams(by_columns(self.U), self.h),
        )
        self.alpha = np.full(len(UJU), alpha(UJU, batch.n))[:, None]
        if not partial:
            self.alpha += _nan_at_leverage_one(batch)[:, None]
        else:  # every instrument may be one row
            are_rows = (self.h > HIGH_LEVERAGE).sum(axis=-1) > batch.k - batch.g
            self.alpha += np.where(are_rows, np.nan, 0.0)[:, None]  # the samples may share one h
        super().__init__(
            batch, (UJU - self.alpha[..., None] * linalg.identity(UJU.shape[1]))[:, :-1]
        )

    def instrument(self) -> Array:
        fit = self.batch.bases.times(times(self.m[..., :-1], self.c))
        return fit - (self.h + self.alpha) * times(self.U[..., :-1], self.c)

    def many(self) -> Array:
        mix = self.purged() if self.is_purged else np.pad(self.c, ((0, 0), (0, 1)))
        fit, codes = self.batch.fit_of(mix)
        own, scores = jackknife_scores(by_columns(self.U), self.a, mix, fit, codes, self.h)
        return own + self.batch.bases.all_pairs(scores, self.onto)


class LeaveOneOutBatch(BatchSolution):
    """A batch's estimates by JIVE1 or either UJIVE."""

    def __init__(self, batch: Batch, F: Array, partial: bool, is_jive1: bool) -> None:
        self.F, self.partial, self.is_off_controls = F, partial, partial != is_jive1
        self.Y = batch.Y if self.partial or is_jive1 else batch.Y_with_levels
        super().__init__(batch, self.F.mT @ self.Y + _nan_at_leverage_one(batch)[:, None, None])

    def instrument(self) -> Array:
        F = times(self.F, self.c)
        return F - self.batch.projected(F, Onto.CONTROLS) if self.is_off_controls else F

    def many(self) -> Array:
        """JIVE1's many-instrument variance."""
        batch, F = self.batch, self.instrument()
        onto = Onto.INSTRUMENTS if self.partial else Onto.BOTH
        h = batch.bases.leverages(onto)
        scores = (F + times(batch.V[..., :-1], self.c) / (1 - h)) * self.e / (1 - h)
        pairs = batch.bases.all_pairs(scores, onto) - self.meat(h * scores, "robust")
        return self.meat(F * self.e, "robust") + pairs

    def hte(self) -> Array:
        """UJIVE's variance when effects differ between rows."""
        batch, ur = self.batch, leverage_ratio(self.batch) * times(self.Y, self.a)
        Gr = times(batch.fitted, self.a) - ur + batch.projected(ur, Onto.BOTH)
        return self.meat(
            self.instrument() * self.e + times(batch.V[..., :-1], self.c) * Gr, "robust"
        )


def _nan_at_leverage_one(batch: Batch) -> Array:
    """NaN for a sample with a row of leverage one, which may have to go, and otherwise zero."""
    return np.where(batch.h.max(axis=1) > LEVERAGE_ONE, np.nan, 0.0)
