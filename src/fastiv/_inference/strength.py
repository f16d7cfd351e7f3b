"""Measures of the instruments' strength, computed in `StandardForm`."""

import math
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.equation import HIGH_LEVERAGE, Equation
from fastiv._equation.standard_form import least_criterion, least_squares_direction
from fastiv._inference.dependence import small_sample_factor
from fastiv._inference.robust_wald import (
    Residual,
    instrument_meat,
    least_deficiency,
    meat_trace,
    wald_statistic,
    whitened_fit,
)
from fastiv._types import Array


def is_weak(k: int, F: float) -> bool:
    """Whether the concentration parameter, about k (F - 1), is small beside the root of k.

    With one instrument this is the rule F < 10. With many it is half as strict again as the
    pretest of Mikusheva and Sun (2022).
    """
    return k * (F - 1) < 9 * math.sqrt(k)


def leverage_caveat(equation: Equation) -> str:
    """A caveat if some rows have high leverage, or else "".

    Residuals nearly vanish on rows of high leverage, and a robust covariance with them.
    """
    count = equation.shared(
        "high leverage",
        lambda: equation.total(lambda rows: int(rows.count(rows.ht > HIGH_LEVERAGE))),
    )
    if not count:
        return ""
    return (
        f"{count:,} rows nearly fit themselves, which inflates robust Wald statistics; merge "
        "small instrument cells, or use drop_leverage_one=True"
    )


class Strength:
    """Statistics of the first stage of x = Y v, for a unit vector v in standard form."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.form = equation, equation.form
        parameters = self.form.n - self.form.df_first_stage
        self.correction = small_sample_factor(
            equation.dependence, equation.dependence.kind, parameters, self.form.absorbed
        )

    def partial_r2(self, v: Array) -> float:
        """The share of x that the instruments explain, beyond the controls."""
        return float(v.dot(self.form.A).dot(v))

    def _is_reproduced(self, v: Array) -> bool:
        """Whether x has an exact first stage, whose residual is only rounding error."""
        return any(np.array_equal(v, self.form.regressor(j)) for j in self.form.reproduced)

    def f(self, v: Array) -> float:
        """The classical first-stage F statistic."""
        if self._is_reproduced(v):
            return math.inf
        unexplained = Residual(v).squares(self.form)
        return self.partial_r2(v) / self.form.k / (unexplained / self.form.df_first_stage)

    def robust_f(self, v: Array) -> float:
        """The first-stage Wald F statistic, with the model's robust covariance."""
        if self._is_reproduced(v):
            return math.inf
        key = ("first-stage Wald", v.tobytes())
        statistic = self.equation.shared(key, lambda: self._wald(v, Residual(v)))
        return statistic / (self.form.k * self.correction)

    def conditional(self, j: int) -> Array:
        """The v for what 2SLS on the others leaves of regressor j (Sanderson-Windmeijer)."""
        order = [*(i for i in range(self.form.g) if i != j), j]
        columns = np.column_stack([self.form.regressor(i) for i in order])
        if len(order) == 1:
            return self.form.regressor(j)
        v = columns @ least_squares_direction(self.form.explained @ columns)
        return v / np.linalg.norm(v)

    def _wald(self, v: Array, residual: Residual) -> float:
        return float(np.sum((whitened_fit(self.equation, residual) @ v) ** 2))

    def effective_f(self, v: Array) -> float:
        """The effective F statistic of Montiel Olea and Pflueger (2013).

        It is NaN if its variance is negative or only rounding.
        """
        key = ("first-stage trace", v.tobytes())
        trace = self.equation.shared(key, lambda: meat_trace(self.equation, Residual(v)))
        return self.partial_r2(v) / (self.correction * trace) if trace else math.nan

    def effective_f_critical(self, v: Array) -> float:
        """The effective F's simplified 5% critical value, for 10% of the worst bias."""
        from scipy.stats import ncx2

        if math.isnan(self.effective_f(v)):
            return math.nan
        sizes, x = np.linalg.eigvalsh(instrument_meat(self.equation, Residual(v))), 10.0
        df = sizes.sum() ** 2 * (1 + 2 * x) / (sizes @ sizes + 2 * x * sizes.sum() * sizes[-1])
        return float(ncx2.ppf(0.95, df, x * df) / df)

    @cached_property
    def _weakest(self) -> Array:
        """The combination of the regressors that the instruments explain least."""
        if self.form.g == 1:
            return self.form.regressor(0)
        return np.append(
            np.linalg.svd(self.form.explained[:, :-1], full_matrices=False)[2][-1], 0.0
        )

    def kleibergen_paap_lm(self) -> float:
        """The rank statistic of Kleibergen and Paap (2006), as an LM test."""
        v = self._weakest
        return self._rank_statistic(Residual(v, is_structural=True))

    def kleibergen_paap_f(self) -> float:
        """The rank statistic of Kleibergen and Paap (2006), as a Wald F."""
        v = self._weakest
        if self.form.g == 1:
            return self.robust_f(v)
        statistic = self.equation.shared(
            "Kleibergen-Paap Wald", lambda: self._rank_statistic(Residual(v))
        )
        return statistic / (self.form.k_excluded * self.correction)

    def _rank_statistic(self, residual: Residual) -> float:
        """The rank statistic, with the covariance that this residual gives."""
        equation, v, g = self.equation, self._weakest, self.form.g
        if g == 1:
            return self._wald(v, residual)
        if least_deficiency(equation, residual) >= g:
            return math.nan
        # Leave out the directions that the other regressors need.
        if not equation.has_basis:
            m, others = whitened_fit(equation, residual), linalg.complement(v[:-1])
            if np.isnan(m).any():
                return math.nan
            m = np.column_stack([m[:, :-1] @ others, m @ v])
            return least_criterion(m)
        explained = self.form.explained
        rest = np.linalg.svd(explained[:, :g])[0][:, g - 1 :]
        covariance = rest.T @ instrument_meat(equation, residual) @ rest
        return wald_statistic(equation, covariance, rest.T @ explained @ v)
