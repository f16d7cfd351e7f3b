"""Moments from the user's callables, in direction form: g(a) = a[-1] g(beta(a)).

beta = origin + axes theta. The axes make the Jacobian rows orthonormal, as the standard form does
for a linear model, so that searches and difference quotients do not depend on units.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.joining import side_by_side
from fastiv._equation.description import Description, Fingerprint
from fastiv._equation.standard_form import direction
from fastiv._errors import IdentificationError, InputError, listing
from fastiv._estimators.moments.conditions import (
    Candidates,
    Moments,
    RowsAtPoint,
    finite_or_infinite,
)
from fastiv._estimators.moments.first_weight import UserMoments, coordinates_on
from fastiv._estimators.moments.grids import cover
from fastiv._estimators.moments.rows import GeneralRows, MomentRows, ProductRows
from fastiv._inference.weighting import cue_value, whiten
from fastiv._read.callables import MomentSample, orthonormal_basis
from fastiv._sample.conditioning import Conditioning, conditioning, matrix_variables
from fastiv._sample.named_columns import NamedColumns
from fastiv._types import Array, Shared
from fastiv.kernels.minimum import Point


class NonlinearMoments(Shared, Moments):
    """The moment conditions of a `MomentModel`, evaluated by calling the user's functions."""

    is_linear = False

    def __init__(self, sample: MomentSample) -> None:
        super().__init__()
        self.sample, self.dependence = sample, sample.dependence
        self.K, self.Z = len(sample.start), sample.instruments
        self.has_instruments = self.Z is not None
        self.M = sample.width if self.Z is None else self.Z.shape[1]
        if self.Z is None:  # a residual may still be identified conditionally
            self.require_identified()
        if sample.nobs <= self.M:
            raise IdentificationError(f"There are as many moments as rows ({sample.nobs}).")
        self.description = Description(
            outcome="a moment model",
            coefficients=sample.names,
            n_endogenous=self.K,
            nobs=sample.nobs,
            n_instruments=self.M,
            n_controls=0,
            dropped_columns=sample.dropped_columns,
            dropped_rows=sample.dropped_rows,
            cluster_counts=self.dependence.cluster_counts,
            dependence=self.dependence.kind,
            panel=self.dependence.panel,
            cautions=sample.cautions,
        )
        self._latest: tuple[bytes, MomentRows] | None = None
        self._place_origin(sample.start)
        if not self._place_origin(self._preliminary()):
            raise IdentificationError(
                f"The moments do not identify {listing(sample.names)}: their Jacobian is singular "
                "near the start. Check that each coefficient matters, or try another start."
            )
        sizes = np.array([[self.M], [self.residual_unit]])
        self.description.fingerprint = Fingerprint(self.to_user, (sizes,))

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_latest": None}  # those rows hold local functions

    @property
    def cache(self) -> Shared:
        return self

    def _preliminary(self) -> Array:
        """A consistent estimate, or the start if none is found.

        Scales taken at a poor start are far off, so the fit is repeated until it stays put.
        """
        origin = direction(np.zeros(self.K))
        for _ in range(30):
            a, found = (
                self.minimize(np.eye(self.M), origin)
                if self.M >= self.K
                else self._residual_least_squares(origin)
            )
            beta, unit = self.to_user @ a, self.residual_unit
            if np.array_equal(a, origin) and not found:
                break
            try:
                self._place_origin(beta)
            except InputError:  # it has run to the edge of the domain
                break
            if found and 0.5 < self.residual_unit / unit < 2:
                return beta
        return self.sample.start

    def _place_origin(self, origin: Array) -> bool:
        """Put the origin and the axes at these coefficients, and say if the axes have full rank."""
        values = self.sample.values(origin)
        units = np.sqrt(np.mean(values**2, axis=0))
        self.units = np.where(units > 0, units, 1.0) * np.sqrt(self.sample.nobs)
        self.residual_unit = float(self.units.max())
        scales = [self._scale(origin, values, j) for j in range(self.K)]
        self.to_user, self._latest = np.column_stack([-np.diag(scales), origin]), None
        rows = self._derivatives(origin).reshape(-1, self.K)
        if not np.isfinite(rows).all():
            raise InputError(f"The Jacobian has NaN or infinite values at {origin.tolist()}.")
        factor = linalg.triangle(rows / np.sqrt(self.sample.width))
        if np.abs(factor.diagonal()).min() < 1e-8:
            return False
        self.to_user[:, :-1] = self.to_user[:, :-1] @ linalg.triangular_inverse(factor)
        return True

    def _scale(self, origin: Array, values: Array, j: int) -> float:
        """About the change in coefficient j that moves the moments by their own size."""
        step, unit = 1e-4 * (abs(origin[j]) or 1.0), np.eye(self.K)[j]
        for _ in range(12):
            change = np.linalg.norm(
                (self.sample.values(origin + step * unit) - values) / self.units
            )
            if 1e-6 < change < 1e-2:
                return float(step / change)
            if change == 0:
                step *= 1e4
            elif np.isfinite(change):
                step *= np.clip(1e-4 / change, 1e-4, 1e4)
            else:  # the step left the domain
                step *= 1e-4
        return abs(origin[j]) or 1.0

    def _values(self, beta: Array) -> Array:
        """The residuals, or all the moments, in units that give each column norm one."""
        return self.sample.values(beta) / self.units

    def _derivatives(self, beta: Array) -> Array:
        """The derivatives of `_values` in a[:-1], along the last axis."""
        axes = self.to_user[:, :-1]
        if self.sample.has_jacobian:
            return (self.sample.jacobian(beta) @ axes) / self.units[..., None]
        h = 1e-5
        changes = [self._values(beta + h * axis) - self._values(beta - h * axis) for axis in axes.T]
        return np.stack(changes, axis=-1) / (2 * h)

    def rows(self, a: Array) -> MomentRows:
        """The moments of every row at a. The latest are kept, since a search asks again."""
        latest = self._latest
        if latest is None or latest[0] != a.tobytes():
            latest = self._latest = a.tobytes(), self._rows(a)
        return latest[1]

    def residual(self, a: Array) -> tuple[Array, Callable[[], Array]]:
        """The residuals or moments at a, and the function that gives their derivatives in a."""
        beta = self.to_user @ a / a[-1]
        values = self._values(beta)

        def derivatives() -> Array:
            leading = self._derivatives(beta)
            last = values - leading @ a[:-1] / a[-1]
            return np.concatenate([leading, last[..., None]], axis=-1)

        return a[-1] * values, derivatives

    def _rows(self, a: Array) -> MomentRows:
        values, derivatives = self.residual(a)
        if self.Z is None:
            return GeneralRows(values, derivatives, self.sample.clusters)
        Z = Columns(self.Z)
        return ProductRows(Z, values, lambda: Columns(derivatives()), self.sample.clusters)

    def at(self, a: Array) -> RowsAtPoint[MomentRows]:
        rows = self.rows(a)
        return RowsAtPoint(self.dependence, lambda work: work(rows))

    def total(self, a: Array) -> Array:
        """The sum of the moments over the rows."""
        return self.rows(a).g.dense.sum(axis=0)

    def second_derivatives(
        self, a: Array, contract: Callable[[Array], Array | np.floating]
    ) -> Array:
        """The Hessian in a, on the last two axes, of a linear function of `residual`."""
        beta, axes, h = self.to_user @ a / a[-1], self.to_user[:, :-1].T, 2e-4
        centre = self._values(beta)

        def bend(axis: Array) -> Array | np.floating:
            ends = self._values(beta + h * axis) + self._values(beta - h * axis)
            return contract(ends - 2 * centre) / h**2

        own = [bend(axis) for axis in axes]
        hessian = np.empty((*np.shape(own[0]), self.K, self.K))
        for i, j in itertools.combinations_with_replacement(range(self.K), 2):
            mixed = own[i] if i == j else (bend(axes[i] + axes[j]) - own[i] - own[j]) / 2
            hessian[..., i, j] = hessian[..., j, i] = mixed
        chain = np.column_stack([np.eye(self.K), -a[:-1] / a[-1]])
        return chain.T @ hessian @ chain / a[-1]

    def curvature(self, a: Array, lam: Array, weights: Callable[[MomentRows], Array]) -> Array:
        own = weights(self.rows(a))
        loadings = np.outer(own, lam) if self.Z is None else own * (self.Z @ lam)
        return self.second_derivatives(a, lambda values: np.vdot(loadings, values))

    def total_curvature(self, a: Array, sigma: Array) -> Array:
        Z = self.Z
        hessians = self.second_derivatives(a, lambda each: each.sum(0) if Z is None else each @ Z)
        return np.tensordot(hessians[:, :-1, :-1], sigma)

    def cue_point(self, a: Array, center: bool) -> Point:
        if not np.isfinite(self.rows(a).g.dense).all():
            return Point(a, np.inf)
        return finite_or_infinite(super().cue_point(a, center))

    def as_written(self) -> UserMoments:
        if self.Z is None:
            return UserMoments(np.diag(self.units), np.arange(self.M))
        columns, names = self.sample.raw_instruments
        coordinates = coordinates_on(Columns(self.Z), columns, None) * self.residual_unit
        return UserMoments(coordinates, self.sample.independent, names)

    def first_step(self, root: Array | None) -> tuple[Array, bool]:
        start = direction(np.zeros(self.K))
        if root is None:
            return self.minimize(np.eye(self.M), start)
        return self._weighted_minimum(lambda values: root @ values, start)

    def minimize(self, factor: Array, start: Array) -> tuple[Array, bool]:
        return self._weighted_minimum(lambda values: whiten(factor, values), start)

    def _weighted_minimum(
        self, weigh: Callable[[Array], Array], start: Array
    ) -> tuple[Array, bool]:
        return _least_squares(
            lambda a: weigh(self.total(a)), lambda a: weigh(self.jacobian(a)), start
        )

    def candidates(self, center: bool) -> Candidates:
        points, neighbours = cover(self.K + 1)
        values = np.array([self._rough_value(a, center) for a in points])
        return Candidates(points, values, neighbours, is_profiled=False)

    def is_tame(self, a: Array) -> bool:
        """Whether the moments stay below ten times the size that linear ones would have."""
        return bool(np.linalg.norm(self.residual(a)[0]) < 10 * np.sqrt(self.sample.width))

    def _rough_value(self, a: Array, center: bool) -> float:
        if not self.is_tame(a):
            return np.inf
        return cue_value(self.covariance(a, center), self.total(a))[0]

    def _residual_least_squares(self, start: Array) -> tuple[Array, bool]:
        """The direction with the least sum of squared residuals, and whether it was found."""
        return _least_squares(lambda a: self.residual(a)[0], lambda a: self.residual(a)[1](), start)

    @cached_property
    def _least_squares_variance(self) -> float:
        a, _ = self._residual_least_squares(direction(np.zeros(self.K)))
        return float(np.mean(self.sample.values(self.to_user @ a) ** 2))

    def least_squares_pull(self, frozen: Array, sigma2: float | None) -> Callable[[Array], Array]:
        if self.Z is None:
            raise InputError(
                "The fuller penalty needs a residual: use MomentModel.from_residual, or "
                "penalty='ridge'."
            )
        ratio = self.units**2 / (self.sample.nobs * (sigma2 or self._least_squares_variance))
        slopes = self.residual(frozen)[1]()[:, :-1]
        return lambda a: ratio * slopes.T @ self.residual(a)[1]()

    def conditioning(self, discrete: Sequence[str]) -> Conditioning:
        if self.Z is None:
            raise InputError("Conditioning needs a residual: use MomentModel.from_residual.")
        variables = matrix_variables(*self.sample.raw_instruments, controls=0)
        return conditioning(variables, self.sample.dropped_columns, discrete)

    def with_instruments(self, pieces: Sequence[NamedColumns]) -> Moments:
        sample = copy.copy(self.sample)
        sample.instruments = orthonormal_basis(side_by_side([piece.values for piece in pieces]))[0]
        moments = NonlinearMoments(sample)
        moments.require_identified()
        moments.description = moments.description.as_part_of(self.description)
        return moments


def _least_squares(
    values: Callable[[Array], Array], jacobian: Callable[[Array], Array], start: Array
) -> tuple[Array, bool]:
    """The a = [-theta, 1] with the least |values(a)|, and whether it was found."""
    from scipy.optimize import least_squares

    scale = np.linalg.norm(jacobian(start)[:, :-1]) or 1.0
    try:
        # The trust region starts as large as |x|, so x is measured from one, not from zero.
        fit = least_squares(
            lambda x: values(np.append(x - 1, 1.0)) / scale,
            start[:-1] + 1,
            lambda x: jacobian(np.append(x - 1, 1.0))[:, :-1] / scale,
            ftol=None,
            xtol=1e-12,
            gtol=1e-15,
            max_nfev=500,
        )
    except (ValueError, np.linalg.LinAlgError) as error:  # a Jacobian that is not finite
        if isinstance(error, InputError):
            raise
        return start, False
    # The solver's own tests depend on scale. At a minimum a Gauss-Newton step gains nothing.
    step = np.linalg.lstsq(fit.jac, fit.fun)[0]
    is_flat = np.linalg.norm(fit.jac @ step) <= 1e-5 * np.linalg.norm(fit.fun)
    is_minimum = is_flat or np.abs(step).max() < 1e-9
    return np.append(fit.x - 1, 1.0), bool(is_minimum and np.abs(fit.x).max() < 1e6)
