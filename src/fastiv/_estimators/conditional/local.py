"""The fit that CEL, CEEL and LocalGEL share, with its variance, test and confidence set."""

import functools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from fastiv._equation.equation import Equation
from fastiv._equation.needs import BASIS, CONDITIONING, EQUAL_ROWS, INSTRUMENTS, Needs
from fastiv._errors import (
    ConvergenceWarning,
    ThinWindowWarning,
    VarianceWarning,
    check_choice,
)
from fastiv._estimators.base import Estimate, Estimator
from fastiv._estimators.conditional import inference, search
from fastiv._estimators.conditional.details import ConditionalDetails
from fastiv._estimators.conditional.fitting import AtBandwidth, Fitter, reported_bandwidth
from fastiv._estimators.conditional.options import (
    WindowOptions,
)
from fastiv._estimators.moments.base import moments_of, searching
from fastiv._estimators.moments.conditions import Moments, fix_coefficients
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import ConfidenceSet, by_scan, line_grid
from fastiv._types import Array

_CHEAP_TEST = 1e10  # operations


@dataclass(frozen=True)
class Conditional(WindowOptions):
    """The base of estimators that reweight the rows within a window around each row."""

    _needs: ClassVar[Needs] = (INSTRUMENTS, BASIS, EQUAL_ROWS, *CONDITIONING)
    _covariances = ("curvature", "information")

    def _unused_options(self) -> dict[str, str]:
        return {"test": "it needs thin='adjust'"} if self.test and self.thin != "adjust" else {}

    def _for_simulation(self) -> Estimator:
        return replace(self, test=bool(self.test), progress=False)

    def _estimate(self, equation: Equation, cov: str | None, small: bool | None) -> Estimate:
        return self._estimate_moments(moments_of(equation), cov, small)

    def _local_fit(self, moments: Moments) -> AtBandwidth:
        return Fitter(self, moments).fit()

    def _estimate_moments(self, moments: Moments, cov: str | None, small: bool | None) -> Estimate:
        choices = self._covariances if self.thin == "adjust" else ("information",)
        cov = choices[0] if cov is None else cov
        check_choice(f"cov for {self._title} with thin={self.thin!r}", cov, choices)
        with searching(0):
            fit = self._local_fit(moments)
            a, value, converged = fit.minimum.a, fit.minimum.value, fit.minimum.converged
            a, windows = a / a[-1], fit.objective.windows
            used = windows.has_neighbour
            median = float(np.median(1 / windows.s[used]))
            warnings = _window_warnings(windows.layout.dimension, median)
            converged = converged and value < np.inf
            if not converged:
                warnings.append(ConvergenceWarning(f"{self} did not converge to a finite minimum."))
            variance = (
                inference.curvature_variance(fit.objective, a) if cov == "curvature" else None
            )
            if variance is None:
                if cov == "curvature":
                    message = (
                        "The Hessian is not positive definite; using the information variance."
                    )
                    warnings.append(VarianceWarning(message))
                cov, variance = "information", inference.information_variance(fit.objective, a)
            test = self._test(fit, a)

        jacobian, n = fit.objective.residual.to_user[:, :-1], len(used)
        covariance = jacobian @ variance @ jacobian.T * (n / (n - moments.K) if small else 1)
        details = ConditionalDetails(
            reported_bandwidth(windows), value, int(n - used.sum()), median, fit.table
        )
        return Estimate(
            moments.description,
            fit.params,
            covariance,
            cov,
            bool(small),
            details,
            warnings,
            converged,
            functools.partial(replace, test),
        )

    def _test(self, fit: AtBandwidth, a: Array) -> TestResult:
        """The specification test, or the reason why it was not computed."""
        if self.thin != "adjust":
            return TestResult(inference.TEST_NAME, reason="it needs thin='adjust'")
        if self.test is False or not (
            self.test or inference.cost_of_test(fit.objective) < _CHEAP_TEST
        ):
            return TestResult(inference.TEST_NAME, reason="it was skipped; pass test=True")
        return inference.specification_test(fit.objective, a, fit.minimum.value)

    def _profile(self, moments: Moments, betas: Array) -> Array:
        """The least Q at each row of ``betas``, over any coefficients that it leaves free."""
        with searching(0):
            if self.bandwidth == "cv":
                objective = self._local_fit(moments).objective
            else:
                fitter = Fitter(self, moments)
                objective = fitter.objective(fitter.bandwidths()[0])
            fixed = [fix_coefficients(objective.residual, None, row) for row in betas]
            if betas.shape[1] == moments.K:
                return objective.values(np.array([a for a, _ in fixed]))
            return np.array([search.profiled(objective, a, free).value for a, free in fixed])

    def _unconfined_fit(self, moments: Moments) -> AtBandwidth:
        """The fit with the least Q anywhere, from which a likelihood ratio is measured."""
        fit = replace(self, grid=None, bounds=None)._local_fit(moments)
        # The free search is not sure to be global, so the confined one may yet beat it.
        confined = Fitter(self, moments).fit_at(fit.objective)
        return confined if confined.minimum.value < fit.minimum.value else fit

    def _confidence_set(self, moments: Moments, level: float, term: int) -> ConfidenceSet:
        """The values of coefficient ``term`` that the likelihood-ratio test does not reject."""
        reason = "a likelihood-ratio set ranges over all values"
        self._warn_of_unused(grid=reason, bounds=reason)
        with searching(0):
            fit = self._unconfined_fit(moments)
            centre, best = fit.params[term], fit.minimum.a / fit.minimum.a[-1]
            limit = fit.minimum.value + special.chdtri(1, 1 - level) / 2

            def excess(beta: float) -> float:
                a, free = fix_coefficients(fit.objective.residual, [term], np.array([beta]))
                return (
                    search.profiled(fit.objective, a + free @ (free.T @ best), free).value - limit
                )

            row = fit.objective.residual.to_user[term, :-1]
            error = float(row @ inference.information_variance(fit.objective, best) @ row) ** 0.5
            wide = line_grid(
                fit.objective.residual.to_user[term, -1],
                float(np.linalg.norm(row)),
                search.SCAN if moments.K == 1 else 32,
            )
            grid = np.concatenate([wide, line_grid(centre, 2 * error, 8)[1:-1], [centre]])
            intervals = by_scan(excess, grid)
        return ConfidenceSet(f"{self._title} likelihood-ratio", level, intervals)


def _window_warnings(dimension: int, median: float) -> list[Warning]:
    """A warning if the windows are thin, given the median of their effective sizes."""
    if dimension <= 3 and median >= 10:
        return []
    return [
        ThinWindowWarning(
            f"The windows are thin: {dimension} continuous conditioning variables, and a median "
            f"of {median:.1f} effective rows. DIN or HFUL may be more precise."
        )
    ]
