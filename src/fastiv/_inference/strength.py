"""How strong the instruments are. All is in the standard form of `Factor`."""

import math
from collections.abc import Callable

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.columns import Columns
from fastiv._algebra.rows import Rows
from fastiv._description import Description
from fastiv._inference.dependence import meat, small_sample_factor
from fastiv._problem import Problem
from fastiv._types import Array


def is_weak(description: Description) -> bool:
    """Is the concentration parameter, about k (F - 1), small beside the root of k?

    With one instrument this is the rule F < 10. With many it is half as strict again as the
    pretest of Mikusheva and Sun (2022).
    """
    k = description.n_instruments
    return k * (description.cragg_donald - 1) < 9 * math.sqrt(k)


def leverage_caveat(problem: Problem) -> str:
    """Residuals nearly vanish on rows of high leverage, and a robust covariance with them."""
    count = problem.shared(
        "high leverage", lambda: problem.total(lambda rows: int((rows.ht > 0.45).sum()))
    )
    if not count:
        return ""
    return (
        f"{count:,} rows nearly fit themselves, which inflates robust Wald statistics; merge "
        "small instrument cells, or use drop_leverage_one=True"
    )


def instrument_meat(problem: Problem, residual: Callable[[Rows], Array]) -> Array:
    """The covariance of the orthonormal instruments times a residual."""
    return meat(
        problem, lambda rows: Columns.of(rows.Qz.scaled(residual(rows))), problem.dependence.kind
    )


def whitened(problem: Problem, covariance: Array, values: Array) -> Array:
    """inv(R') values for the Cholesky factor R, or NaN if the covariance is singular."""
    factor = small.cholesky(covariance)
    too_few = min(problem.dependence.cluster_counts, default=math.inf) <= len(covariance)
    if (
        too_few
        or factor is None
        or factor.diagonal().min() ** 2 < 1e-11 * covariance.diagonal().mean()
    ):
        return np.full(values.shape, np.nan)
    return small.solve_upper(factor, values, transposed=True)


def wald(problem: Problem, covariance: Array, vector: Array) -> float:
    return float(np.sum(whitened(problem, covariance, vector) ** 2))


class Strength:
    """Statistics of the first stage of x = X v. `regressor` gives the user's own columns."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.factor = problem, problem.factor
        parameters = self.factor.n - self.factor.df_first_stage
        self.correction = small_sample_factor(
            problem.dependence, problem.dependence.kind, parameters
        )

    def regressor(self, j: int) -> Array:
        column = self.factor.scale[:, j]
        return column / np.linalg.norm(column)

    def partial_r2(self, v: Array) -> float:
        return float(v @ self.factor.A @ v)

    def f(self, v: Array) -> float:
        unexplained = float(np.sum((self.factor.unexplained @ v) ** 2))
        return self.partial_r2(v) / self.factor.k / (unexplained / self.factor.df_first_stage)

    def _meat(self, v: Array) -> Array:
        key = ("first-stage meat", v.tobytes())
        return self.problem.shared(
            key, lambda: instrument_meat(self.problem, lambda rows: rows.V @ v)
        )

    def robust_f(self, v: Array) -> float:
        return wald(self.problem, self._meat(v), self.factor.explained @ v) / (
            self.factor.k * self.correction
        )

    def effective_f(self, v: Array) -> float:
        """Montiel Olea and Pflueger (2013)."""
        return self.partial_r2(v) / (self.correction * float(self._meat(v).trace()))

    def kleibergen_paap(self) -> tuple[float, float]:
        """The rank statistic of Kleibergen and Paap (2006), as an LM test and as a Wald F."""
        g, k = self.factor.g, self.factor.k
        left, _, right = np.linalg.svd(self.factor.explained[:, :g], full_matrices=g > 1)
        v = np.append(right[-1], 0.0) if g > 1 else self.regressor(0)

        def rank_statistic(covariance: Array) -> float:
            fit = self.factor.explained @ v
            if g > 1:  # leave out the directions that the other regressors need
                rest = left[:, g - 1 :]
                covariance, fit = rest.T @ covariance @ rest, rest.T @ fit
            return wald(self.problem, covariance, fit)

        lm = rank_statistic(instrument_meat(self.problem, lambda rows: rows.Y @ v))
        return lm, rank_statistic(self._meat(v)) / (k * self.correction)
