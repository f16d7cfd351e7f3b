"""The conditional likelihood-ratio test of Moreira (2003).

LR = QS - min QS, where QS = e'Pt e / (e'M e / df). Its p-value given the strength QT is the
integral of Andrews, Moreira and Stock (2007).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fastiv._equation.equation import Equation
from fastiv._hypotheses.base import WeakTest
from fastiv._hypotheses.forms import Forms
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval, Invertible
from fastiv._types import Array


@dataclass(frozen=True)
class ConditionalLR(WeakTest):
    """Moreira's conditional likelihood-ratio test, for one endogenous regressor."""

    name, title = "clr", "Conditional LR"

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self.title, equation)


class _Forms(Forms):
    @cached_property
    def _extremes(self) -> tuple[float, float]:
        """The least and largest QS over all coefficients."""
        shares = np.linalg.eigvalsh(self.A).clip(0, 1 - 1e-15)
        low, high = self.df * shares / (1 - shares)
        return low if self.k > 1 else 0.0, high

    def _pvalue(self, QS: float) -> float:
        """The p-value at a null with this QS, conditional on the strength QT."""
        from scipy.integrate import quad

        low, high = self._extremes
        LR, QT, k = QS - low, max(low + high - QS, 0.0), self.k
        if k == 1 or LR <= 0:
            return float(special.chdtrc(1, max(LR, 0.0)))

        def integrand(t: float) -> float:
            tail = special.chdtrc(k, (QT + LR) / (1 + QT * math.sin(t) ** 2 / LR))
            return tail * math.cos(t) ** (k - 2)

        # The tail turns on where its argument passes k, which can be very near zero.
        turn = math.asin(min(math.sqrt(LR / k), 1.0))
        breaks = [
            t for t in (turn / 4, turn, 4 * turn, 32 * turn, 3 / math.sqrt(k)) if t < math.pi / 2
        ]
        area = quad(
            integrand,
            0,
            math.pi / 2,
            points=breaks,
            epsabs=0,
            epsrel=1e-10,
            limit=200,
            full_output=1,
        )[0]
        return min(2 * area / special.beta(0.5, (k - 1) / 2), 1.0)

    def test(self, a: Array) -> TestResult:
        if len(a) > 2:
            return TestResult(self.name, reason="it needs one endogenous regressor")
        QS = self._QS(a)
        return TestResult(
            self.name, max(QS - self._extremes[0], 0.0), self._pvalue(QS), _symbol="LR"
        )

    def accepted(self, level: float) -> list[Interval]:
        from scipy.optimize import brentq

        low, high = self._extremes
        if self._pvalue(high) >= 1 - level:
            return [(-math.inf, math.inf)]
        # LR never needs more than the chi-squared quantile with k degrees of freedom.
        top = min(high, low + special.chdtri(self.k, 1 - level) + 1)
        return self._QS_at_most(
            brentq(lambda QS: self._pvalue(QS) - (1 - level), low, top, xtol=1e-13)
        )
