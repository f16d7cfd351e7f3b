"""What the moment estimators share: fitting either kind of model, and reporting the fit."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fastiv._equation.equation import Equation
from fastiv._equation.needs import BASIS, INSTRUMENTS, Needs
from fastiv._errors import (
    ConvergenceWarning,
    IdentificationError,
    InputError,
    VarianceWarning,
    check_choice,
)
from fastiv._estimators.base import Estimate, Estimator
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.linear import LinearMoments
from fastiv._estimators.moments.searches import CUESearch, Search
from fastiv._estimators.moments.solution import MomentSolution, user_coefficients
from fastiv._inference.dependence import small_sample_factor
from fastiv._inference.hypothesis import TestResult, overidentification_test
from fastiv._machine import one_blas_thread
from fastiv._sample.dependence import Dependence
from fastiv._types import Array
from fastiv.kernels.minimum import Objective


@contextlib.contextmanager
def searching(moment_count: int) -> Iterator[None]:
    """A context for a search, in which overflow is silent and small matrices use one thread.

    Trial points may overflow, and then count as infinite.
    """
    with one_blas_thread.only_if(moment_count < 1000), np.errstate(all="ignore"):
        yield


def moments_of(equation: Equation) -> Moments:
    """A linear model's moment conditions, which all its moment estimators share."""
    return equation.shared("moments", lambda: LinearMoments.of(equation))


@dataclass(frozen=True)
class MomentEstimator(Estimator):
    """An estimator that is a function of the moments, of a linear or a nonlinear model."""

    _needs: ClassVar[Needs] = (INSTRUMENTS, BASIS)

    _covariances: ClassVar[Sequence[str]] = ("many", "conventional")  # the default first

    @property
    def _search(self) -> Search:
        """The search whose minimum it is, or starts from.

        GMM takes only the name of the statistic and the index from it.
        """
        return CUESearch()

    def _solve(self, moments: Moments, cov: str) -> MomentSolution:
        return self._search.solve(moments, cov)

    def _objective(self, moments: Moments) -> Objective:
        """The criterion that the estimator, or its parent, minimises."""
        return self._search.objective(moments)

    def _estimate(self, equation: Equation, cov: str | None, small: bool | None) -> Estimate:
        return self._estimate_moments(moments_of(equation), cov, small)

    @property
    def _minimises_j(self) -> bool:
        return not self._is_biased_by_many

    @property
    def _is_efficient(self) -> bool:
        """Whether it weighs the moments by their estimated covariance."""
        return True

    def _weight_name(self, moments: Moments) -> str:
        """The words that describe its weight matrix in a summary."""
        centred = ", centred" if getattr(self, "center", False) else ""
        return moments.description.dependence_name + centred

    def _bias_weights(self) -> tuple[float, float] | None:
        """The multiples of B_G and B_Omega in its bias, if they are known."""
        return 0.0, (1 + self._search.gamma) / 2

    def _instrumented(self, moments: Moments) -> Moments:
        """The moment conditions that it uses, given the model's."""
        moments.require_identified()
        return moments

    def _profile(self, moments: Moments, betas: Array) -> Array:
        """The least criterion at each row of ``betas``, over any coefficients left free."""
        with searching(moments.M):
            moments = self._instrumented(moments)
            return self._search.profile(moments, self._objective(moments), betas)

    def _solve_or_explain(self, moments: Moments, cov: str) -> MomentSolution:
        """`_solve`, with a hint about the start if a nonlinear model seems unidentified."""
        try:
            return self._solve(moments, cov)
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
            fit, dependence = self._solve_or_explain(moments, cov), moments.dependence
        warnings = coverage_warnings(dependence, moments.M, moments.K) if self._is_efficient else []
        warnings += moments.cautions
        if fit.failure:
            warnings.append(ConvergenceWarning(f"{self} {fit.failure}"))
        elif fit.undercut:
            warnings.append(
                ConvergenceWarning(
                    f"{self} rests on the best regular minimum. The criterion is lower still at "
                    "extreme coefficients, where a few rows dominate the moments."
                )
            )
        elif fit.doubt:
            warnings.append(ConvergenceWarning(f"{self} {fit.doubt}"))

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
            overidentification_test,
            self._search.statistic,
            fit.details.objective,
            moments.M - moments.K,
        )
        if fit.untestable and moments.M > moments.K:
            test = functools.partial(TestResult, self._search.statistic, reason=fit.untestable)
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
            is_truncated=dependence.is_truncated,
        )


def coverage_warnings(dependence: Dependence, M: int, K: int) -> list[Warning]:
    """A warning if M moments are too many for the sample to estimate their covariance."""
    if M > K and 0.3 * dependence.totals <= M:
        sample = f"{dependence.totals:,} {dependence.totals_name}"
    elif M - K >= 10 and 0.07 * dependence.nobs <= M:
        sample = f"{dependence.nobs:,} rows"
    else:
        return []
    return [
        VarianceWarning(
            f"With {M:,} moments and only {sample}, the weight matrix is noisy and intervals "
            "tend to under-cover."
        )
    ]
