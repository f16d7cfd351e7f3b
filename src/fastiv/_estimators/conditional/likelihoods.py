"""The public conditional estimators, which differ in the distance that each window minimises."""

from dataclasses import dataclass

from fastiv._estimators.conditional.local import Conditional
from fastiv._estimators.moments.gel import check_gamma


@dataclass(frozen=True)
class CEL(Conditional, title="CEL"):
    """Conditional empirical likelihood (Kitamura, Tripathi and Ahn 2004).

    It conditions on the instruments and controls through Epanechnikov windows. Categorical and
    0/1 variables define cells instead. Covariances: curvature (default), information (the only
    one under ``thin="paper"``).

    Parameters
    ----------
    bandwidth : float, sequence of float or "cv", optional
        In the units of the continuous conditioning variables. The default for d of them is
        2.34 sd n^(-1 / (4 + d)).
    thin : {"adjust", "paper"}
        "adjust" adds an artificial residual to each window, which keeps the objective finite and
        smooth. "paper" charges 1000 for a window whose residuals share one sign.
    grid : sequence of float, optional
        Search only these values of the first coefficient.
    candidates : sequence, optional
        The bandwidths to cross-validate. The default is 0.54 to 2.04 times the default bandwidth.
    bounds : (float, float), optional
        Confine the coefficient of a model that has only one.
    discrete : sequence of str
        Further conditioning variables to treat as cells.
    test : bool, optional
        Compute the specification test. The default is to do so when it is cheap.
    progress : bool, optional
        Show a progress bar. The default is to show one on long fits in a terminal or notebook.
    """


@dataclass(frozen=True)
class CEEL(Conditional, title="CEEL"):
    """Conditional Euclidean likelihood (Antoine, Bonnal and Renault 2007).

    It is close to `CEL`, takes the same arguments, and needs no inner search. With one continuous
    conditioning variable its time and memory are nearly linear in the rows.
    """

    @property
    def _gamma(self) -> float:
        return 1.0


@dataclass(frozen=True)
class _GammaFirst:
    """Puts ``gamma`` first among the arguments of `LocalGEL`."""

    gamma: float


@dataclass(frozen=True)
class LocalGEL(Conditional, _GammaFirst, title="LocalGEL"):
    """Local generalised empirical likelihood (Smith 2007). Its other arguments are `CEL`'s.

    Parameters
    ----------
    gamma : float
        At most 0, or 1. -1 is `CEL`, 0 is exponential tilting and 1 is `CEEL`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_gamma(self.gamma)

    @property
    def _gamma(self) -> float:
        return float(self.gamma)
