"""The triangular factor of [controls, instruments, endogenous regressors, outcome].

Estimators see the data in standard form. The controls are an orthonormal Qw. The variables
Y = [X, y] have the controls partialled out and are orthonormal too, so that y stands for the
scaled OLS residual. With U = [Qw, X, y] this makes U'U = I, no estimate depends on units, and
the residual of coefficients theta = [controls, endogenous] is U a with a = [-theta, 1].
"""

from collections.abc import Sequence

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.block import Block, Source
from fastiv._algebra.matrix import scale_rows
from fastiv._algebra.rank import NEGLIGIBLE
from fastiv._algebra.span import Span
from fastiv._errors import IdentificationError
from fastiv._types import Array, lazy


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
    """

    def __init__(self, source: Source, span: Span, n: int, l: int, names: Sequence[str]) -> None:
        self.span, self.n, self.l = span, n, l
        self.g, self.k = len(names) - 1, len(span.inverse) - l
        self.coordinates, tail = _split_variables(source, span)
        self.scale = small.triangle(np.concatenate([self.coordinates[l:], tail]))
        self._check_variables(tail, names)
        self.unscale = small.triangular_inverse(self.scale)
        self.explained = self.coordinates[l:] @ self.unscale
        self.unexplained = tail @ self.unscale
        self.A = self.explained.T @ self.explained

    def _check_variables(self, tail: Array, names: Sequence[str]) -> None:
        span = self.span
        sizes = np.sqrt(span.variable_gram.diagonal())
        if span.recoding.shift is not None:
            sizes += np.abs(span.variable_shift / self.control_map[0, 0])
        floors = (10 * NEGLIGIBLE * sizes).tolist()
        pivots, residuals = self.scale.diagonal().tolist(), (tail * tail).sum(axis=0).tolist()
        for j, name in enumerate(names[:-1]):
            if abs(pivots[j]) <= floors[j]:
                raise IdentificationError(
                    f"The endogenous regressor {name!r} is constant, or collinear with the "
                    "controls and the endogenous regressors before it."
                )
            if residuals[j] <= floors[j] ** 2:
                raise IdentificationError(
                    f"The first stage is exact: the instruments and controls reproduce {name!r}. "
                    "Remove its copy from the instruments, or make it a control."
                )
        if abs(pivots[-1]) <= floors[-1]:
            raise IdentificationError(
                f"The outcome {names[-1]!r} is an exact linear function of the regressors, so "
                "there is no error term to estimate with."
            )

    @lazy
    def control_map(self) -> Array:
        """Qw = W control_map, for the user's kept controls W."""
        return self.span.recoding.undo(self.span.inverse[: self.l, : self.l])

    @lazy
    def levels(self) -> Array:
        """What partialling out removed: the variables with their levels are Y + Qw levels."""
        coordinates = self.coordinates[: self.l].copy()
        if self.span.recoding.shift is not None:
            coordinates[0] += self.span.variable_shift / self.control_map[0, 0]
        return coordinates @ self.unscale

    @lazy
    def to_user(self) -> Array:
        """Maps a = [-theta, 1] to the user's coefficients, endogenous regressors first."""
        g, l = self.g, self.l
        out = np.zeros((g + l, l + g + 1))
        out[:g, l:] = -self.unscale[:g]
        out[g:, :l] = -self.control_map
        out[g:, l:] = self.control_map @ self.levels
        return out * self.scale[g, g]

    def user_coefficients(self, a: Array) -> Array:
        """An ``a`` of length g + 1 leaves the controls at their least-squares values."""
        return self.to_user[:, -len(a) :] @ a

    def user_covariance(self, covariance: Array) -> Array:
        jacobian = self.to_user[:, :-1]
        return jacobian @ covariance @ jacobian.T


def direction(theta: Array) -> Array:
    """a = [-theta, 1], so that the residual is U a."""
    a = np.empty(len(theta) + 1)
    a[:-1], a[-1] = -theta, 1.0
    return a


def _split_variables(source: Source, span: Span) -> tuple[Array, Array]:
    """Q'Y and a square root of Y'M Y, from the rows again if subtraction would cancel."""
    coordinates, total = span.coordinates, span.variable_gram
    tail = small.cholesky(total - coordinates.T @ coordinates)
    least_share = max(1e-8 * span.condition, 1e-5)
    if tail is not None and (tail.diagonal() ** 2 > least_share * total.diagonal()).all():
        return coordinates, tail

    def residual_sums(block: Block) -> tuple[Array, Array]:
        columns = span.recoding(block.columns)
        residual = block.variables - span.variable_shift - columns.times(span.inverse @ coordinates)
        overlap = span.inverse.T @ columns.cross(scale_rows(residual, block.weights))
        return overlap, small.triangle(scale_rows(residual, block.root_weights))

    for _ in range(2):  # the second pass measures residuals free of the first one's rounding
        overlap, tail = source.reduce(
            residual_sums, lambda a, b: (a[0] + b[0], small.stack_triangles(a[1], b[1]))
        )
        coordinates = coordinates + overlap
        if (np.abs(overlap) < 1e-6 * np.linalg.norm(tail, axis=0)).all():
            break
    assert tail is not None
    return coordinates, tail
