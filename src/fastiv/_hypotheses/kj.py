"""The K test of Kleibergen (2005), combined with J = S - K.

K is the part of S along the corrected Jacobian. The two are independent and chi-squared, and
p = min(1, p_K / 0.8, p_J / 0.2). An exactly identified model has no J, and then this is the S test.
"""

from dataclasses import dataclass

from scipy import special

from fastiv._hypotheses.s import StockWright
from fastiv._inference.hypothesis import TestResult

_SHARE_OF_K = 0.8  # of the level; J has the rest


@dataclass(frozen=True)
class KleibergenKJ(StockWright):
    """Kleibergen's K test, with J to reject where the criterion is at a maximum."""

    name, title = "kj", "Kleibergen KJ"

    def result(self, S: float, K: float, tested: int, spare: int) -> TestResult:
        if not spare:
            return super().result(S, K, tested, spare)
        p_K, p_J = special.chdtrc(tested, K), special.chdtrc(spare, S - K)
        p = min(1.0, p_K / _SHARE_OF_K, p_J / (1 - _SHARE_OF_K))
        return TestResult(self.title, K, float(p), tested)

    def excess(self, S: float, K: float, spare: int, level: float) -> float:
        if not spare:
            return super().excess(S, K, spare, level)
        for_K, for_J = _SHARE_OF_K * (1 - level), (1 - _SHARE_OF_K) * (1 - level)
        return max(K - special.chdtri(1, for_K), S - K - special.chdtri(spare, for_J))
