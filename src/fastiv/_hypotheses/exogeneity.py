"""The control-function test that the regressors are in fact exogenous (Wooldridge 1995).

It is the Wald test of the first-stage residuals, added to the OLS regression. Along the axes d of
X'M X, whose eigenvalues are m, what X leaves of those residuals is (1 - m) M X d - m Pt X d. These
columns are orthogonal, and y is already orthogonal to X.
"""

from dataclasses import dataclass

import numpy as np

from fastiv._algebra.storage.columns import Columns
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INSTRUMENTS
from fastiv._equation.standard_rows import StandardRows
from fastiv._hypotheses.base import SpecificationTest
from fastiv._inference.dependence import meat, small_sample_factor
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.support.nested import usable
from fastiv._inference.support.variances import ROUNDING
from fastiv._inference.wald import wald_test


@dataclass(frozen=True)
class Exogeneity(SpecificationTest):
    """The exogeneity test with the model's robust, clustered or HAC covariance."""

    name, title = "exogeneity_test", "Exogeneity"
    needs = (INSTRUMENTS,)

    small: bool = True

    def _result(self, equation: Equation) -> TestResult:
        form, dependence, left = equation.form, equation.dependence, usable(equation)
        if left.equation is None:
            return TestResult(self.title, reason=left.note)
        _, roots, axes = np.linalg.svd(form.unexplained[:, :-1], full_matrices=False)
        axes = axes[roots > 1e-10 * roots[0]].T  # the instruments may reproduce a mix of X
        residual, fit = form.unexplained[:, :-1] @ axes, form.explained[:, :-1] @ axes
        m, rest = np.sum(residual**2, axis=0), np.sum(fit**2, axis=0)
        on_residual, on_fit = np.sqrt(rest / m), np.sqrt(m / rest)  # for columns of length one
        slopes = (
            form.unexplained[:, -1] @ residual * on_residual - form.explained[:, -1] @ fit * on_fit
        )
        count, df = len(slopes), form.df_resid - len(slopes)
        if df < 1:
            return TestResult(self.title, reason="there are too few rows")

        def scores(rows: StandardRows) -> Columns:
            added = rows.V[:, :-1] @ (axes * on_residual) - rows.fitted[:, :-1] @ (axes * on_fit)
            return Columns(added).scaled(rows.Y[:, -1] - added @ slopes)

        cov = meat(equation, scores, dependence.kind)
        if (np.abs(cov.diagonal()) <= ROUNDING * (1 - slopes @ slopes) / form.n).any():
            return TestResult(self.title, reason="its variance is zero")
        if self.small:
            cov = cov * small_sample_factor(dependence, dependence.kind, form.n - df, form.absorbed)
        df = min(dependence.cluster_counts) - 1 if dependence.cluster_counts else df
        return wald_test(
            self.title, slopes, np.eye(count), cov, df if self.small else None, dependence.totals
        )
