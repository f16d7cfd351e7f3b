"""What a moment estimator finds, before it is put in the user's units."""

from dataclasses import dataclass, field

import numpy as np

from fastiv._algebra import linalg
from fastiv._estimators.base import Details
from fastiv._estimators.moments.conditions import Moments
from fastiv._inference.weighting import whiten
from fastiv._types import Array

AT_INFINITY = 1e-8  # |a[-1]| of a unit direction: as near zero as a search can tell


@dataclass(frozen=True, eq=False)
class MomentDetails(Details):
    r"""The ``details`` of a result from a moment estimator, such as `GMM`, `CUE`, `EL` or `DIN`.

    A regularised estimator reports the search of its parent, the CUE or GEL that it starts from.

    Attributes
    ----------
    objective : float
        The minimum of the criterion: Hansen's J, or the likelihood ratio. One-step GMM reports its
        J statistic here.
    iterations : int
        For GMM, the number of weighting steps; otherwise, of Newton steps from the best start.
    at_infinity : bool
        Whether the minimum is at an infinite coefficient.
    alpha : float or None
        The regularisation :math:`\alpha` of `RCUE` and `RGEL`.
    parent_params : array or None
        The CUE or GEL estimate that a regularised estimator starts from.
    partialled : bool
        Whether absorbed effects were partialled out first, which changes CUE and GEL.
    multipliers : array or None
        For `EL`, `ET`, `GEL` and the parent of `RGEL`, the :math:`\lambda` that maximises the sum
        of :math:`\rho(\lambda' g_i)`. It has an entry for each moment as written: the controls and
        then the instruments, without collinear ones. EL's implied probabilities are proportional to
        :math:`1 / (1 - \lambda' g_i)`. With clusters :math:`g_i` is a cluster's total, and with HAC
        a window's total over the square root of its ``lags + 1`` periods.
    """

    objective: float
    iterations: int
    at_infinity: bool = False
    alpha: float | None = None
    parent_params: Array | None = None
    partialled: bool = False
    multipliers: Array | None = None
    _direction: Array | None = field(default=None, repr=False)


@dataclass
class MomentSolution:
    """A moment estimator's estimate in direction form, with its covariance and any trouble."""

    a: Array  # [-theta, 1], unless the estimate is at infinity
    covariance: Array  # of theta
    details: MomentDetails
    failure: str = ""  # why it did not converge
    undercut: bool = False
    untestable: str = ""  # why there is no J
    doubt: str = ""  # why the minimum may not be the lowest


def user_coefficients(moments: Moments, a: Array) -> Array:
    """The user's coefficients for a direction a, which are infinite where a[-1] is zero."""
    scaled = moments.to_user.dot(a)
    if not abs(a[-1]) < AT_INFINITY:
        return scaled / a[-1]
    return np.where(scaled == 0, 0.0, np.copysign(np.inf, scaled * np.copysign(1, a[-1])))


def efficient_covariance(factor: Array, m: Array) -> Array:
    """The conventional covariance inv(G' inv(Omega) G), from the Cholesky factor of Omega."""
    G = whiten(factor, m[:, :-1])
    return linalg.inverse(G.T.dot(G))
