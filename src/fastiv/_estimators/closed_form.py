"""Estimators that solve F'(y - R theta) = 0 for constructed instruments F.

Each covariance is inv(H) Sigma inv(H)' with H = F'R. All is in `StandardForm`, for n rows,
g endogenous regressors and l controls. The families write their algebra in these arrays:

    rows.Qw          (n, l)          an orthonormal basis of the controls, so R = [Qw, X]
    rows.Y           (n, g + 1)      [X, y], orthonormal and with the controls partialled out
    rows.U           (n, l + g + 1)  [R, y]
    rows.fitted, V   (n, g + 1)      the first stage's fit Pt Y, and its residuals M Y
    rows.h, hw, ht   (n,)            the diagonals of P, P_W and Pt
    form.A           (g + 1, g + 1)  Y'Pt Y
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.linalg import blas

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.batch import Batch
from fastiv._equation.batch_bases import times
from fastiv._equation.equation import Equation
from fastiv._equation.standard_form import FEW_COEFFICIENTS
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import DependenceWarning, IdentificationError, InputError, unknown
from fastiv._estimators.base import (
    BatchEstimate,
    BatchFit,
    Details,
    Estimate,
    Estimator,
    student_df,
)
from fastiv._inference.dependence import meat, small_sample_factor
from fastiv._inference.hypothesis import TestResult
from fastiv._sample.dependence import Dependence
from fastiv._types import Array
from fastiv.kernels.linalg import sandwich

LARGEST_BREAD = 1e10  # times that of 2SLS; beyond it H is only rounding
NO_DENOMINATOR = (
    "Once the rows' own errors are taken out of the first stage, nothing but rounding is left of "
    "it, so the estimate is not identified. That happens if each instrument picks out one row, or "
    "if each judge has one treated case."
)

_CONVENTIONAL = ("robust", "classical", "cluster", "hac")
_KNOWN_COVARIANCES = (*_CONVENTIONAL, "sandwich", "bekker", "hhn", "many", "hte", "windmeijer")


@dataclass
class Solution[D: Details]:
    """The solution of an estimating equation F'(y - R theta) = 0, in standard form."""

    equation: Equation
    a: Array  # [-theta, 1]; without the controls if their equations are Qw'e = 0 and F'Qw = 0
    bread: Array  # inv(H), for the same coefficients
    instruments: Callable[[StandardRows], Columns]
    details: D
    warnings: list[Warning] = field(default_factory=list)
    notes: tuple[str, ...] = ()  # for the result, but not worth a warning
    is_weak: bool | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        equation: Equation,
        FU: Array,
        instruments: Callable[[StandardRows], Columns],
        details: D,
        warnings: Sequence[Warning] = (),
    ) -> Self:
        """Solve the estimating equation whose cross-products are FU = F'[R, y]."""
        a, bread = linalg.null_direction(FU)
        g, A = equation.form.g, equation.form.A
        is_large = g and blas.dasum(bread[-g:].ravel()) > LARGEST_BREAD  # a quick bound
        if is_large and np.abs(bread[-g:, -g:] @ A[:g, :g]).max() > LARGEST_BREAD:
            raise IdentificationError(NO_DENOMINATOR)
        return cls(equation, a, bread, instruments, details, list(warnings))

    @property
    def sum_of_squares(self) -> float:
        """The sum of the squared residuals."""
        return float(self.a.dot(self.a))

    @property
    def parameters(self) -> int:
        """The rank of all the regressors."""
        return self.equation.form.g + self.equation.form.rank_w

    def scores(self, rows: StandardRows) -> Columns:
        """Each row's instruments times its residual."""
        return self.instruments(rows).scaled(rows.residuals(self.a))

    def user_instruments(self) -> Array:
        """The instruments of the endogenous regressors, unweighted and in their units."""
        rows, g = self.equation.rows, self.equation.form.g
        values, root = self.instruments(rows).dense[:, -g:], rows.block.root_weights
        return scale_rows(values @ rows.form.scale[:g, :g], None if root is None else 1 / root)

    def sandwich(self, sigma: Array) -> Array:
        """The covariance inv(H) sigma inv(H)' that goes with the scores' covariance sigma.

        A bread that leaves the controls out is the identity for them.
        """
        bread, l = self.bread, len(sigma) - len(self.bread)
        if len(sigma) <= FEW_COEFFICIENTS:
            return sandwich(bread, sigma)
        if l:
            out = sigma.copy()
            out[l:] = bread @ out[l:]
            out[:, l:] = out[:, l:] @ bread.T
            return out
        return linalg.congruence(bread, sigma)


class BatchSolution(ABC):
    """The endogenous coefficients of each sample of a batch, with their variances.

    With H = F'R, j the slopes of one coefficient and c = inv(H)'j, a variance is c'Sigma c. Each
    covariance is the method of that name, without small-sample factors.
    """

    def __init__(self, batch: Batch, FU: Array) -> None:
        """Solve from FU = F'[R, y], where R may leave the controls out."""
        self.batch = batch
        self.a, self.bread = linalg.null_direction(FU)
        self.a[np.square(self.bread).sum(axis=(1, 2)) > (LARGEST_BREAD / 10) ** 2] = np.nan
        self.weighted_sizes: tuple[Array, ...] = ()

    def variances(self, cov: str) -> Array:
        """The named variance of each coefficient, whose j and c are set in turn."""
        loadings, out = self.batch.loadings(self.bread), np.empty((len(self.a), self.batch.g))
        for term in range(self.batch.g):
            self.j, self.c = self.batch.to_user[:, term, :-1], loadings[:, term].copy()
            out[:, term] = getattr(self, cov)()
        return out

    @abstractmethod
    def instrument(self) -> Array:
        """The one instrument F c that a coefficient's variance needs."""

    @cached_property
    def e(self) -> Array:
        """The residuals."""
        batch = self.batch
        return times(batch.Y if self.a.shape[1] == batch.g + 1 else batch.U, self.a)

    @property
    def s2(self) -> Array:
        """The mean squared residual."""
        return np.vecdot(self.a, self.a) / self.batch.n

    def purged(self) -> Array:
        """The mix of U that gives R c less its regression on the residual."""
        mix, a = np.hstack([self.c, np.zeros((len(self.c), 1))]), self.a
        return mix - a * (np.vecdot(a, mix) / np.vecdot(a, a))[:, None]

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


BatchSolver = Callable[[Batch], BatchSolution]


@dataclass(frozen=True)
class ClosedForm[D: Details](Estimator):
    """The base of estimators that solve one linear estimating equation.

    A subclass supplies `_solve`. The classical, robust, cluster and HAC covariances follow from its
    `Solution`.
    """

    _covariances: ClassVar[Sequence[str]] = ("robust", "classical")  # the default first
    _batch_covariances: ClassVar[Sequence[str]] = ()  # beside robust, cluster and classical

    @abstractmethod
    def _solve(self, equation: Equation) -> Solution[D]:
        """Construct the instruments and solve the estimating equation."""

    def _covariance(self, solution: Solution[D], cov: str) -> Array:
        """The named covariance, without small-sample factors. Subclasses add their own kinds."""
        equation = solution.equation
        if cov != "classical":
            return solution.sandwich(meat(equation, solution.scores, cov))
        s2 = solution.sum_of_squares / equation.form.n
        return s2 * solution.sandwich(
            equation.total(lambda rows: solution.instruments(rows).gram())
        )

    def _follows_model(self, cov: str) -> bool:
        """Whether this covariance allows for the model's own clusters or autocorrelation."""
        return cov == "sandwich"

    def _covariance_settings(
        self, cov: str | None, small: bool | None, dependence: Dependence
    ) -> tuple[str, str, bool]:
        """The covariance's name, the dependence that it allows for, and ``small``."""
        cov = self._choose_covariance(cov, dependence.kind)
        kind = dependence.kind if self._follows_model(cov) else cov
        return cov, kind, kind in _CONVENTIONAL if small is None else bool(small)

    def _small_sample_factor(
        self, dependence: Dependence, kind: str, parameters: int, absorbed: int
    ) -> float:
        """The small-sample factor of a covariance."""
        if kind in ("bekker", "hhn"):  # those two already divide by N - p
            return 1.0
        return small_sample_factor(dependence, kind, parameters, absorbed)

    def _scaled_covariance(self, solution: Solution[D], cov: str, kind: str, small: bool) -> Array:
        """The named covariance, times its small-sample factor if ``small`` asks for one."""
        covariance, equation = self._covariance(solution, cov), solution.equation
        if not small:
            return covariance
        absorbed = equation.form.absorbed
        return covariance * self._small_sample_factor(
            equation.dependence, kind, solution.parameters, absorbed
        )

    def _overidentification(self, solution: Solution[D]) -> Callable[[], TestResult] | None:
        """A function that makes the fit's J test on demand, if it has one."""
        return None

    def _estimate(self, equation: Equation, cov: str | None, small: bool | None) -> Estimate:
        dependence = equation.dependence.kind
        cov, kind, small = self._covariance_settings(cov, small, equation.dependence)
        with equation.threads():
            solution = self._solve(equation)
            covariance = self._scaled_covariance(solution, cov, kind, small)
        equation, form = solution.equation, solution.equation.form
        warnings = list(solution.warnings)
        if dependence not in ("robust", kind):
            warnings.append(
                DependenceWarning(
                    f"cov={cov!r} assumes independent rows, unlike the model. "
                    f"Use cov={self._choose_covariance(None, dependence)!r} to allow for their "
                    "dependence."
                )
            )
        params, covariance = form.in_user_units(solution.a, covariance)
        return Estimate(
            equation.description,
            params,
            covariance,
            cov,
            small,
            solution.details,
            warnings,
            j_stat=self._overidentification(solution),
            clustered=kind == "cluster",
            notes=solution.notes,
            is_weak=solution.is_weak,
            is_truncated=kind == "hac" and equation.dependence.is_truncated,
        )

    def _batch_solver(self) -> BatchSolver | None:
        """The counterpart of `_solve` for a batch, if these options have one."""
        return None

    def _batch_fit(self, cov: str | None, dependence: Dependence) -> BatchFit | None:
        cov, kind, small = self._covariance_settings(cov, None, dependence)
        solve = self._batch_solver()
        if solve is None or cov not in ("robust", "cluster", "classical", *self._batch_covariances):
            return None

        def fit(batch: Batch) -> BatchEstimate:
            found, parameters = batch.shared(self, lambda: solve(batch)), batch.g + batch.l
            factor = self._small_sample_factor(dependence, kind, parameters, 0) if small else 1.0
            counts = dependence.cluster_counts if kind == "cluster" else ()
            return BatchEstimate(
                batch.user_coefficients(found.a),
                factor * found.variances(cov),
                student_df(counts, batch.df_resid) if small else None,
                found.weighted_sizes,
            )

        return fit

    def _choose_covariance(self, cov: str | None, dependence: str) -> str:
        """The name of the covariance to use: ``cov`` if it applies here, or the default."""
        if cov is None:
            default = self._covariances[0]
            return default if dependence == "robust" or self._follows_model(default) else dependence
        if cov in self._covariances or cov == dependence:
            return cov
        valid = list(dict.fromkeys([*self._covariances, dependence]))
        if cov in ("cluster", "hac"):
            argument = "clusters" if cov == "cluster" else "hac"
            raise InputError(f"cov={cov!r} needs a model built with {argument}=.")
        if cov in _KNOWN_COVARIANCES:
            raise InputError(f"cov={cov!r} does not apply to {self}. Choices: {', '.join(valid)}.")
        raise unknown("cov", cov, valid)
