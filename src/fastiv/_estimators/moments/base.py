"""What the moment estimators share: fitting either kind of model, and reporting the fit."""

import contextlib
import functools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from fastiv._algebra import small as linalg
from fastiv._errors import (
    ConvergenceWarning,
    IdentificationError,
    InputError,
    VarianceWarning,
    check_choice,
)
from fastiv._estimators.base import Estimate, Estimator
from fastiv._estimators.moments.conditions import Moments, fix_coefficients
from fastiv._estimators.moments.linear import LinearMoments
from fastiv._estimators.moments.weighting import whiten
from fastiv._inference.dependence import kernel_warnings, small_sample_factor
from fastiv._inference.hypothesis import TestResult, overidentification_test
from fastiv._machine import one_blas_thread
from fastiv._problem import Problem
from fastiv._types import Array
from fastiv.kernels.minimum import LinearCUE, Objective, polish, profile

AT_INFINITY = 1e-8  # |a[-1]| of a unit direction: as near zero as a search can tell


@dataclass(frozen=True, eq=False)
class MomentDetails:
    """What a moment estimator found. A regularised one reports its parent's search.

    Attributes
    ----------
    objective : float
        The minimum: Hansen's J, or the likelihood ratio. One-step GMM reports its J test here.
    iterations : int
        Weighting steps for GMM; otherwise Newton steps from the best start.
    at_infinity : bool
        Whether the minimum is at an infinite coefficient.
    alpha : float or None
        The regularisation of RCUE and RGEL.
    parent_params : array or None
        The CUE or GEL estimate that a regularised estimator starts from.
    partialled : bool
        Whether absorbed effects were partialled out first, which changes CUE and GEL.
    """

    objective: float
    iterations: int
    at_infinity: bool = False
    alpha: float | None = None
    parent_params: Array | None = None
    partialled: bool = False
    _direction: Any = field(default=None, repr=False)


@dataclass
class Fit:
    a: Array  # [-theta, 1], unless the estimate is at infinity
    covariance: Array  # of theta
    details: MomentDetails
    failure: str = ""  # why it did not converge
    undercut: bool = False
    untestable: str = ""  # why there is no J


@contextlib.contextmanager
def searching(moment_count: int) -> Iterator[None]:
    """Trial points may overflow, and then count as infinite. Small matrices want no threads."""
    with one_blas_thread.given(moment_count < 1000), np.errstate(all="ignore"):
        yield


def moments_of(problem: Problem) -> Moments:
    return problem.shared("moments", lambda: LinearMoments(problem))


def user_coefficients(moments: Moments, a: Array) -> Array:
    scaled = moments.to_user.dot(a)
    if not abs(a[-1]) < AT_INFINITY:
        return scaled / a[-1]
    return np.where(scaled == 0, 0.0, np.copysign(np.inf, scaled * np.copysign(1, a[-1])))


def efficient_covariance(factor: Array, m: Array) -> Array:
    """inv(G' inv(Omega) G), for the factor of Omega."""
    G = whiten(factor, m[:, :-1])
    return linalg.inverse(G.T.dot(G))


@dataclass(frozen=True)
class OnMoments(Estimator):
    """An estimator that sees linear and nonlinear models alike, as `Moments`."""

    def _estimate(self, problem: Problem, cov: str | None, small: bool | None) -> Estimate:
        return self._estimate_moments(moments_of(problem), cov, small)

    @abstractmethod
    def _profile(self, moments: Moments, betas: Array) -> Array:
        """The least objective over the other coefficients, for each row of leading ones."""


@dataclass(frozen=True)
class MomentEstimator(OnMoments):
    _covariances: ClassVar[Sequence[str]] = ("many", "conventional")  # the default first
    _statistic: ClassVar[str] = "Hansen's J"

    @abstractmethod
    def _fit(self, moments: Moments, cov: str) -> Fit: ...

    @abstractmethod
    def _objective(self, moments: Moments) -> Objective:
        """The criterion that the estimator, or its parent, minimises."""

    @property
    def _minimises_j(self) -> bool:
        return not self._instrument_bias

    @property
    def _gamma(self) -> float:
        """The Cressie-Read index of its implied probabilities."""
        return 1.0

    @property
    def _is_efficient(self) -> bool:
        """Does it weigh the moments by their estimated covariance?"""
        return True

    def _weight_name(self, moments: Moments) -> str:
        """For the summary."""
        centred = ", centred" if getattr(self, "center", False) else ""
        return moments.description.dependence_name + centred

    def _bias_weights(self) -> tuple[float, float] | None:
        """The multiples of B_G and B_Omega in its bias, if they are known."""
        return None

    def _instrumented(self, moments: Moments) -> Moments:
        """The moment conditions that it uses, given the model's."""
        moments.require_identified()
        return moments

    def _profile(self, moments: Moments, betas: Array) -> Array:
        with searching(moments.M):
            moments = self._instrumented(moments)
            objective = self._objective(moments)
            starts, free = fix_coefficients(moments, None, betas)
            if isinstance(objective, LinearCUE):
                return profile(*objective, starts, free)
            return np.array([polish(objective, a, free).point.value for a in starts])

    def _fit_or_explain(self, moments: Moments, cov: str) -> Fit:
        try:
            return self._fit(moments, cov)
        except IdentificationError as error:
            if moments.is_linear:
                raise
            raise IdentificationError(f"{error} A poor start can also cause this.") from None

    def _choose_covariance(self, cov: str | None) -> str:
        cov = self._covariances[0] if cov is None else cov
        if cov in ("robust", "cluster", "hac"):
            raise InputError(
                f"cov={cov!r} does not apply to {self._title}, whose weight matrix is already "
                f"robust, clustered or HAC as the model says. "
                f"Choices: {', '.join(self._covariances)}."
            )
        check_choice(f"cov for {self._title}", cov, self._covariances)
        return cov

    def _estimate_moments(self, moments: Moments, cov: str | None, small: bool | None) -> Estimate:
        cov = self._choose_covariance(cov)
        with searching(moments.M):
            moments = self._instrumented(moments)
            fit, dependence = self._fit_or_explain(moments, cov), moments.dependence
        warnings = _coverage_warnings(moments) if self._is_efficient else []
        warnings += kernel_warnings(dependence, fit.covariance)
        if fit.failure:
            warnings.append(ConvergenceWarning(f"{self} {fit.failure}"))
        elif fit.undercut:
            warnings.append(
                ConvergenceWarning(
                    f"{self} rests on the best regular minimum. The criterion is lower still at "
                    "extreme coefficients, where a few rows dominate the moments."
                )
            )

        jacobian, covariance = moments.to_user[:, :-1], fit.covariance
        if covariance.item(0) != np.inf:
            covariance = jacobian.dot(covariance).dot(jacobian.T)
        elif not fit.failure:
            warnings.append(
                VarianceWarning(
                    f"{self} takes its standard errors from an estimate at infinity, so they are "
                    "infinite. The instruments say almost nothing about the coefficient."
                )
            )
        if small:
            absorbed = moments.description.absorbed
            covariance = covariance * small_sample_factor(
                dependence, dependence.kind, moments.K + absorbed, absorbed
            )
        test = functools.partial(
            overidentification_test, self._statistic, fit.details.objective, moments.M - moments.K
        )
        if fit.untestable and moments.M > moments.K:
            test = functools.partial(TestResult, self._statistic, reason=fit.untestable)
        details = (
            replace(fit.details, partialled=True) if moments.description.absorbed else fit.details
        )
        return Estimate(
            moments.description,
            user_coefficients(moments, fit.a),
            covariance,
            cov,
            bool(small),
            details,
            warnings,
            not fit.failure,
            test,
            clustered=dependence.kind == "cluster",
            weight=self._weight_name(moments),
        )


def _coverage_warnings(moments: Moments) -> list[Warning]:
    M, dependence = moments.M, moments.dependence
    if M > moments.K and 0.3 * dependence.totals <= M:
        sample = f"{dependence.totals:,} {dependence.totals_name}"
    elif M - moments.K >= 10 and 0.07 * dependence.nobs <= M:
        sample = f"{dependence.nobs:,} rows"
    else:
        return []
    return [
        VarianceWarning(
            f"With {M:,} moments and only {sample}, the weight matrix is noisy and intervals "
            "tend to under-cover."
        )
    ]
