"""The k-class estimators: OLS, 2SLS, LIML, Fuller's and the bias-corrected forms of 2SLS."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from fastiv._algebra import linalg
from fastiv._algebra.batch import AnyForm
from fastiv._algebra.columns import Columns
from fastiv._algebra.matrix import scale_rows
from fastiv._algebra.standard_rows import StandardRows
from fastiv._errors import check_number
from fastiv._estimators.closed_form import ClosedForm, Solution
from fastiv._inference.bekker import bekker, hansen_hausman_newey
from fastiv._inference.dependence import meat
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.specification import sargan
from fastiv._problem import Problem
from fastiv._types import Array
from fastiv.kernels.kclass import moments


@dataclass(frozen=True)
class KClassDetails:
    """What a k-class fit found.

    Attributes
    ----------
    kappa : float
        0 for OLS and 1 for 2SLS.
    """

    kappa: float


@dataclass(frozen=True)
class KClassFamily(ClosedForm[KClassDetails]):
    """The base of estimators that solve R'(I - kappa M)(y - R theta) = 0, each with its kappa."""

    @abstractmethod
    def _excess(self, form: AnyForm) -> float | Array:
        """The excess kappa - 1, which keeps its digits when kappa is near one."""

    @property
    def _minimises_j(self) -> bool:
        return isinstance(self, (LIML, Fuller))

    def _solve(self, problem: Problem) -> Solution[KClassDetails]:
        form = problem.form
        g, excess = form.g, float(self._excess(form))
        FU = moments(form.A, form.unexplained, excess)

        def instruments(rows: StandardRows) -> Columns:
            # Stata's choice: the first-stage fit for every member but OLS.
            return rows.Qw.beside((rows.Y if excess == -1 else rows.fitted)[:, :g])

        return Solution.of(problem, FU, instruments, KClassDetails(1 + excess))

    def _overidentification(
        self, solution: Solution[KClassDetails]
    ) -> Callable[[], TestResult] | None:
        form = solution.problem.form
        if solution.details.kappa == 0 or solution.problem.dependence.kind != "robust":
            return None
        return functools.partial(sargan, form.A, solution.a, form.n, form.k - form.g)

    def _covariance(self, solution: Solution[KClassDetails], cov: str) -> Array:
        problem, a, kappa = solution.problem, solution.a, solution.details.kappa
        if cov == "classical":
            s2 = solution.sum_of_squares / problem.form.n
            return linalg.after_identity(problem.form.l, s2 * solution.bread, s2)
        if cov == "bekker":
            return solution.sandwich(bekker(problem.form, a, kappa))
        if cov == "hhn":
            return solution.sandwich(hansen_hausman_newey(problem, a, kappa))
        return super()._covariance(solution, cov)


def liml_excess(form: AnyForm) -> float | Array:
    """LIML's kappa - 1, for one sample or for each of a batch."""
    if form.k == form.g:
        return 0.0
    root = linalg.smallest_eigenvalues(form.A)
    return root / (1 - root)


@dataclass(frozen=True)
class OLS(KClassFamily, title="OLS"):
    """Ordinary least squares, kappa = 0. It ignores the instruments.

    Covariances: robust (default), classical.
    """

    @property
    def _instrument_bias(self) -> bool | None:
        return None

    def _excess(self, form: AnyForm) -> float | Array:
        return -1.0


@dataclass(frozen=True)
class TSLS(KClassFamily, title="2SLS"):
    """Two-stage least squares, kappa = 1. With many instruments it is biased towards OLS.

    Covariances: robust (default), classical, and hte, which allows effects that differ.
    """

    _covariances = ("robust", "classical", "hte")

    @property
    def _instrument_bias(self) -> bool | None:
        return True

    def _excess(self, form: AnyForm) -> float | Array:
        return 0.0

    def _covariance(self, solution: Solution[KClassDetails], cov: str) -> Array:
        if cov != "hte":
            return super()._covariance(solution, cov)

        def scores(rows: StandardRows) -> Columns:
            e, projected = rows.residuals(solution.a), rows.fitted @ solution.a
            own = scale_rows(rows.fitted[:, :-1], e) + scale_rows(rows.V[:, :-1], projected)
            return rows.Qw.scaled(e).beside(own)

        return solution.sandwich(meat(solution.problem, scores, "robust"))


@dataclass(frozen=True)
class KClass(KClassFamily, title="KClass"):
    """The k-class estimator with a given kappa.

    Covariances: sandwich (default), robust, classical. The sandwich is that of the estimating
    equation, with scores (I - kappa M) R e, and allows for the model's clusters or hac. Robust,
    cluster and hac are Stata's, with scores P R e, and suit only a kappa near one.

    Parameters
    ----------
    kappa : float
    """

    kappa: float
    _covariances = ("sandwich", "robust", "classical")

    def __post_init__(self) -> None:
        check_number("kappa", self.kappa)

    @property
    def _instrument_bias(self) -> bool | None:
        return self.kappa <= 1 if self.kappa else None

    def _excess(self, form: AnyForm) -> float | Array:
        return float(self.kappa) - 1

    def _covariance(self, solution: Solution[KClassDetails], cov: str) -> Array:
        if cov != "sandwich":
            return super()._covariance(solution, cov)
        problem, a, kappa = solution.problem, solution.a, float(self.kappa)

        def scores(rows: StandardRows) -> Columns:
            own = kappa * rows.fitted[:, :-1] + (1 - kappa) * rows.Y[:, :-1]
            return rows.Qw.beside(own).scaled(rows.residuals(a))

        return solution.sandwich(meat(problem, scores, problem.dependence.kind))


@dataclass(frozen=True)
class LIML(KClassFamily, title="LIML"):
    """Limited-information maximum likelihood: kappa is the least e'e / e'M e over all b.

    Consistent with many instruments if errors are homoskedastic. It has no finite moments.
    Covariances: bekker (default), hhn, robust, classical.
    """

    _covariances = ("bekker", "hhn", "robust", "classical")

    def _excess(self, form: AnyForm) -> float | Array:
        return liml_excess(form)


@dataclass(frozen=True)
class Fuller(KClassFamily, title="Fuller"):
    """Fuller's (1977) LIML with finite moments: kappa = kappa_LIML - c / (N - K).

    K is the rank of controls and instruments together. Covariances: as for `LIML`.

    Parameters
    ----------
    c : float
        1 is nearly unbiased; 4 has about the least mean squared error.
    """

    c: float = 1
    _covariances = LIML._covariances

    def __post_init__(self) -> None:
        check_number("c", self.c, least=0)

    def _excess(self, form: AnyForm) -> float | Array:
        return liml_excess(form) - float(self.c) / form.df_first_stage


@dataclass(frozen=True)
class Nagar(KClassFamily, title="Nagar"):
    """Nagar's bias-corrected 2SLS: kappa = 1 / (1 - (k - g - 1) / N).

    There are k instruments and g endogenous regressors. Many controls bring the bias back.
    Covariances: robust (default), classical.
    """

    def _excess(self, form: AnyForm) -> float | Array:
        overidentification = form.k - form.g - 1
        return overidentification / (form.n - overidentification)


@dataclass(frozen=True)
class MBTSLS(KClassFamily, title="MBTSLS"):
    """Bias-corrected 2SLS that allows many controls: kappa = 1 + k / (N - K).

    K is the rank of the k instruments and the controls together.
    Covariances: robust (default), classical.
    """

    def _excess(self, form: AnyForm) -> float | Array:
        return form.k_excluded / form.df_first_stage
