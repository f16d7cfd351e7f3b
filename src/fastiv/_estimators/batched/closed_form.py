"""The k-class and the jackknife estimators, for a batch of samples."""

from collections.abc import Callable

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.batch import Batch
from fastiv._algebra.batch_bases import by_columns, times
from fastiv._algebra.projection import Onto
from fastiv._data.dependence import Dependence
from fastiv._estimators.averaging.averaged import Averaged
from fastiv._estimators.batched import averaging
from fastiv._estimators.batched.solution import Solutions
from fastiv._estimators.closed_form import ClosedForm
from fastiv._estimators.jackknife.deleted_diagonal import DeletedDiagonal
from fastiv._estimators.jackknife.leave_one_out import JIVE1, LeaveOneOut, leverage_ratio
from fastiv._estimators.kclass import KClassFamily
from fastiv._problem import HIGH_LEVERAGE, LEVERAGE_ONE
from fastiv._types import Array
from fastiv.kernels import batch as kernels
from fastiv.kernels.batch_rows import jackknife_scores, weighted_grams

_COMMON_COVARIANCES = ("robust", "cluster", "classical")


class _KClassSolutions(Solutions):
    """A batch's k-class estimates."""

    def __init__(self, estimator: KClassFamily, batch: Batch) -> None:
        excess = np.full(len(batch.A), estimator._excess(batch))
        super().__init__(batch, kernels.kclass_moments(batch.A, batch.unexplained, excess))
        self.kappa = 1 + excess

    def instrument(self) -> Array:
        batch = self.batch
        if not self.kappa.any():
            return times(batch.Y[..., :-1], self.c)
        return batch.on_instruments(times(batch.explained[..., :-1], self.c))

    def classical(self) -> Array:
        return self.s2 * np.vecdot(self.batch.to_first[:, :-1], self.c)

    def bekker(self) -> Array:
        batch = self.batch
        sigma = kernels.bekker(
            batch.explained, batch.unexplained, self.a, self.kappa, batch.df_resid
        )
        return np.vecdot(self.c, times(sigma, self.c))


class _DeletedDiagonalSolutions(Solutions):
    """A batch's JIVE2, HLIM or HFUL: F = (J - alpha) R, where J is P without its diagonal."""

    def __init__(self, estimator: DeletedDiagonal, batch: Batch) -> None:
        self.is_purged, partial = estimator._has_root, bool(estimator.partial)
        self.onto = Onto.INSTRUMENTS if partial else Onto.BOTH
        self.U, self.h = (batch.Y, batch.ht) if partial else (batch.U, batch.h)
        self.m = batch.m[..., batch.l :] if partial else batch.m
        UJU = batch.shared(
            ("U'JU", partial),
            lambda: self.m.mT @ self.m - weighted_grams(by_columns(self.U), self.h),
        )
        self.alpha = np.full(len(UJU), estimator._alpha(UJU, batch.n))[:, None]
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
        size = self.a.shape[1]
        mix = times(
            kernels.purge(self.a) if self.is_purged else np.eye(size, size - 1)[None], self.c
        )
        fit, codes = self.batch.bases.coded(times(self.m, mix))
        own, scores = jackknife_scores(by_columns(self.U), self.a, mix, fit, codes, self.h)
        return own + self.batch.all_pairs(scores, self.onto)


class _LeaveOneOutSolutions(Solutions):
    """A batch's estimates by JIVE1 or either UJIVE."""

    def __init__(self, estimator: LeaveOneOut, batch: Batch) -> None:
        self.partial, is_jive1 = bool(estimator.partial), isinstance(estimator, JIVE1)
        self.is_off_controls = self.partial != is_jive1
        self.F = estimator._first_stage(batch, self.partial)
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
        pairs = batch.all_pairs(scores, onto) - self.meat(h * scores, "robust")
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


def _solver(estimator: ClosedForm, cov: str) -> Callable[[Batch], Solutions] | None:
    """The function that solves a batch, if this estimator and covariance have one."""
    if isinstance(estimator, KClassFamily) and cov in (*_COMMON_COVARIANCES, "bekker"):
        return lambda batch: _KClassSolutions(estimator, batch)
    if isinstance(estimator, DeletedDiagonal) and cov in (*_COMMON_COVARIANCES, "many"):
        return lambda batch: _DeletedDiagonalSolutions(estimator, batch)
    own = "many" if isinstance(estimator, JIVE1) else "hte"
    if isinstance(estimator, LeaveOneOut) and cov in (*_COMMON_COVARIANCES, own):
        return lambda batch: _LeaveOneOutSolutions(estimator, batch)
    if isinstance(estimator, Averaged) and averaging.is_compiled(estimator):
        return lambda batch: averaging.Averages(estimator, batch)
    return None


def batch_fit(
    estimator: ClosedForm, cov: str | None, dependence: Dependence
) -> Callable[[Batch], tuple[Array, ...]] | None:
    """The function that gives a batch's estimates and variances, or None if there is none."""
    name, kind, small = estimator._covariance_settings(cov, None, dependence)
    solve = _solver(estimator, name)
    if solve is None:
        return None

    def fit(batch: Batch) -> tuple[Array, ...]:
        found = batch.shared(estimator, lambda: solve(batch))
        factor = (
            estimator._small_sample_factor(dependence, kind, batch.g + batch.l, 0) if small else 1.0
        )
        return found.estimates, factor * getattr(found, name)(), *found.extras

    return fit
