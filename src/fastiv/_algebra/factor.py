"""The triangular factor of [controls, instruments, endogenous regressors, outcome].

Estimators see the data in standard form. The controls are an orthonormal Qw. The variables
Y = [X, y] have the controls partialled out and are orthonormal too, so that y stands for the
scaled OLS residual. With U = [Qw, X, y] this makes U'U = I, no estimate depends on units, and
the residual of coefficients theta = [controls, endogenous] is U a with a = [-theta, 1].
"""

from collections.abc import Sequence

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.span import Span
from fastiv._errors import IdentificationError
from fastiv._types import Array
from fastiv.kernels import factor as kernels


class Factor:
    """Everything about a linear model that takes no further pass over the rows.

    Attributes
    ----------
    n, g, l, k
        Rows, endogenous regressors, and the ranks of the controls and of the instruments.
    explained : (k, g + 1)
        Coordinates of Y on the instruments, each orthonormalised against all before it.
    unexplained : (g + 1, g + 1)
        A square root of Y'M Y.
    A : (g + 1, g + 1)
        Y'Pt Y.
    scale : (g + 1, g + 1)
        Upper triangular; Y scale gives the partialled variables in the user's units.
    control_map : (l, l)
        Qw = W control_map, for the user's kept controls W.
    levels : (l, g + 1)
        What partialling out removed: the variables with their levels are Y + Qw levels.
    to_user : (g + l, l + g + 1)
        Maps a = [-theta, 1] to the user's coefficients, endogenous regressors first.
    """

    def __init__(self, span: Span, n: int, l: int, names: Sequence[str]) -> None:
        self.span, self.n, self.l = span, n, l
        self.g, self.k = len(names) - 1, len(span.inverse) - l
        self.df_first_stage = n - l - self.k
        self.scale, self.unscale, self.explained, self.unexplained, self.A = kernels.standardize(
            span.coordinates[l:], span.tail
        )
        _refuse_degenerate(
            names, *kernels.find_degenerate(self.scale, span.tail, span.variable_sizes)
        )
        self.control_map = span.recoding.undo(span.inverse[:l, :l])
        levels = span.coordinates[:l].copy()
        if span.recoding.shift is not None:
            levels[0] += span.variable_shift / self.control_map[0, 0]
        self.levels = levels.dot(self.unscale)
        self.to_user = kernels.user_map(self.control_map, self.levels, self.unscale)
        self._jacobian = self.to_user[:, :-1].copy()

    def user_coefficients(self, a: Array) -> Array:
        """An ``a`` of length g + 1 leaves the controls at their least-squares values."""
        return self.to_user[:, -len(a) :].dot(a)

    def user_covariance(self, covariance: Array) -> Array:
        return small.congruence(self._jacobian, covariance)


def direction(theta: Array) -> Array:
    """a = [-theta, 1], so that the residual is U a."""
    a = np.empty(len(theta) + 1)
    a[:-1], a[-1] = -theta, 1.0
    return a


def _refuse_degenerate(names: Sequence[str], variable: int, fault: int) -> None:
    if fault == kernels.EXACT_FIRST_STAGE:
        raise IdentificationError(
            f"The first stage is exact: the instruments and controls reproduce "
            f"{names[variable]!r}. Remove its copy from the instruments, or make it a control."
        )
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
