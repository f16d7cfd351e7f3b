"""Two-step and iterated GMM."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from fastiv._algebra import small
from fastiv._errors import InputError, check_flag, finite_vector
from fastiv._estimators.moments.base import (
    Fit,
    MomentDetails,
    MomentEstimator,
    efficient_covariance,
)
from fastiv._estimators.moments.conditions import Moments, Point, finite_or_infinite
from fastiv._estimators.moments.search import Objective
from fastiv._estimators.moments.weighting import whiten
from fastiv._types import Array

_MOST_STEPS = 1000


class Steps(NamedTuple):
    a: Array
    factor: Array  # of the moment covariance in the last step
    count: int  # type: ignore[assignment]
    converged: bool


@dataclass(frozen=True)
class GMM(MomentEstimator, title="GMM"):
    """Efficient GMM: minimise g' inv(Omega) g, with Omega from a first step.

    With many moments it is biased like 2SLS. Covariances: conventional (default; with the Omega
    of the last step), updated (Omega at the estimate), sandwich (both).

    Parameters
    ----------
    iterate : bool
        Update Omega until the estimate stops moving.
    center : bool
        Demean the moments in Omega.
    first_weight : (M, M) array, optional
        The first step's weight for a general `MomentModel`; the default is the identity. Models
        with instruments start from 2SLS.
    """

    iterate: bool = False
    center: bool = False
    _: KW_ONLY
    first_weight: Any = None
    _covariances = ("conventional", "updated", "sandwich")

    def __post_init__(self) -> None:
        check_flag("iterate", self.iterate)
        check_flag("center", self.center)
        if self.first_weight is not None:
            if np.ndim(self.first_weight) != 2:
                raise InputError("first_weight must be a square matrix.")
            rows = np.asarray(self.first_weight)
            self._freeze("first_weight", tuple(finite_vector("first_weight", row) for row in rows))

    @property
    def _instrument_bias(self) -> bool | None:
        return True

    def _steps(self, moments: Moments) -> Steps:
        return moments.searched("gmm", self._key(), lambda: self._take_steps(moments))

    def _take_steps(self, moments: Moments) -> Steps:
        weight = self.first_weight
        a, found = moments.first_step(None if weight is None else np.array(weight))
        for count in range(2, _MOST_STEPS + 1):
            factor, before = moments.weighting(a, self.center), a
            a, solved = moments.minimize(factor, a)
            if not self.iterate or np.abs(a - before).max() <= 1e-11 * np.abs(a).max():
                return Steps(a, factor, count, solved and (found or self.iterate))
        return Steps(a, factor, count, False)

    def _fit(self, moments: Moments, cov: str) -> Fit:
        a, factor, count, converged = self._steps(moments)
        m = moments.jacobian(a)
        if cov == "updated":
            covariance = efficient_covariance(moments.weighting(a, self.center), m)
        else:
            covariance = efficient_covariance(factor, m)
        if cov == "sandwich":
            loadings = small.solve_upper(factor, whiten(factor, m[:, :-1])) @ covariance
            covariance = loadings.T @ moments.covariance(a, self.center) @ loadings
        residual = whiten(factor, m.dot(a))
        details = MomentDetails(float(residual.dot(residual)), count, _direction=a)
        return Fit(
            a, covariance, details, "" if converged else f"did not converge in {count} steps."
        )

    def _objective(self, moments: Moments) -> Objective:
        factor = self._steps(moments).factor

        def objective(a: Array) -> Point:
            m = whiten(factor, moments.jacobian(a))
            g = m @ a
            return finite_or_infinite(Point(a, float(g @ g), g @ m, m.T @ m))

        return objective

    def _bias_weights(self) -> tuple[float, float]:
        return 1.0, 1.0
