"""The jackknife estimators with a whole cluster left out. All are partial versions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.equation import Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import InputError, ManyControlsWarning, VarianceWarning
from fastiv._estimators.closed_form import ClosedForm, Solution
from fastiv._estimators.jackknife.details import JackknifeDetails
from fastiv._inference.leave_out import LeaveOut, Variant, leave_out, with_positive_part
from fastiv._inference.leave_out_strength import is_too_weak
from fastiv._inference.support.shift import NOTICEABLE
from fastiv._types import Array


@dataclass
class _ClusterSolution(Solution[JackknifeDetails]):
    """A solution in which what single clusters fit by themselves counts among the controls."""

    def scores(self, rows: StandardRows) -> Columns:
        F = self.instruments(rows).dense[:, -self.equation.form.g :]
        return self.scores_of(F, leave_out(self.equation).Y @ self.a)

    def scores_of(self, F: Array, e: Array) -> Columns:
        """The scores for instruments F and residuals e, after those of the controls.

        The controls' coefficients are fitted without what clusters fit by themselves.
        """
        rows, shared = self.equation.rows, leave_out(self.equation)
        on_controls = e + (rows.Y - shared.Y) @ self.a if shared.lost else e
        return rows.Qw.scaled(on_controls).beside(scale_rows(F, e))

    @property
    def parameters(self) -> int:
        return super().parameters + self.details.instruments_lost


@dataclass(frozen=True)
class LeaveClusterOut(ClosedForm[JackknifeDetails]):
    """The estimator that stands in for a public jackknife one with ``leave_out="cluster"``."""

    title: str
    covariances: Sequence[str]
    form: Variant
    root: Callable[[Array, int], float | Array] | None  # alpha, from Y'J Y and the rows
    measures_strength: bool = True

    def __str__(self) -> str:
        return f"{self.title}(leave_out='cluster')"

    @property
    def _covariances(self) -> Sequence[str]:  # type: ignore[override]
        return self.covariances

    def _follows_model(self, cov: str) -> bool:
        return cov in ("many", "hte")

    def _solve(self, equation: Equation) -> Solution[JackknifeDetails]:
        if equation.dependence.kind == "robust":
            raise InputError(
                "leave_out='cluster' needs a model built with clusters=. For independent rows, "
                "leave it at 'row'."
            )
        shared, alpha = leave_out(equation), 0.0
        Y = shared.Y
        F = shared.unbiased_instruments if self.form is Variant.UNBIASED else shared.GY(self.form)
        if self.root is not None:
            whiten = linalg.triangular_inverse(linalg.triangle(Y)) if shared.lost else None
            YJY = F.T @ Y if whiten is None else linalg.congruence(whiten.T, F.T @ Y)
            alpha = float(self.root(YJY, shared.equation.form.n))
            F = F - alpha * Y
        F, warnings = F[:, : equation.form.g], shared.warnings
        if self.form is not Variant.UNBIASED and shared.shift > NOTICEABLE:
            warnings.append(
                ManyControlsWarning(
                    f"{self} is biased by this many controls that cross clusters (a shift of "
                    f"{shared.shift:.2f}). Use UJIVE(leave_out='cluster')."
                )
            )
        count = shared.clusters.count
        details = JackknifeDetails(True, alpha, "cluster", count, shared.lost, shared.shift)
        solution = _ClusterSolution.of(
            shared.equation, F.T @ Y, lambda rows: rows.Qw.beside(F), details, warnings
        )
        solution.is_weak = is_too_weak(shared) if self.measures_strength else None
        return solution

    def _scaled_covariance(
        self, solution: Solution[JackknifeDetails], cov: str, kind: str, small: bool
    ) -> Array:
        if not self._follows_model(cov):
            return super()._scaled_covariance(solution, cov, kind, small)
        assert isinstance(solution, _ClusterSolution)
        shared, a, g = leave_out(solution.equation), solution.a, solution.equation.form.g
        F, regressors = self._for_variance(shared, a)
        scores = solution.scores_of(F, shared.adjusted(small) @ a)
        if cov == "hte":
            scores.dense[:, -g:] += scale_rows(shared.V[:, :-1], shared.unbiased_transposed(a))
        totals = scores.sums(shared.clusters)
        sigma = totals.cross(totals)
        if cov == "many":
            own, pair = sigma[-g:, -g:], shared.pair_sums(self.form, a[:, None], regressors, small)
            own[:] = with_positive_part(own, pair[0, :, 0]) if small else own + pair[0, :, 0]
            if np.isnan(own).any():
                solution.warnings.append(
                    VarianceWarning("The clusters' scores are singular, so the errors are NaN.")
                )
        return solution.sandwich(sigma)

    def _for_variance(self, shared: LeaveOut, a: Array) -> tuple[Array, Array]:
        """The instruments of the variance, and its regressors as combinations of Y's columns.

        Those of HLIM and HFUL are purged of the residual.
        """
        regressors = np.eye(len(a))[:, :-1]
        if self.form is Variant.UNBIASED:
            return shared.unbiased_instruments, regressors
        if self.root is not None:
            overlaps = shared.Y.T @ (shared.Y @ a)
            regressors = regressors - np.outer(a, overlaps[:-1] / (overlaps @ a))
        return shared.GY(self.form) @ regressors, regressors
