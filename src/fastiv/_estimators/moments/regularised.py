"""Regularised estimators (Hausman, Menzel, Lewis and Newey 2007).

Each freezes the loadings of its parent's first-order condition, perturbs it, and solves the
result: A(a) a = 0, where A is K x (K + 1), and constant for a linear model.
"""

import copy
import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.batch import Batch
from fastiv._equation.needs import LIKELIHOOD, Needs
from fastiv._equation.standard_form import direction
from fastiv._errors import InputError, check_choice, check_number, check_positive
from fastiv._estimators.base import BatchFit
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._estimators.moments.batched import BatchCUE, cue_fit
from fastiv._estimators.moments.batched_likelihood import likelihood_fit
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.gel import check_gamma, checked_start
from fastiv._estimators.moments.likelihood import Likelihood
from fastiv._estimators.moments.searches import CUESearch, GELSearch, Search
from fastiv._estimators.moments.solution import AT_INFINITY, MomentSolution, user_coefficients
from fastiv._inference.wald import jacobian
from fastiv._inference.weighting import times_inverse
from fastiv._read.callables import real_array
from fastiv._sample.coefficients import CoefficientsLike, in_order, labels_of, without_labels
from fastiv._sample.dependence import Dependence
from fastiv._types import Array
from fastiv.kernels.minimum import Point

Equations = Callable[[Array], Array]
Penalty = Callable[[Array], CoefficientsLike]


@dataclass(frozen=True)
class Regularised(MomentEstimator):
    """An estimator that perturbs the first-order condition of a search, its parent."""

    start: CoefficientsLike | None = field(default=None, kw_only=True)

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
        own = copy.deepcopy(parent.details)  # the parent's arrays serve later fits too
        details = replace(own, alpha=alpha, parent_params=parent_params, _direction=a)
        covariance = search.covariance(moments, a, cov)
        return MomentSolution(a, covariance, details, failure, parent.undercut, doubt=parent.doubt)


def _first_guess(parent: Array) -> Array:
    """The parent's direction as [-theta, 1], or theta = 0 if the parent is at infinity."""
    if abs(parent[-1]) < AT_INFINITY:
        return direction(np.zeros(len(parent) - 1))
    return parent / parent[-1]


def _solve_equations(equations: Equations, start: Array, is_linear: bool) -> tuple[Array, str]:
    """The direction a with A(a) a = 0, and the reason if it was not found.

    It takes damped Newton steps, of which a linear model needs one.
    """
    a = _first_guess(start)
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
    return times_inverse(parent.factor, loadings).T


@dataclass(frozen=True)
class RCUE(Regularised, title="RCUE", batched=True):
    r"""The regularised CUE, which moves the CUE a little towards GMM to pull in its tails.

    The estimate solves

    .. math::

        (D + \alpha G)'\, \Omega^{-1}\, \bar g(\theta) = 0.

    Here :math:`\bar g(\theta)` is the mean of the moments at the coefficients :math:`\theta`; in a
    linear model they are the instruments and controls times the residual. :math:`G` is their mean
    Jacobian, :math:`\Omega` their covariance, and :math:`D` is :math:`G` less its regression on the
    moments. These three are held at the `CUE` estimate, which solves the equation for
    :math:`\alpha = 0`.

    Use it with many weak moments in a nonlinear model, or with two-way clusters or autocorrelation.
    It keeps about :math:`\alpha / (1 + \alpha)` of GMM's bias from the Jacobian. For a linear model
    with independent rows, prefer `HFUL`.

    The covariances are ``many`` (the default), which is the CUE's own, and ``conventional``. Both
    under-cover when the moments are many for the rows or clusters.

    Parameters
    ----------
    c : float, default 1
        Sets :math:`\alpha = c / \sqrt{\max(M - K, 1)}` for :math:`M` moments and :math:`K`
        coefficients. This rule matches the paper's tables.
    alpha : float, optional
        Sets :math:`\alpha` itself, and overrides ``c``. The paper's text has :math:`c / N` for
        :math:`N` rows.
    start : float, sequence of float or dict, optional
        Start from the local minimum that ``CUE(start=start)`` finds, and not from the global one.

    References
    ----------
    * Hausman, Menzel, Lewis and Newey (2007): the estimator, in their equation 5.
    * Newey and Windmeijer (2009): the ``many`` covariance.

    Examples
    --------
    In this sample the CUE lands far off.

    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.HMLNLinear(concentration=8, moments=10)  # weak moments; the truth is 1
    >>> model = design(np.random.default_rng(80))
    >>> for estimator in (iv.CUE(), iv.RCUE(), iv.RCUE(c=4)):
    ...     print(f"{estimator}: {model.fit(estimator).params['x0']:.2f}")
    CUE: 5.91
    RCUE: 1.73
    RCUE(c=4): 1.24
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

    def _batch_fit(self, cov: str | None, dependence: Dependence) -> BatchFit | None:
        def equations(batch: Batch, cue: BatchCUE) -> Array:
            alpha = regularisation(self.c, self.alpha, batch.k - batch.g)
            return (cue.D + alpha * cue.m) @ cue.m.mT

        return cue_fit(self._search, cov, dependence, equations=equations)


@dataclass(frozen=True)
class RCUE2(Regularised, title="RCUE2", batched=True):
    r"""The penalised CUE, which adds a penalty to the CUE's first-order condition.

    The estimate solves

    .. math::

        D'\, \Omega^{-1}\, \bar g(\theta) + \frac{c}{N} J(\theta) = 0.

    Here :math:`\bar g(\theta)` is the mean of the moments at the coefficients :math:`\theta`; in a
    linear model they are the instruments and controls times the residual. :math:`\Omega` is their
    covariance, and :math:`D` is their mean Jacobian less its regression on the moments; both are
    held at the `CUE` estimate. :math:`J` is the penalty, and :math:`N` counts the rows.

    Use it in place of `RCUE` to choose what the estimate is pulled towards, as `Fuller` pulls LIML
    towards OLS. The default penalty needs a residual, so general moments must take another.

    The covariances are ``many`` (the default), which is the CUE's own, and ``conventional``.

    Parameters
    ----------
    c : float, default 1
        The strength of the penalty; 0 gives the CUE.
    penalty : {"fuller", "ridge"} or callable, default "fuller"
        "fuller" pulls towards least squares:
        :math:`J(\theta) = \sum_i d_i e_i(\theta) / (N \sigma^2)`, where :math:`d_i` is the gradient
        of the residual :math:`e_i` at the CUE. "ridge" is :math:`J(\theta) = \theta`, which shrinks
        the whole vector of coefficients, intercept included, and depends on units. Your own smooth
        :math:`J` takes an array of all the coefficients, in the order of ``params``, and returns as
        many numbers.
    sigma2 : float, optional
        The :math:`\sigma^2` of the "fuller" penalty. The default is the mean squared residual of
        least squares.
    start : float, sequence of float or dict, optional
        Start from the local minimum that ``CUE(start=start)`` finds, and not from the global one.

    References
    ----------
    * Hausman, Menzel, Lewis and Newey (2007): the estimator and both penalties, in their equation
      6.
    * Newey and Windmeijer (2009): the ``many`` covariance.

    Examples
    --------
    In this sample the CUE lands far off.

    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.HMLNLinear(concentration=8, moments=10)  # weak moments; the truth is 1
    >>> model = design(np.random.default_rng(80))
    >>> for estimator in (iv.CUE(), iv.RCUE2(), iv.RCUE2(penalty="ridge")):
    ...     print(f"{estimator}: {model.fit(estimator).params['x0']:.2f}")
    CUE: 5.91
    RCUE2: 1.37
    RCUE2(penalty='ridge'): 0.14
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
            pull = functools.partial(_linearised, self.penalty, moments)
            if not np.isfinite(pull(_first_guess(parent.a))).all():
                raise InputError("penalty must be finite at and around the CUE, where it starts.")
            return lambda a: B.dot(moments.jacobian(a)) + self.c * pull(a), None
        if self.penalty == "ridge":
            ridge = self.c * moments.to_user[:, :-1].T @ moments.to_user
            return lambda a: B.dot(moments.jacobian(a)) + ridge, None
        to_ols = moments.least_squares_pull(parent.a, self.sigma2)
        return lambda a: B.dot(moments.jacobian(a)) + self.c * to_ols(a), None

    def _batch_fit(self, cov: str | None, dependence: Dependence) -> BatchFit | None:
        def equations(batch: Batch, cue: BatchCUE) -> Array:
            pull = self.c * linalg.identity(cue.m.shape[1])
            if self.sigma2 is not None:
                pull = pull / (batch.unscale[:, -1:, -1:] ** 2 * batch.n * self.sigma2)
            return cue.last[..., None] ** 2 * cue.D @ cue.m.mT + pull

        is_fuller = self.penalty == "fuller"
        return cue_fit(self._search, cov, dependence, equations=equations) if is_fuller else None


def _linearised(penalty: Penalty, moments: Moments, a: Array) -> Array:
    """A user's penalty, linearised at a: the R for which R a is its value in direction form.

    R[:, :-1] has its slopes.
    """
    to_user, names = moments.to_user, moments.description.coefficients

    def at(head: Array) -> Array:
        answer = penalty(to_user[:, :-1] @ head + to_user[:, -1])
        values = real_array(without_labels(answer), "penalty").ravel()
        if len(values) != len(names):
            raise InputError(
                f"penalty must return one number for each of the {len(names)} coefficients, not "
                f"{len(values)}."
            )
        return to_user[:, :-1].T @ in_order("penalty", values, labels_of(answer), names)

    slopes = jacobian(at, a[:-1], np.full(len(a) - 1, 0.1))
    return np.column_stack([slopes, at(a[:-1]) - slopes @ a[:-1]])


@dataclass(frozen=True)
class RGEL(Regularised, title="RGEL", batched=True):
    r"""Regularised generalised empirical likelihood, the counterpart of RCUE for GEL.

    The estimate solves

    .. math::

        \left[\sum_i (\alpha - \rho'(v_i))\, G_i\right]'
        \left[\sum_i k_i\, g_i g_i'\right]^{-1} \bar g(\theta) = 0, \qquad
        k_i = -\frac{\rho'(v_i) + 1}{v_i}.

    Here :math:`g_i` holds the moments of row :math:`i`, :math:`G_i` is their Jacobian, and
    :math:`\bar g` their mean. :math:`\rho` and :math:`\lambda` are those of `GEL`, and
    :math:`v_i = \lambda' g_i`. Both brackets are held at the GEL estimate, which solves the
    equation for :math:`\alpha = 0`.

    Use it to pull in the tails of `EL` or `ET` when the moments are weak. The paper only sketches
    it, so this definition is our own and has no published results to match. Otherwise prefer
    `RCUE`, which is the case :math:`\gamma = 1`.

    The covariances are ``many`` (the default), which is GEL's own, and ``conventional``.

    Parameters
    ----------
    gamma : float, default -1
        The index of the `GEL` that it starts from. The default is `EL`.
    c : float, default 1
        Sets :math:`\alpha = c / \sqrt{\max(M - K, 1)}` for :math:`M` moments and :math:`K`
        coefficients.
    alpha : float, optional
        Sets :math:`\alpha` itself, and overrides ``c``.
    start : float, sequence of float or dict, optional
        Start from the local minimum of GEL that a search from these coefficients finds, and not
        from the global one.

    References
    ----------
    * Hausman, Menzel, Lewis and Newey (2007): the sketch, in their section 6.
    * Newey and Smith (2004): GEL's first-order condition in this form.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.HMLNLinear(concentration=8, moments=10)  # weak moments; the truth is 1
    >>> model = design(np.random.default_rng(0))
    >>> for estimator in (iv.EL(), iv.RGEL()):
    ...     print(f"{estimator}: {model.fit(estimator).params['x0']:.3f}")
    EL: 1.233
    RGEL: 1.248
    """

    _needs: ClassVar[Needs] = (*MomentEstimator._needs, *LIKELIHOOD)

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

    def _batch_fit(self, cov: str | None, dependence: Dependence) -> BatchFit | None:
        def alpha(batch: Batch) -> float:
            return regularisation(self.c, self.alpha, batch.k - batch.g)

        return likelihood_fit(self._search, cov, dependence, alpha)
