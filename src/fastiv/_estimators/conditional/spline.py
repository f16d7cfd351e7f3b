"""Empirical likelihood with a spline basis in the conditioning variables as instruments."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.needs import CONDITIONING, LIKELIHOOD, Needs
from fastiv._errors import IdentificationError, check_count
from fastiv._estimators.base import Estimate
from fastiv._estimators.conditional.options import column_names
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.linear import PRECOMPUTE
from fastiv._estimators.moments.searches import GELSearch, Search
from fastiv._machine import require_memory
from fastiv._sample.conditioning import Conditioning
from fastiv._sample.named_columns import NamedColumns
from fastiv._types import Array


class _SplineSearch(GELSearch):
    """EL's search, with the Jacobian and Omega both weighted by the implied probabilities."""

    def covariance(self, moments: Moments, a: Array, cov: str) -> Array:
        if cov == "many":  # for an estimate at infinity
            return super().covariance(moments, a, cov)
        likelihood = self.objective(moments)
        tilted = likelihood.tilt(a)
        p = len(tilted.v) * likelihood.probabilities(tilted)
        D = tilted.rows.jacobian(likelihood.spread(p))[:, :-1] / likelihood.s
        return linalg.inverse(D.T @ linalg.solve(tilted.q.gram(p), D))

    def _multipliers(self, moments: Moments) -> None:
        return None  # the user has no names for the basis


@dataclass(frozen=True)
class DIN(MomentEstimator, title="DIN"):
    r"""Empirical likelihood with a cubic spline in each conditioning variable as the instruments.

    .. math::

        \hat\theta = \arg\min_\theta \max_\lambda \sum_i \log(1 - \lambda' q(z_i)\, e_i(\theta))

    Here :math:`e_i` is the residual of row :math:`i` at the coefficients :math:`\theta`, and
    :math:`z_i` holds its instruments and controls. For each continuous variable the basis :math:`q`
    has the first ``size`` of :math:`1, z, z^2, z^3` and :math:`\max(z - t, 0)^3`, with knots
    :math:`t` at equally spaced quantiles. Discrete variables enter as dummies.

    Use it in place of `CEL` when there are several continuous variables, or weights, one-way
    clusters or Bartlett HAC. Coverage falls as the basis grows, so keep it small.

    Its one covariance, ``conventional``, weights the Jacobian and the moments' covariance by the
    implied probabilities.

    Parameters
    ----------
    size : int, optional
        The number of terms for each continuous variable, counting the constant that they share. The
        default is the fourth root of the number of rows, rounded, and raised if the coefficients
        need more.
    discrete : sequence of str, optional
        Conditioning variables to turn into dummies, besides categorical and 0/1 ones.

    References
    ----------
    * Donald, Imbens and Newey (2003): the estimator, which is named after them.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.CruduSandor(n=500)  # one continuous instrument; the truth is 0
    >>> model = design(np.random.default_rng(0))
    >>> result = model.fit(iv.DIN(size=4))
    >>> print(f"{result.params['x0']:.3f} ({result.std_errors['x0']:.3f})")
    0.146 (0.126)
    """

    _needs: ClassVar[Needs] = (*MomentEstimator._needs, *CONDITIONING, *LIKELIHOOD)

    size: int | None = None
    _: KW_ONLY
    discrete: Sequence[str] = ()
    _covariances = ("conventional",)

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("size", self.size, 1)
        self._freeze("discrete", column_names(self.discrete))

    @property
    def _search(self) -> Search:
        return _SplineSearch(gamma=-1.0)

    def _instrumented(self, moments: Moments) -> Moments:
        return moments.cache.recent(
            "basis", self._key(), lambda: self._on_basis(moments), _numbers_held
        )

    def _estimate_moments(self, moments: Moments, cov: str | None, small: bool | None) -> Estimate:
        estimate = super()._estimate_moments(moments, cov, small)
        if self.size is not None and not moments.cache.recent(
            "continuous", self._key("size"), lambda: moments.conditioning(self.discrete).names
        ):
            unused = {"size": "every conditioning variable is discrete"}
            estimate.warnings += self._option_warnings(unused)
        return estimate

    def _on_basis(self, moments: Moments) -> Moments:
        """The model's residual times the basis, which by default grows until it identifies."""
        conditioning = moments.conditioning(self.discrete)
        first = int(self.size or max(round(moments.dependence.nobs**0.25), 2))
        for size in range(first, first + (1 if self.size else moments.K + 1)):
            try:
                return moments.with_instruments(_spline_basis(conditioning, size))
            except IdentificationError as error:
                reason = error
        raise IdentificationError(f"With a spline basis of size {size}: {reason}")


def _numbers_held(moments: Moments) -> int:
    """About how many numbers the basis, its copies and its products hold, for the cache."""
    width = moments.M * (moments.K + 1)
    return 3 * moments.dependence.nobs * (moments.M + moments.K) + min(width**2, PRECOMPUTE)


def _spline_basis(conditioning: Conditioning, size: int) -> list[NamedColumns]:
    """A constant, a spline in each continuous variable, and the discrete ones' dummies.

    Dependent columns are dropped later.
    """
    variables, rows = conditioning.continuous.shape
    width = variables * (size - 1)
    require_memory(
        2 * rows * width + width**2, "A spline basis of this size", "Give DIN a smaller size."
    )
    columns = [np.ones(rows)]
    for values in conditioning.continuous:
        z = (values - values.mean()) / values.std()
        columns += [z**power for power in range(1, min(size, 4))]
        if size > 4:
            knots = np.quantile(z, np.arange(1, size - 3) / (size - 3))
            columns += [np.maximum(z - knot, 0) ** 3 for knot in knots]
    parts = [
        np.column_stack(columns),
        *(groups.summing(None).T for groups in conditioning.discrete),
    ]
    return [NamedColumns(part, ("basis term",) * part.shape[1]) for part in parts]
