"""The standard form: a linear model reduced to a few small matrices, without its rows.

Estimators see the data in standard form. The controls are an orthonormal Qw. The variables
Y = [X, y] have the controls partialled out and are orthonormal too, so that y stands for the
scaled OLS residual. With U = [Qw, X, y] this makes U'U = I, no estimate depends on units, and
the residual of coefficients theta = [controls, endogenous] is U a with a = [-theta, 1].

P projects on the controls and instruments, and P_W on the controls. Pt = P - P_W projects on the
instruments with the controls partialled out, and M = I - P.
"""

import math
from collections.abc import Sequence

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.space.projection import Projection
from fastiv._algebra.space.triangle import Split
from fastiv._errors import IdentificationError, InputError, listing
from fastiv._types import Array
from fastiv.kernels import standard_form as kernels

FEW_COEFFICIENTS = 16  # up to here a compiled loop beats the calls to BLAS


class StandardForm:
    """Everything about a linear model that takes no further pass over the rows.

    Attributes
    ----------
    n, g, l, k
        The numbers of rows and endogenous regressors; the ranks of the controls and instruments.
    absorbed, rank_w
        The rank of the absorbed effects, which l leaves out; and absorbed + l.
    reproduced, k_excluded
        The positions of the endogenous regressors whose first stage is exact; and k less their
        number. They are in effect controls, each of which uses up one instrument.
    explained : (k, g + 1)
        Coordinates of Y on the instruments, each orthonormalised against all before it. Where the
        instruments have no basis, it is any square root of A.
    unexplained : (g + 1, g + 1)
        A square root of Y'M Y.
    A : (g + 1, g + 1)
        Y'Pt Y.
    scale, unscale : (g + 1, g + 1)
        Upper triangular. Y scale gives the partialled variables in the user's units, and unscale
        is its inverse.
    to_user : (g + l, l + g + 1)
        Maps a = [-theta, 1] to the user's coefficients, endogenous regressors first.
    """

    def __init__(self, projection: Projection, split: Split, n: int, names: Sequence[str]) -> None:
        self.split, self.n, self.g = split, n, len(names) - 1
        self.absorbed, self.l, self.k = projection.ranks
        self.rank_w = self.absorbed + self.l
        self.df_first_stage, self.df_resid = n - self.rank_w - self.k, n - self.rank_w - self.g
        w = len(split.coordinates) - (self.k if split.fitted is None else self.g + 1)
        *matrices, status, j = kernels.from_split(
            split.coordinates, split.tail, split.sizes, split.shift, projection.control_map(), w, n
        )
        self.scale, self.unscale, self.explained, self.unexplained, self.A, self.to_user = matrices
        self.reproduced = () if status == kernels.SOUND else _reproduced(names, self.scale, split)
        self.k_excluded = self.k - len(self.reproduced)
        if j >= 0:
            regressor = repr(names[j]) if j < self.g else "a control"
            raise InputError(
                f"The units of {names[-1]!r} and {regressor} are so far apart that the square of "
                "a standard error would underflow or overflow. Rescale them."
            )

    def user_coefficients(self, a: Array) -> Array:
        """The user's coefficients for a direction a.

        An ``a`` of length g + 1 leaves the controls at their least-squares values.
        """
        return self.to_user[:, -len(a) :].dot(a)

    def direction_of(self, params: Array) -> Array:
        """The direction a for all the user's coefficients, or for the endogenous ones."""
        a = self.scale @ direction(params[: self.g]) / self.scale[-1, -1]
        if len(params) == self.g:
            return a
        controls = self.to_user[self.g :]
        return np.append(
            linalg.solve(controls[:, : self.l], params[self.g :] - controls[:, self.l :] @ a), a
        )

    def regressor(self, j: int) -> Array:
        """The unit vector v for which Y v is the user's endogenous regressor j, rescaled."""
        column = self.scale[:, j]
        return column / math.sqrt(column.dot(column))

    @property
    def first_noisy(self) -> int:
        """The position of the first regressor whose first stage is not exact."""
        return min(set(range(self.g)).difference(self.reproduced))

    def cragg_donald(self) -> float:
        """The first-stage F of the worst-identified combination of the endogenous regressors."""
        root = linalg.smallest_eigenvalue(self.A[:-1, :-1])
        return root / max(1 - root, 1e-16) * self.df_first_stage / self.k_excluded

    def noisy_directions(self) -> Array:
        """An orthonormal basis of the mixes of X at right angles to the reproduced regressors."""
        exact = self.scale[:-1, list(self.reproduced)]
        return np.linalg.qr(exact, mode="complete")[0][:, len(self.reproduced) :]

    def in_user_units(self, a: Array, covariance: Array) -> tuple[Array, Array]:
        """The user's coefficients and their covariance, from a and the covariance of theta."""
        if len(covariance) <= FEW_COEFFICIENTS:
            return kernels.in_user_units(self.to_user, a, covariance)
        return self.user_coefficients(a), linalg.congruence(self.to_user[:, :-1], covariance)


def direction(theta: Array) -> Array:
    """The direction a = [-theta, 1], with which the residual is U a."""
    a = np.empty(len(theta) + 1)
    a[:-1], a[-1] = -theta, 1.0
    return a


def least_squares_direction(m: Array) -> Array:
    """The a = [-theta, 1] that minimises |m a|."""
    return direction(linalg.least_squares(m[:, :-1], m[:, -1]))


def least_criterion(m: Array) -> float:
    """The least |m a|^2. With m the moments whitened by their covariance, it is Hansen's J."""
    residual = m @ least_squares_direction(m)
    return float(residual @ residual)


def _reproduced(names: Sequence[str], scale: Array, split: Split) -> tuple[int, ...]:
    """The regressors with an exact first stage. Refuses a model that is degenerate otherwise."""
    tail = split.tail
    found: list[int] = []
    while True:
        variable, fault = kernels.find_degenerate(scale, tail, split.sizes)
        if fault != kernels.EXACT_FIRST_STAGE:
            _refuse_collinear(names, variable, fault)
            return tuple(found)
        found.append(variable)
        if len(found) == len(names) - 1:
            raise IdentificationError(
                f"The first stage is exact: the instruments and controls reproduce "
                f"{listing(names[:-1])}, so nothing is endogenous. Remove the copy from the "
                "instruments, or use a control."
            )
        tail = tail.copy()
        tail[0, variable] = split.sizes[variable]  # so that the search goes on past it


def _refuse_collinear(names: Sequence[str], variable: int, fault: int) -> None:
    if fault == kernels.COLLINEAR and variable < len(names) - 1:
        raise IdentificationError(
            f"The endogenous regressor {names[variable]!r} is constant, or collinear with the "
            "controls and the endogenous regressors before it."
        )
    if fault == kernels.COLLINEAR:
        raise IdentificationError(
            f"The outcome {names[variable]!r} is an exact linear function of the regressors, so "
            "there is no error term to estimate with."
        )
