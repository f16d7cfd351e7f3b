"""The residual of a conditional model, in the layout's order of rows."""

import numpy as np

from fastiv._estimators.conditional.windows import Layout
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.linear import LinearMoments
from fastiv._types import Array

_OUTLYING = 5.0  # times the median absolute residual


class Residual:
    """A model's residual g(a), callable on a direction, with the rows in the layout's order.

    ``to_user`` maps a to the user's coefficients.
    """

    def __init__(self, moments: Moments, layout: Layout) -> None:
        self.moments, self.layout = moments, layout
        self.K, self.description, self.is_linear = moments.K, moments.description, moments.is_linear
        self.to_user, self.unit = moments.to_user, moments.residual_unit
        if isinstance(moments, LinearMoments):
            self._constant = self._derivatives(np.eye(self.K + 1)[-1])
            self._resist_outliers(moments)

    def _resist_outliers(self, moments: LinearMoments) -> None:
        """Move the origin from OLS to a trimmed fit if outliers have dragged it away.

        Windows are free of scale, so those without an outlier would otherwise lose their digits,
        and the scan its resolution.
        """
        R, e, origin = self._constant[:-1], self._constant[-1] * self.unit, self.to_user[:, -1]
        axes, typical = self.to_user[:, :-1] / self.unit, np.median(np.abs(e))
        if not 0 < _OUTLYING * typical < np.sqrt(np.mean(e**2)):
            return
        for _ in range(20):
            kept = np.abs(e) < _OUTLYING * typical
            origin = origin - axes @ np.linalg.lstsq(R[:, kept].T, e[kept])[0]
            e = moments.equation.user_residuals(origin)[self.layout.order]
            before, typical = typical, np.median(np.abs(e))
            if not 0 < typical < before / 2:
                break
        if typical > 0:
            self.unit = float(2 * typical * np.sqrt(len(e)))
            self._constant[-1] = e / self.unit
            self.to_user = np.column_stack([axes * self.unit, origin])

    def size(self) -> int:
        """About how many numbers it holds, with its layout."""
        return self.layout.nobs * (self.K + self.layout.dimension + 5)

    def _derivatives(self, a: Array) -> Array:
        return np.take(self.moments.residual(a)[1]().T, self.layout.order, axis=1)

    def U(self, a: Array) -> Array:
        """The residual's derivatives, with a row for each entry of a."""
        return self._constant if self.is_linear else self._derivatives(a)

    def __call__(self, a: Array) -> Array:
        if self.is_linear:
            return a.dot(self._constant)
        return self.moments.residual(a)[0][self.layout.order]
