"""The conditional likelihood-ratio test of Moreira (2003).

LR = QS - min QS, where QS = e'Pt e / (e'M e / df). Given the strength QT, its p-value is the chance
that Q1 / LR + Q / (LR + QT) > 1, for independent chi-squared Q1 and Q with 1 and k - 1 degrees of
freedom (Andrews, Moreira and Stock 2007).
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._equation.batch import AnyForm
from fastiv._hypotheses.base import HomoskedasticTest
from fastiv._hypotheses.forms import Place, SmallForms
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval
from fastiv._types import Array

_NODES = 56
_DEPTH = 30  # how far the logarithm of an integrand falls before it is left out


@dataclass(frozen=True)
class ConditionalLR(HomoskedasticTest):
    """Moreira's conditional likelihood-ratio test, for one endogenous regressor."""

    name, title = "clr", "Conditional LR"

    def _forms(self, form: AnyForm) -> SmallForms:
        return _Forms(self.title, form)


class _Forms(SmallForms):
    def __init__(self, name: str, form: AnyForm) -> None:
        super().__init__(name, form)
        shares = np.linalg.eigvalsh(np.nan_to_num(self.A)).clip(0, 1 - 1e-15)
        extremes = self.df * shares / (1 - shares)  # of QS over all coefficients
        self.low, self.high = extremes[..., 0] * (self.k > 1), extremes[..., -1]
        self._limits: dict[float, Array] = {}

    def statistics(self, a: Array) -> tuple[Array, Array]:
        LR = np.maximum(self._QS(a) - self.low[..., None], 0.0)
        if a.shape[-1] > 2:
            return LR * np.nan, LR * np.nan
        return LR, conditional_pvalue(LR, np.maximum(self.high[..., None] - LR, 0.0), self.k)

    def test(self, a: Array) -> TestResult:
        if len(a) > 2:
            return TestResult(self.name, reason="it needs one endogenous regressor")
        return TestResult(self.name, *self._figures(a), _symbol="LR")

    def _critical(self, level: float) -> Array:
        """The largest LR that is accepted, or infinity if every one is."""
        from scipy.optimize.elementwise import find_root

        def excess(LR: Array, high: Array) -> Array:
            return conditional_pvalue(LR, np.maximum(high - LR, 0.0), self.k) - (1 - level)

        # It lies between the chi-squared quantiles with one and with k degrees of freedom.
        least, most = special.chdtri([1, self.k], 1 - level)
        roots = find_root(excess, (least / 2, most + 1), args=(self.high,)).x
        return np.where(roots >= self.high - self.low, np.inf, roots)

    def accepted(self, level: float, s: Place) -> list[Interval]:
        if level not in self._limits:
            self._limits[level] = np.asarray(self.low + self._critical(level))
        limit = float(self._limits[level][s])
        return [(-math.inf, math.inf)] if limit == math.inf else self._QS_at_most(limit, s)


def conditional_pvalue(LR: Array, QT: Array, k: int) -> Array:
    """The p-value of each LR given its QT, by Gauss's quadrature over Q = (LR + QT) sin(t)^2.

    The integrand is nearly s^(k - 2) exp(-QT s^2 / 2) in s = sin t. That is log-concave, so its
    slope and curvature at the peak give a range outside which it is negligible.
    """
    if k == 1:
        return special.chdtrc(1, LR)
    total, QT = np.maximum(LR + QT, 1e-300), np.maximum(QT, 1e-300)
    peak = np.minimum(np.sqrt((k - 2) / QT), 1.0)
    pull = np.maximum(np.sqrt((k - 2) * QT), k - 2)  # (k - 2) / peak
    slope, curvature = np.maximum(pull - QT * peak, 0.0), np.maximum(QT * (k > 2), k - 2) + QT
    below = 2 * _DEPTH / (slope + np.sqrt(slope**2 + 2 * _DEPTH * curvature))
    ends = np.array([peak - below, peak + np.sqrt(2 * _DEPTH / QT)]).clip(0.0, 1.0)
    first, last = ends / (1 + np.sqrt(1 - ends**2))  # in u = tan(t / 2), which needs no sines
    nodes, weights = _rule()
    u = first[..., None] + (last - first)[..., None] * nodes
    share = 1 / (1 + u * u)
    sin, cos, half = 2 * u * share, 2 * share - 1, (k - 1) / 2
    logs = (k - 2) * np.log(sin) - QT[..., None] / 2 * sin**2
    logs += (half * np.log(total / 2) - LR / 2 - special.gammaln(half))[..., None]
    values = np.exp(logs) * special.erfcx(np.sqrt(LR / 2)[..., None] * cos) * cos * share
    area = 4 * (last - first) * np.vecdot(values, weights)
    return np.where(LR == 0, 1.0, np.minimum(area + special.chdtrc(k - 1, total), 1.0))


@functools.cache
def _rule() -> tuple[Array, Array]:
    """Gauss and Legendre's nodes and weights on the unit interval."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2
