"""Preliminary estimates, and the criteria that Kuersteiner and Okui (2009) build from them.

For a batch, what depends on the data has the samples along a further, first axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._estimators.averaging.nested import NestedModels, later_sums, matrix_times
from fastiv._types import Array
from fastiv.kernels import averaging_criterion as kernels


@dataclass
class Criterion:
    """The approximate mean squared error S(w) of an average, as the terms of N S(w).

    They are in standard form, and in the notation of `fastiv.kernels.averaging_criterion`.
    """

    k: Array
    b: Array
    a: Array
    B: Array
    delta: Array
    noise: Array
    is_convex: bool  # whatever the data

    @property
    def terms(self) -> tuple[Array, Array, float, float, float]:
        """The arguments k, b, a, B and delta that the kernels take for a single sample."""
        return self.k, self.b, float(self.a), float(self.B), float(self.delta)

    @cached_property
    def by_sample(self) -> tuple[Array, Array, Array]:
        """The arguments for a batch: k, and a row for each sample of b and [a, B, delta, noise]."""
        numbers = np.array([self.a, self.B, self.delta, self.noise]).T.reshape(-1, 4)
        return self.k, self.b.reshape(-1, len(self.k)), np.ascontiguousarray(numbers)

    @cached_property
    def single_models(self) -> Array:
        """The criterion with all weight on each model in turn."""
        K, linear = self.k.cumsum(), self.delta - self.B
        return self.a[..., None] * K**2 + linear[..., None] * K + later_sums(self.k * self.b)

    @cached_property
    def ridge(self) -> Array:
        """For each sample, the least multiple of w'w that makes the criterion's matrix convex."""
        return kernels.ridges(*self.by_sample)


class Target:
    """The combination of regressors whose error is minimised, with its preliminary first stage.

    For the combination lambda of the coefficients it is x = X inv(H) lambda, and g0 is the nested
    model that fits x best. ``rule`` gives the models' scores for that fit; the default is
    Mallows's.
    """

    def __init__(
        self, models: NestedModels, target: Array, rule: Callable[[Array], Array] | None = None
    ) -> None:
        form, N = models.form, models.N
        self.models = models
        self.H_inverse = N * linalg.null_direction(np.ascontiguousarray(form.A[..., :-1, :]))[1]
        self.target = np.vecdot(form.unscale[..., :-1, :-1].mT, target)
        self.v = matrix_times(self.H_inverse, self.target)
        squares = models.residual_squares(self.v)
        scores = rule(self.v) if rule else squares + models.sizes * (2 * squares[..., -1:] / N)
        self.g0 = scores.argmin(axis=-1)
        self.moments, self.sl2 = self.at_g0(models.moments), self.at_g0(squares) / N
        self.block_fit = models.fits(self.v) / models.k

    def at_g0(self, values: Array) -> Array:
        """The preliminary model's entry of an array that has one for each model."""
        return values[np.arange(len(values)), self.g0] if self.g0.ndim else values[self.g0]


def criteria(target: Target, family: str, roots: Array) -> dict[str, Criterion]:
    """Every criterion by name, from the family's fit of model g0. B2SLS starts from 2SLS."""
    models = target.models
    g, N = models.form.g, models.N
    root = target.at_g0(roots) * (family != "b2sls")
    projected, identity = target.moments[..., :g, :], linalg.identity(g + 1)[:g]
    residual = linalg.null_direction(projected - root[..., None, None] * identity)[0]

    se2 = np.vecdot(residual, residual) / N
    s = matrix_times(identity - projected, residual) / N
    sle2, noise = np.vecdot(target.v, s) ** 2, se2 * target.sl2
    leverage = np.vecdot(s, matrix_times(target.H_inverse, s)) * np.vecdot(target.target, target.v)
    BN, zero = 2 * (noise + (g + 2) * sle2 + leverage), 0 * noise
    k, b = models.k, se2[..., None] * target.block_fit - noise[..., None]
    return {
        "full": Criterion(k, b, sle2, BN, noise + sle2, noise, is_convex=True),
        "simple": Criterion(k, b, sle2, zero, zero, noise, is_convex=False),
        "liml": Criterion(k, b, zero, zero, noise - sle2, noise, is_convex=False),
        "b2sls": Criterion(k, b, zero, zero, noise + sle2, noise, is_convex=True),
    }
