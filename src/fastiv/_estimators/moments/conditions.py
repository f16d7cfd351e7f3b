"""Moment conditions in direction form, the one view that every moment estimator has of a model.

Coefficients theta are written as a direction a, proportional to [-theta, 1], and the moments are
homogeneous in it: g_t(a) = F_t a, with Jacobian F_t. CUE and GEL depend only on the direction,
so an infinite coefficient is the ordinary point a[-1] = 0. All moments here are sums, not means.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._equation.description import Description
from fastiv._equation.equation import Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import IdentificationError, InputError
from fastiv._estimators.moments.first_weight import UserMoments
from fastiv._estimators.moments.rows import MomentRows
from fastiv._inference.dependence import centred_meat, copies_of, meat, neighbour_sums
from fastiv._inference.weighting import checked_factor, cue_value
from fastiv._sample.conditioning import Conditioning
from fastiv._sample.dependence import Dependence
from fastiv._sample.named_columns import NamedColumns
from fastiv._types import Array, Indices, Shared
from fastiv.kernels import cue as kernels
from fastiv.kernels.minimum import Objective, Point


def finite_or_infinite(point: Point) -> Point:
    """The point itself, or one of infinite value if its derivatives are not finite."""
    return (
        point
        if point.value == np.inf or np.isfinite(point.hessian).all()
        else Point(point.a, np.inf)
    )


class Candidates(NamedTuple):
    """Directions that cover the sphere, with rough values of the CUE objective."""

    points: Array
    values: Array
    neighbours: Indices
    is_profiled: bool  # are the values close to the least over the controls?


class Explored(NamedTuple):
    """The CUE's local minima that descents from scattered starts reached."""

    starts: Array  # all that were on offer
    points: Array
    values: Array
    is_settled: bool  # were the starts enough for so many minima?


class Total[Rows: (StandardRows, MomentRows)](Protocol):
    """One pass over the data: the sum of ``work`` over the blocks of rows."""

    def __call__[T](self, work: Callable[[Rows], T], /) -> T: ...


class RowsAtPoint[Rows: (StandardRows, MomentRows)]:
    """The blocks of rows at one direction a, in the form that a covariance sums over."""

    def __init__(self, dependence: Dependence, total: Total[Rows]) -> None:
        self.dependence = dependence
        self.total: Total[Rows] = total

    def meat(
        self,
        center: bool,
        scores: Callable[[Rows], Columns],
        others: Callable[[Rows], Columns] | None = None,
    ) -> Array:
        """The covariance of the scores' total with the others', or with itself."""
        if center:
            return centred_meat(self, scores, others)
        return meat(self, scores, self.dependence.kind, others)


class Moments(ABC):
    """A model's M moment conditions for K coefficients, as functions of the direction a."""

    M: int
    K: int
    dependence: Dependence
    description: Description
    to_user: Array  # (K, K + 1): maps [-theta, 1] to the user's coefficients
    is_linear: bool
    equation: Equation | None = None  # of a linear model
    has_instruments = True  # or are the moments general?
    cautions: Sequence[Warning] = ()  # about moments that were dropped
    residual_unit: float  # what a residual of one is in the user's units

    @property
    @abstractmethod
    def cache(self) -> Shared:
        """The store of values that all fits of this model share."""

    def searched[T](self, kind: str, key: Hashable, compute: Callable[[], T]) -> T:
        """The cached outcome of a search, which related estimators start from.

        It is costly to find and no larger than a weight matrix, so several are always kept.
        """
        return self.cache.recent(kind, key, compute, lambda _: self.M * (self.M + self.K), least=8)

    @abstractmethod
    def at(self, a: Array) -> RowsAtPoint[MomentRows]:
        """The rows of the moments at a."""

    @abstractmethod
    def as_written(self) -> UserMoments:
        """The map from these moments to those that the user wrote."""

    def user_multipliers(self, lam: Array) -> Array:
        """The multipliers of the user's own independent moments that give the same lam'g."""
        coordinates, kept, _ = self.as_written()
        return linalg.solve(coordinates[:, kept], lam)

    @abstractmethod
    def first_step(self, root: Array | None) -> tuple[Array, bool]:
        """The minimiser of |root g|, or else 2SLS, and whether it was found."""

    @abstractmethod
    def minimize(self, factor: Array, start: Array) -> tuple[Array, bool]:
        """The minimiser of g' inv(factor'factor) g, and whether it was found."""

    @abstractmethod
    def candidates(self, center: bool) -> Candidates:
        """The directions that a global search scans, with the CUE's rough value at each."""

    @abstractmethod
    def least_squares_pull(self, frozen: Array, sigma2: float | None) -> Callable[[Array], Array]:
        """RCUE2's pull towards least squares, as the function that gives a matrix R(a).

        R(a) a = sum u_t(frozen) e_t(a) / (n sigma2), where u_t has the residual's derivatives.
        """

    @abstractmethod
    def residual(self, a: Array) -> tuple[Array, Callable[[], Array]]:
        """The residual at a, and the function that gives its (n, K + 1) derivatives."""

    @abstractmethod
    def conditioning(self, discrete: Sequence[str]) -> Conditioning:
        """The variables given which the residual has mean zero."""

    @abstractmethod
    def with_instruments(self, pieces: Sequence[NamedColumns]) -> Moments:
        """The moment conditions of the same residual with other instruments."""

    def require_identified(self) -> None:
        if self.M < self.K:
            raise IdentificationError(f"Too few moments: {self.M} for {self.K} coefficients.")

    def shared_candidates(self, center: bool) -> Candidates:
        return self.cache.shared(("candidates", center), lambda: self.candidates(center))

    def explored(self, center: bool) -> Explored | None:
        """The CUE's local minima, if there may be some that `candidates` cannot see."""
        return None

    def explored_along(self, center: bool, a: Array, free: Array) -> Explored | None:
        """The same among the points that differ from a = [-theta, 1] along ``free``."""
        return None

    def rough_minima(self, center: bool) -> list[tuple[Array, float]] | None:
        """The CUE's local minima, lowest first, with their values, to a good approximation.

        None unless that is far cheaper than a search on the rows, and can be trusted.
        """
        return None

    def rough_covariance(self, a: Array) -> Array:
        """An approximation to the covariance of the moments, if one is cheaper."""
        return self.covariance(a, False)

    def is_tame(self, a: Array) -> bool:
        """Whether the moments stay moderate at a. Where they explode, a few rows decide."""
        return True

    def curvature(
        self, a: Array, lam: Array, weights: Callable[[MomentRows], Array]
    ) -> Array | float:
        """The Hessian in a of sum weights_t g_t(a)' lam."""
        return 0.0

    def total_curvature(self, a: Array, sigma: Array) -> Array | float:
        """For each moment, the trace of sigma times the Hessian of its total in a[:-1]."""
        return 0.0

    def jacobian(self, a: Array) -> Array:
        """The total Jacobian m = sum F_t, for which the total of the moments is m a."""
        return self.at(a).total(lambda rows: rows.jacobian())

    def covariance(self, a: Array, center: bool) -> Array:
        """The covariance Omega of the moments' total at a."""
        return self.at(a).meat(center, lambda rows: rows.g)

    def weighting(self, a: Array, center: bool) -> Array:
        """The Cholesky factor of the moment covariance, which must not be singular."""
        return checked_factor(self.covariance(a, center), self.dependence)

    def cue_point(self, a: Array, center: bool) -> Point:
        """The CUE's criterion at a and its derivatives, as `fastiv.kernels.cue` defines them."""
        source, m = self.at(a), self.jacobian(a)
        value, lam, factor = cue_value(source.meat(center, lambda rows: rows.g), m @ a)
        if value == np.inf:
            return Point(a, value)

        weights, D, E = self._corrected_jacobians(source, m, lam, value, center)
        L = source.meat(center, lambda rows: rows.slopes(lam)) - self.curvature(a, lam, weights)
        return Point(a, value, *kernels.derivatives(factor, lam, D, E.copy(), L.copy()), D, factor)

    def cue_objective(self, center: bool) -> Objective:
        return functools.partial(self.cue_point, center=center)

    def covariance_slopes(self, a: Array, lam: Array, center: bool) -> Array:
        """The derivatives of Omega(a) lam, one column for each entry of a."""
        m = self.jacobian(a)
        return m - self._corrected_jacobians(self.at(a), m, lam, float(lam @ m @ a), center)[2].T

    def _corrected_jacobians(
        self, source: RowsAtPoint[MomentRows], m: Array, lam: Array, total: float, center: bool
    ) -> tuple[Callable[[MomentRows], Array], Array, Array]:
        """The rows' weights in D, then D' = m - C lam and E' = m - (C + C') lam.

        ``total`` is the sum of g_t' lam.
        """
        n = self.dependence.nobs
        mean = total / n if center else 0.0
        sums = neighbour_sums(source, lambda rows: rows.along(lam) - mean * copies_of(rows))
        level = source.total(lambda rows: copies_of(rows) @ sums(rows)) / n if center else 0.0

        def weights(rows: MomentRows) -> Array:
            return 1 + level - sums(rows)

        D = source.total(lambda rows: rows.jacobian(weights(rows))).T.copy()
        if self.is_linear and self.dependence.kind == "robust" and not center:
            E = 2 * D - m.T  # each C_k is symmetric
        else:
            E = D - source.meat(center, lambda rows: rows.g, lambda rows: rows.slopes(lam)).T
        return weights, D, E


class Chart(Protocol):
    """The map from directions a to the user's coefficients, and what describes them."""

    K: int
    description: Description
    to_user: Array
    is_linear: bool


def fix_coefficients(moments: Chart, which: list[int] | None, values: Array) -> tuple[Array, Array]:
    """The shortest a = [-theta, 1] that gives some of the user's coefficients these values.

    Also returns orthonormal directions that keep them. ``which`` defaults to the leading ones.
    Several rows of values give a row of a for each.
    """
    count, K, g = values.shape[-1], moments.K, moments.description.n_endogenous
    if count > K or (which is None and moments.is_linear and count not in (g, K)):
        wanted = f"{g} (the endogenous regressors) or" if moments.is_linear else "at most"
        raise InputError(f"betas has {count} columns; it needs {wanted} {K} (all coefficients).")
    rows, a = (
        moments.to_user[slice(count) if which is None else which],
        np.ones((*values.shape[:-1], K + 1)),
    )
    gaps = (values - rows[:, -1]).T
    if count == K:
        a[..., :-1] = linalg.solve(rows[:, :-1], gaps).T
        return a, np.empty((K + 1, 0))
    basis, upper = np.linalg.qr(rows[:, :-1].T, mode="complete")
    a[..., :-1] = (basis[:, :count] @ linalg.solve(upper[:count].T, gaps)).T
    return a, np.ascontiguousarray(np.vstack([basis[:, count:], np.zeros(K - count)]))
