"""The control-function test that the endogenous regressors are in fact exogenous."""

import numpy as np

from fastiv._algebra.columns import Columns
from fastiv._algebra.standard_rows import StandardRows
from fastiv._inference.dependence import meat, small_sample_factor
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.support.nested import usable
from fastiv._inference.support.variances import ROUNDING
from fastiv._inference.wald import wald_test
from fastiv._problem import Problem

_NAME = "Exogeneity"


def exogeneity(problem: Problem, small_sample: bool) -> TestResult:
    """The Wald test of the first-stage residuals, added to the OLS regression.

    Along the axes d of X'M X, whose eigenvalues are m, what X leaves of those residuals is
    (1 - m) M X d - m Pt X d. These columns are orthogonal, and y is already orthogonal to X.
    """
    form, dependence, left = problem.form, problem.dependence, usable(problem)
    if left.problem is None:
        return TestResult(_NAME, reason=left.note)
    _, roots, axes = np.linalg.svd(form.unexplained[:, :-1], full_matrices=False)
    axes = axes[roots > 1e-10 * roots[0]].T  # the instruments may reproduce a mix of regressors
    residual, fit = form.unexplained[:, :-1] @ axes, form.explained[:, :-1] @ axes
    m, rest = np.sum(residual**2, axis=0), np.sum(fit**2, axis=0)
    on_residual, on_fit = np.sqrt(rest / m), np.sqrt(m / rest)  # for columns of length one
    slopes = form.unexplained[:, -1] @ residual * on_residual - form.explained[:, -1] @ fit * on_fit
    count, df = len(slopes), form.df_resid - len(slopes)
    if df < 1:
        return TestResult(_NAME, reason="there are too few rows")

    def scores(rows: StandardRows) -> Columns:
        added = rows.V[:, :-1] @ (axes * on_residual) - rows.fitted[:, :-1] @ (axes * on_fit)
        return Columns(added).scaled(rows.Y[:, -1] - added @ slopes)

    cov = meat(problem, scores, dependence.kind)
    if (np.abs(cov.diagonal()) <= ROUNDING * (1 - slopes @ slopes) / form.n).any():
        return TestResult(_NAME, reason="its variance is zero")
    if small_sample:
        cov = cov * small_sample_factor(dependence, dependence.kind, form.n - df, form.absorbed)
    df = min(dependence.cluster_counts) - 1 if dependence.cluster_counts else df
    return wald_test(
        _NAME, slopes, np.eye(count), cov, df if small_sample else None, dependence.totals
    )
