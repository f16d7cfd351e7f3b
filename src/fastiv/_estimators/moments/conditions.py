"""Moment conditions in direction form, the one view that every moment estimator has of a model.

Coefficients theta are written as a direction a, proportional to [-theta, 1], and the moments are
homogeneous in it: g_t(a) = F_t a, with Jacobian F_t. CUE and GEL depend only on the direction,
so an infinite coefficient is the ordinary point a[-1] = 0. All moments here are sums, not means.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.columns import Columns, row_products
from fastiv._algebra.groups import Groups
from fastiv._data.conditioning import Conditioning
from fastiv._data.dependence import Dependence
from fastiv._data.pieces import Piece
from fastiv._description import Description
from fastiv._errors import IdentificationError, InputError
from fastiv._inference.dependence import centred_meat, meat, neighbour_sums
from fastiv._types import Array, Indices, lazy
from fastiv.kernels import cue as kernels
from fastiv.kernels.search import back_solve

T = TypeVar("T")


class Point(NamedTuple):
    """An objective at a, with half its gradient and half its Hessian."""

    a: Array
    value: float
    gradient: Any = None
    hessian: Any = None
    D: Any = None  # the Jacobian less its regression on the moments; transposed
    factor: Any = None  # Cholesky factor of the moment covariance that goes with D


class Candidates(NamedTuple):
    """Directions that cover the sphere, with rough values of the CUE objective."""

    points: Array
    values: Array
    neighbours: Indices
    is_profiled: bool  # are the values close to the least over the controls?


class MomentRows(ABC):
    """The moments g_t of one block of rows at one a."""

    clusters: Sequence[Groups]

    def __len__(self) -> int:
        return len(self.g.dense)

    @property
    @abstractmethod
    def g(self) -> Columns: ...

    @abstractmethod
    def jacobian(self, weights: Array | None = None) -> Array:
        """sum weights_t F_t."""

    def along(self, lam: Array) -> Array:
        """g_t' lam."""
        return self.g.times(lam)

    @abstractmethod
    def slopes(self, lam: Array) -> Columns:
        """The rows F_t' lam."""

    @abstractmethod
    def bias_sums(self, P: Array, H: Array) -> tuple[Array, Array]:
        """sum F_t' P g_t and sum F_t H g_t."""


class ProductRows(MomentRows):
    """g_t = z_t e_t, where the residual e has derivatives u_t, so that F_t = z_t u_t'."""

    def __init__(self, Z: Columns, e: Array, U: Callable[[], Columns], clusters: Any) -> None:
        self.Z, self.e, self._U, self.clusters = Z, e, U, clusters
        self._latest: tuple[Array, Array] | None = None

    @lazy
    def U(self) -> Columns:
        return self._U()

    @lazy
    def g(self) -> Columns:  # type: ignore[override]
        return self.Z.scaled(self.e)

    def jacobian(self, weights: Array | None = None) -> Array:
        return self.Z.cross_columns(self.U, weights)

    def _instrument(self, lam: Array) -> Array:
        latest = self._latest
        if latest is None or latest[0] is not lam:
            latest = self._latest = lam, self.Z.times(lam)
        return latest[1]

    def along(self, lam: Array) -> Array:
        return self.e * self._instrument(lam)

    def slopes(self, lam: Array) -> Columns:
        return self.U.scaled(self._instrument(lam))

    def bias_sums(self, P: Array, H: Array) -> tuple[Array, Array]:
        Z, U = self.Z, self.U
        return U.cross(self.e * row_products(Z, P, Z)), self.g.cross(row_products(Z, H.T, U))


class GeneralRows(MomentRows):
    """Any moments, with the whole array F of shape (n, M, K + 1)."""

    def __init__(self, g: Array, F: Callable[[], Array], clusters: Any) -> None:
        self._g, self._F, self.clusters = Columns(None, g), F, clusters

    @lazy
    def F(self) -> Array:
        return self._F()

    @property
    def g(self) -> Columns:
        return self._g

    def jacobian(self, weights: Array | None = None) -> Array:
        return self.F.sum(axis=0) if weights is None else np.tensordot(weights, self.F, 1)

    def slopes(self, lam: Array) -> Columns:
        return Columns(None, lam @ self.F)

    def bias_sums(self, P: Array, H: Array) -> tuple[Array, Array]:
        return np.einsum("tmk,tm->k", self.F, self.g.times(P)), np.einsum(
            "tmk,tk->m", self.F, self.g.times(H.T)
        )


class At:
    """The moments at one a, as a source of rows."""

    def __init__(self, dependence: Dependence, total: Callable[[Callable[[Any], Any]], Any]):
        self.dependence, self.total = dependence, total

    def meat(self, center: bool, scores: Any, others: Any = None) -> Array:
        if center:
            return centred_meat(self, scores, others)
        return meat(self, scores, self.dependence.kind, others)


class Moments(ABC):
    """M moment conditions for K coefficients."""

    M: int
    K: int
    dependence: Dependence
    description: Description
    to_user: Array  # (K, K + 1): maps [-theta, 1] to the user's coefficients
    is_linear: bool
    residual_unit: float  # what a residual of one is in the user's units

    @abstractmethod
    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A value that is computed once for all fits."""

    @abstractmethod
    def at(self, a: Array) -> At: ...

    @abstractmethod
    def first_step(self, weight: Array | None) -> tuple[Array, bool]:
        """GMM's first estimate, and whether it was found."""

    @abstractmethod
    def minimize(self, factor: Array, start: Array) -> tuple[Array, bool]:
        """The minimiser of g' inv(factor'factor) g, and whether it was found."""

    @abstractmethod
    def candidates(self, center: bool) -> Candidates: ...

    @abstractmethod
    def least_squares_pull(self, frozen: Array, sigma2: float | None) -> Callable[[Array], Array]:
        """The function that gives R(a), with R(a) a = sum u_t(frozen) e_t(a) / (n sigma2)."""

    @abstractmethod
    def residual(self, a: Array) -> tuple[Array, Callable[[], Array]]:
        """The residual at a, and the function that gives its (n, K + 1) derivatives."""

    @abstractmethod
    def conditioning(self, discrete: Sequence[str]) -> Conditioning:
        """The variables given which the residual has mean zero."""

    @abstractmethod
    def with_instruments(self, pieces: Sequence[Piece]) -> "Moments":
        """The same residual, with other instruments."""

    def require_rows(self, what: str) -> None:  # noqa: B027
        """Refuse if the rows are not all in memory."""

    def require_identified(self) -> None:
        if self.M < self.K:
            raise IdentificationError(f"Too few moments: {self.M} for {self.K} coefficients.")

    def further_candidates(self, center: bool) -> Candidates | None:
        """More of them, where the objective may have minima that `candidates` cannot see."""
        return None

    def is_tame(self, a: Array) -> bool:
        """False where the moments explode, so that a few rows decide the criterion."""
        return True

    def curvature(self, a: Array, lam: Array, weights: Callable[[Any], Array]) -> Array | float:
        """The Hessian in a of sum weights_t g_t(a)' lam."""
        return 0.0

    def total_curvature(self, a: Array, sigma: Array) -> Array | float:
        """For each moment, the trace of sigma times the Hessian of its total in a[:-1]."""
        return 0.0

    def jacobian(self, a: Array) -> Array:
        """m = sum F_t, so that the total of the moments is m a."""
        return self.at(a).total(lambda rows: rows.jacobian())

    def covariance(self, a: Array, center: bool) -> Array:
        return self.at(a).meat(center, lambda rows: rows.g)

    def weighting(self, a: Array, center: bool) -> Array:
        """The Cholesky factor of the moment covariance, which must not be singular."""
        return checked_factor(self.covariance(a, center), self.dependence)

    def cue_point(self, a: Array, center: bool) -> Point:
        """The terms of `fastiv.kernels.cue`, summed over the rows."""
        source, m = self.at(a), self.jacobian(a)
        value, lam, factor = cue_value(source.meat(center, lambda rows: rows.g), m @ a)
        if value == np.inf:
            return Point(a, value)

        n = self.dependence.nobs
        mean = value / n if center else 0.0
        sums = neighbour_sums(source, lambda rows: rows.along(lam) - mean)
        level = source.total(lambda rows: sums(rows).sum()) / n if center else 0.0

        def weights(rows: MomentRows) -> Array:
            return 1 + level - sums(rows)

        def slopes(rows: MomentRows) -> Columns:
            return rows.slopes(lam)

        D = source.total(lambda rows: rows.jacobian(weights(rows))).T.copy()
        E = D - source.meat(center, lambda rows: rows.g, slopes).T
        L = source.meat(center, slopes) - self.curvature(a, lam, weights)
        return Point(a, value, *kernels.derivatives(factor, lam, D, E.copy(), L.copy()), D, factor)


class Chart(Protocol):
    """How directions a map to the user's coefficients."""

    K: int
    description: Description
    to_user: Array
    is_linear: bool


def fix_coefficients(moments: Chart, which: Any, values: Array) -> tuple[Array, Array]:
    """The shortest a = [-theta, 1] that gives some of the user's coefficients these values.

    Also returns orthonormal directions that keep them. ``which`` defaults to the leading ones.
    """
    count, K, g = len(values), moments.K, moments.description.n_endogenous
    if count > K or (which is None and moments.is_linear and count not in (g, K)):
        wanted = f"{g} (the endogenous regressors) or" if moments.is_linear else "at most"
        raise InputError(f"betas has {count} columns; it needs {wanted} {K} (all coefficients).")
    rows = moments.to_user[slice(count) if which is None else which]
    if count == K:
        return np.append(small.solve(rows[:, :-1], values - rows[:, -1]), 1.0), np.empty((K + 1, 0))
    basis, upper = np.linalg.qr(rows[:, :-1].T, mode="complete")
    shortest = basis[:, :count] @ small.solve(upper[:count].T, values - rows[:, -1])
    return np.append(shortest, 1.0), np.vstack([basis[:, count:], np.zeros(K - count)])


def cue_value(omega: Array, g: Array) -> tuple[float, Array, Array]:
    """`kernels.multiplier`, through LAPACK when there are many moments."""
    if len(g) <= 128:
        return kernels.multiplier(np.ascontiguousarray(omega), g)
    factor = small.cholesky(omega)
    if factor is None or (factor.diagonal() ** 2 <= kernels.SINGULAR * omega.diagonal()).any():
        return np.inf, g, omega
    half = whiten(factor, g)
    return float(half @ half), back_solve(factor, half), factor


def whiten(factor: Array, values: Array) -> Array:
    """inv(factor') values: cross-products of the result are weighted by inv(Omega)."""
    return small.solve_upper(factor, values, transposed=True)


def checked_factor(omega: Array, dependence: Dependence) -> Array:
    size = len(omega)
    value, _, factor = cue_value(omega, np.zeros(size))
    few_clusters = min(dependence.cluster_counts, default=size + 1) <= size
    if value == 0 and not few_clusters:
        inverse = small.triangular_inverse(factor)
        if np.square(inverse).sum() * omega.trace() < 1e12:  # bounds the condition number
            return factor
    eigenvalues = np.linalg.eigvalsh(omega)
    rank = int((eigenvalues > 1e-12 * eigenvalues[-1]).sum())
    if value == 0 and not few_clusters and rank == size:
        return factor
    if few_clusters:
        cause = f"It needs more clusters than moments, not {min(dependence.cluster_counts)}."
    elif eigenvalues[0] < -1e-12 * eigenvalues[-1]:
        cause = "Two-way clustering has made it indefinite."
    else:
        cause = "Some moments repeat others, or a dummy singles out rows that are fitted exactly."
    raise IdentificationError(
        f"The covariance of the {size} moments is singular or cannot be estimated: it has rank "
        f"{rank}. {cause}"
    )


def finite_or_infinite(point: Point) -> Point:
    """A point whose derivatives are not finite counts as outside the domain."""
    return (
        point
        if point.value == np.inf or np.isfinite(point.hessian).all()
        else Point(point.a, np.inf)
    )
