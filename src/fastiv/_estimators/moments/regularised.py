"""Regularised estimators (Hausman, Menzel, Lewis and Newey 2007).

Each freezes the loadings of its parent's first-order condition, perturbs it, and solves the
result: A(a) a = 0, where A is K x (K + 1), and constant for a linear model.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from fastiv._algebra import linalg
from fastiv._algebra.standard_form import direction
from fastiv._errors import InputError, check_choice, check_number, check_positive
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.gel import check_gamma, checked_start
from fastiv._estimators.moments.likelihood import Likelihood
from fastiv._estimators.moments.searches import CUESearch, GELSearch, Search
from fastiv._estimators.moments.solution import AT_INFINITY, MomentSolution, user_coefficients
from fastiv._inference.wald import jacobian
from fastiv._inference.weighting import whiten
from fastiv._types import Array
from fastiv.kernels.minimum import Point

Equations = Callable[[Array], Array]
Penalty = Callable[[Array], ArrayLike]


@dataclass(frozen=True)
class Regularised(MomentEstimator):
    """An estimator that perturbs the first-order condition of a search, its parent."""

    start: ArrayLike | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._freeze("start", checked_start(self.start))

    @property
    def _search(self) -> Search:
        return CUESearch(start=checked_start(self.start))

    @property
    def _is_linear(self) -> bool:
        """Whether its equations are linear when the moments are."""
        return True

    @abstractmethod
    def _equations(self, moments: Moments, parent: Point) -> tuple[Equations, float | None]:
        """The function A of its equations A(a) a = 0, and the alpha in it."""

    def _bias_weights(self) -> None:
        return None

    def _solve(self, moments: Moments, cov: str) -> MomentSolution:
        search = self._search
        minimum = search.minimum(moments)
        parent = moments.searched("parent", search, lambda: search.solve(moments, "many"))
        if minimum.value == np.inf:
            return parent
        equations, alpha = self._equations(moments, minimum.point)
        a, failure = _solve_equations(equations, parent.a, moments.is_linear and self._is_linear)
        if not minimum.converged:
            failure = f"starts from {search.title}, which did not converge."
        parent_params = user_coefficients(moments, parent.a)
        details = replace(parent.details, alpha=alpha, parent_params=parent_params, _direction=a)
        covariance = search.covariance(moments, a, cov)
        return MomentSolution(a, covariance, details, failure, parent.undercut)


def _solve_equations(equations: Equations, start: Array, is_linear: bool) -> tuple[Array, str]:
    """The direction a with A(a) a = 0, and the reason if it was not found.

    It takes damped Newton steps, of which a linear model needs one.
    """
    a = start if abs(start[-1]) >= AT_INFINITY else direction(np.zeros(len(start) - 1))
    A = equations(a)
    for _ in range(100):
        target, condition = linalg.solve_checked(A[:, :-1], A[:, -1])
        if not condition < 1e12:
            return direction(target), "solves nearly singular equations, and cannot be trusted."
        step = direction(target) - a
        if is_linear or np.abs(step).max() < 1e-9 * np.abs(a).max():
            return direction(target), ""
        for halvings in range(30):
            trial = a + step / 2**halvings
            new = equations(trial)
            # The size of the next step, by the old Jacobian, does not depend on units.
            if np.isfinite(new).all() and np.linalg.norm(
                linalg.solve(A[:, :-1], new @ trial)
            ) < np.linalg.norm(step):
                break
        else:
            break
        a, A = trial, new
    return a, "did not converge: Newton's method found no root of its equations."


def regularisation(c: float, alpha: float | None, spare_moments: int) -> float:
    """The alpha of RCUE and RGEL: the one given, or else c / sqrt(max(M - K, 1))."""
    return c / math.sqrt(max(spare_moments, 1)) if alpha is None else float(alpha)


def _check_strength(c: float, alpha: float | None) -> None:
    check_number("c", c, least=0)
    if alpha is not None:
        check_number("alpha", alpha, least=0)


def _unused_beside(alpha: float | None) -> dict[str, str]:
    return {} if alpha is None else {"c": "alpha overrides it"}


def _weighted_loadings(parent: Point, loadings: Array) -> Array:
    """The product loadings' inv(Omega), with the parent's Omega."""
    return linalg.solve_upper(parent.factor, whiten(parent.factor, loadings)).T


@dataclass(frozen=True)
class RCUE(Regularised, title="RCUE"):
    """Regularised CUE: solve (D + alpha G)' inv(Omega) g(b) = 0, with D, G and Omega at the CUE.

    It moves the CUE a little towards GMM, which removes its wild tails. Covariances: many
    (default; the CUE's own), conventional.

    Parameters
    ----------
    c : float
        alpha = c / sqrt(max(M - K, 1)), the rule that matches the paper's tables.
    alpha : float, optional
        Overrides ``c``. The paper's text has c / n, and 0 gives the CUE.
    start : float or sequence of float, optional
        Start from the local minimum that ``CUE(start=start)`` finds, and not the global one.
    """

    c: float = 1
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_strength(self.c, self.alpha)

    def _unused_options(self) -> dict[str, str]:
        return _unused_beside(self.alpha)

    def _equations(self, moments: Moments, parent: Point) -> tuple[Equations, float]:
        alpha = regularisation(self.c, self.alpha, moments.M - moments.K)
        B = _weighted_loadings(parent, (parent.D.T + alpha * moments.jacobian(parent.a))[:, :-1])
        return lambda a: B.dot(moments.jacobian(a)), alpha


@dataclass(frozen=True)
class RCUE2(Regularised, title="RCUE2"):
    """Penalised CUE: solve D' inv(Omega) g(b) + (c / n) J(b) = 0, with D and Omega at the CUE.

    Covariances: many (default; the CUE's own), conventional.

    Parameters
    ----------
    c : float
    penalty : {"fuller", "ridge"} or callable
        "fuller" pulls towards least squares. "ridge" is J(b) = b: it pulls every coefficient to
        zero, and depends on units. Your own smooth J takes an array of all the coefficients, in
        the order of ``params``, and returns as many numbers.
    sigma2 : float, optional
        The error variance in the fuller penalty. The default is the mean squared residual of
        least squares.
    start : float or sequence of float, optional
        As for `RCUE`.
    """

    c: float = 1
    penalty: str | Penalty = "fuller"
    sigma2: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("c", self.c, least=0)
        if not callable(self.penalty):
            check_choice("penalty", self.penalty, ("fuller", "ridge"))
        if self.sigma2 is not None:
            check_positive("sigma2", self.sigma2)

    def _unused_options(self) -> dict[str, str]:
        return {} if self.penalty == "fuller" else {"sigma2": "it is for penalty 'fuller'"}

    @property
    def _is_linear(self) -> bool:
        return not callable(self.penalty)

    def _equations(self, moments: Moments, parent: Point) -> tuple[Equations, None]:
        B = parent.a[-1] ** 2 * _weighted_loadings(parent, parent.D[:-1].T)
        if callable(self.penalty):
            pull = functools.partial(_linearised, self.penalty, moments.to_user)
            return lambda a: B.dot(moments.jacobian(a)) + self.c * pull(a), None
        if self.penalty == "ridge":
            ridge = self.c * moments.to_user[:, :-1].T @ moments.to_user
            return lambda a: B.dot(moments.jacobian(a)) + ridge, None
        to_ols = moments.least_squares_pull(parent.a, self.sigma2)
        return lambda a: B.dot(moments.jacobian(a)) + self.c * to_ols(a), None


def _linearised(penalty: Penalty, to_user: Array, a: Array) -> Array:
    """A user's penalty, linearised at a: the R for which R a is its value in direction form.

    R[:, :-1] has its slopes.
    """

    def at(head: Array) -> Array:
        found = np.asarray(penalty(to_user[:, :-1] @ head + to_user[:, -1]), dtype=float)
        if found.size != len(head):
            raise InputError(
                f"penalty must return one number for each of the {len(head)} coefficients, not "
                f"{found.size}."
            )
        return to_user[:, :-1].T @ found.ravel()

    slopes = jacobian(at, a[:-1], np.full(len(a) - 1, 0.1))
    return np.column_stack([slopes, at(a[:-1]) - slopes @ a[:-1]])


@dataclass(frozen=True)
class RGEL(Regularised, title="RGEL"):
    """Regularised `GEL`. The paper only sketches it, so this definition is our own.

    It solves [sum (alpha - rho'_j) F_j]' inv(sum k_j q_j q_j') g(b) = 0, with the brackets at the
    GEL estimate and k_j = -(rho'_j + 1) / v_j. gamma = 1 gives `RCUE`. Covariances: many
    (default; the parent's own), conventional.

    Parameters
    ----------
    gamma : float
        As for `GEL`.
    c, alpha, start
        As for `RCUE`.
    """

    gamma: float = -1
    c: float = 1
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_gamma(self.gamma)
        _check_strength(self.c, self.alpha)

    def _unused_options(self) -> dict[str, str]:
        return _unused_beside(self.alpha)

    @property
    def _search(self) -> Search:
        return GELSearch(gamma=float(self.gamma), start=checked_start(self.start))

    def _equations(self, moments: Moments, parent: Point) -> tuple[Equations, float]:
        alpha = regularisation(self.c, self.alpha, moments.M - moments.K)
        B = Likelihood(moments, self.gamma).regularised_loadings(parent.a, alpha)[:, :-1].T
        return lambda a: B.dot(moments.jacobian(a)), alpha
