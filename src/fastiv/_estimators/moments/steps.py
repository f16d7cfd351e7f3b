"""The steps of GMM, which the CUE and the likelihoods start from too."""

from typing import NamedTuple

import numpy as np

from fastiv._algebra import linalg
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.first_weight import FrozenWeight, weight_root
from fastiv._types import Array

_MOST_STEPS = 1000


class FirstStep(NamedTuple):
    """GMM's first estimate, under a weight that does not depend on the coefficients."""

    a: Array
    root: Array | None  # of its weight; None for 2SLS
    converged: bool

    def weighted(self, values: Array) -> Array:
        return values if self.root is None else self.root @ values

    def influence(self, moments: Moments) -> Array:
        """The matrix inv(G'W G) G'W, which says how far the moments' totals move the estimate."""
        G = self.weighted(moments.jacobian(self.a)[:, :-1])
        return linalg.least_squares(G, self.weighted(np.eye(moments.M)))


class LastStep(NamedTuple):
    """GMM's final estimate, under the efficient weight from the step before."""

    a: Array
    factor: Array  # of the moment covariance in the last step
    number: int  # of this step
    converged: bool
    first: FirstStep


def first_step(moments: Moments, weight: FrozenWeight | None) -> FirstStep:
    """GMM's first estimate. The default weight is that of 2SLS, or else the identity."""
    root = None
    if weight is not None or not moments.has_instruments:
        root = weight_root("identity" if weight is None else weight, moments.as_written())
    a, converged = moments.first_step(root)
    return FirstStep(a, root, converged)


def efficient_steps(
    moments: Moments, center: bool, weight: FrozenWeight | None = None, steps: int | None = 2
) -> LastStep:
    """GMM's estimate after so many steps in all, or for None after it has settled."""

    def run() -> LastStep:
        first = first_step(moments, weight)
        a, converged = first.a, first.converged
        for number in range(2, (steps or _MOST_STEPS) + 1):
            factor, before = moments.weighting(a, center), a
            a, solved = moments.minimize(factor, a)
            if steps is None and np.abs(a - before).max() <= 1e-11 * np.abs(a).max():
                return LastStep(a, factor, number, solved, first)
            converged = converged and solved
        return LastStep(a, factor, number, converged and steps is not None, first)

    return moments.searched("gmm", (center, weight, steps), run)
