"""The one type that every test returns."""

import math
from dataclasses import dataclass, field, replace
from typing import SupportsFloat

from scipy import special


@dataclass(frozen=True)
class TestResult:
    """A hypothesis test.

    Attributes
    ----------
    name : str
    statistic, pvalue : float
        NaN when the test does not apply.
    df : int, pair of int or None
        Of the chi-squared or F distribution; None for any other.
    reason : str
        Why the test does not apply, or a caveat; otherwise empty.
    """

    __test__ = False  # pytest would otherwise collect it in users' test files

    name: str
    statistic: float = math.nan
    pvalue: float = math.nan
    df: int | tuple[int, int] | None = None
    reason: str = ""
    _symbol: str = field(default="z", kw_only=True, repr=False, compare=False)  # without a df

    def _noting(self, note: str) -> TestResult:
        """This test with a further caveat, if ``note`` is one."""
        return replace(self, reason=joined(self.reason, note))

    def __str__(self) -> str:
        if math.isnan(self.statistic):
            return f"{self.name}: not available ({self.reason})"
        law = (
            self._symbol
            if self.df is None
            else f"F{self.df}"
            if isinstance(self.df, tuple)
            else f"chi2({self.df})"
        )
        caveat = f" ({self.reason})" if self.reason else ""
        return f"{self.name}: {law} = {self.statistic:.4g}, p = {self.pvalue:.4f}{caveat}"


def joined(*notes: str) -> str:
    """The notes that are not empty, as one."""
    return "; ".join(filter(None, notes))


def chi_squared_test(name: str, statistic: SupportsFloat, df: int) -> TestResult:
    """The test of a statistic that is chi-squared with ``df`` degrees of freedom."""
    value = float(statistic)
    return TestResult(name, value, float(special.chdtrc(df, max(value, 0.0))), df)


def overidentification_test(name: str, statistic: SupportsFloat, df: int) -> TestResult:
    """A chi-squared test that does not apply to an exactly identified model."""
    if df == 0:
        return TestResult(name, reason="the model is exactly identified")
    return chi_squared_test(name, statistic, df)
