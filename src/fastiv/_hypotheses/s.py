"""The S test of Stock and Wright (2000).

S = g'inv(Omega) g is the CUE's criterion at the null. It is chi-squared, with a degree of freedom
for each moment, less the coefficients that are not tested.
"""

from dataclasses import dataclass

from scipy import special

from fastiv._hypotheses.score import ScoreTest
from fastiv._inference.hypothesis import TestResult, chi_squared_test


@dataclass(frozen=True)
class StockWright(ScoreTest):
    """Stock and Wright's S test."""

    name, title = "s", "Stock-Wright S"

    def result(self, S: float, K: float, tested: int, spare: int) -> TestResult:
        return chi_squared_test(self.title, S, spare + tested)

    def excess(self, S: float, K: float, spare: int, level: float) -> float:
        return S - special.chdtri(spare + 1, 1 - level)
