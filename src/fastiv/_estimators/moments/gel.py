"""The continuously updated estimator, and generalised empirical likelihood, which includes it."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from fastiv._errors import InputError, check_flag, check_number, finite_vector
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._estimators.moments.searches import CUESearch, GELSearch, Search

_GEL_COVARIANCES = ("many", "conventional", "implied")


def checked_start(start: ArrayLike | None) -> tuple[float, ...] | None:
    """The ``start`` option as a tuple of finite numbers, or None."""
    return None if start is None else finite_vector("start", start)


@dataclass(frozen=True)
class CUE(MomentEstimator, title="CUE"):
    """The continuously updated estimator: the global minimum of g(b)' inv(Omega(b)) g(b).

    It is nearly unbiased with many weak moments, but has wild tails and can be infinite.
    Covariances: many (default; Newey and Windmeijer 2009), conventional.

    Parameters
    ----------
    center : bool
        Demean the moments in Omega.
    start : float or sequence of float, optional
        Search locally from these values of the endogenous regressors' coefficients, or of all.
    """

    center: bool = False
    start: ArrayLike | None = None

    def __post_init__(self) -> None:
        check_flag("center", self.center)
        self._freeze("start", checked_start(self.start))

    @property
    def _search(self) -> Search:
        return CUESearch(center=self.center, start=checked_start(self.start))


def check_gamma(gamma: float) -> None:
    """Refuse a Cressie-Read index that the inner search cannot handle."""
    check_number("gamma", gamma)
    if gamma > 0 and gamma != 1:
        raise InputError(f"gamma must be at most 0, or exactly 1, not {gamma!r}.")


@dataclass(frozen=True)
class GEL(MomentEstimator, title="GEL"):
    """Generalised empirical likelihood of the Cressie-Read family (Newey and Smith 2004).

    Covariances: many (default), conventional, and implied, which weights Omega by the implied
    probabilities.

    Parameters
    ----------
    gamma : float
        At most 0, or 1. -1 is `EL`, 0 is `ET` and 1 is `CUE`.
    """

    gamma: float
    _covariances = _GEL_COVARIANCES

    def __post_init__(self) -> None:
        check_gamma(self.gamma)

    @property
    def _search(self) -> Search:
        return GELSearch(gamma=float(self.gamma))


@dataclass(frozen=True)
class EL(MomentEstimator, title="EL"):
    """Empirical likelihood, `GEL` with gamma = -1. Its bias does not grow with the moments."""

    _covariances = _GEL_COVARIANCES

    @property
    def _search(self) -> Search:
        return GELSearch(gamma=-1.0)


@dataclass(frozen=True)
class ET(MomentEstimator, title="ET"):
    """Exponential tilting, `GEL` with gamma = 0."""

    _covariances = _GEL_COVARIANCES

    @property
    def _search(self) -> Search:
        return GELSearch(gamma=0.0)
