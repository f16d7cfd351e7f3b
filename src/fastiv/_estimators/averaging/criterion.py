"""Preliminary estimates, and the criteria that Kuersteiner and Okui (2009) build from them."""

from dataclasses import dataclass

import numpy as np

from fastiv._algebra import small
from fastiv._estimators.averaging.nested import NestedModels, refuse_leverage_one
from fastiv._problem import require_relevance
from fastiv._types import Array, lazy
from fastiv.kernels import criterion as kernels


@dataclass
class Criterion:
    """N S(w), in the notation of `fastiv.kernels.criterion` and the standard form."""

    k: Array
    b: Array
    a: float
    B: float
    delta: float
    noise: float
    is_convex: bool  # whatever the data

    @property
    def terms(self) -> tuple[Array, Array, float, float, float]:
        return self.k, self.b, self.a, self.B, self.delta

    @lazy
    def single_models(self) -> Array:
        return kernels.single_models(*self.terms)

    @lazy
    def ridge(self) -> float:
        return kernels.ridge(self.k, self.b, self.a, self.delta, self.noise)


class Target:
    """The first stage of x = X inv(H) lambda, and the model g0 that fits it best."""

    def __init__(self, models: NestedModels, target: Array, rule: str) -> None:
        form = models.form
        g, N = form.g, models.N
        self.models = models
        self.H_inverse = N * small.inverse(form.A[:g, :g])
        self.target = target.dot(form.unscale[:g, :g])
        self.v = self.H_inverse.dot(self.target)
        squares = models.residual_squares(self.v)
        if rule == "mallows":
            scores = squares + models.sizes * (2 * squares[-1] / N)
        else:
            scores = models.cross_validation(self.v)
            refuse_leverage_one(scores, models.sizes.tolist(), "preliminary='mallows'")
        self.g0 = int(scores.argmin())
        require_relevance(
            models.moments[self.g0],
            models.problem.sample.names.variables,
            f"The first {models.sizes[self.g0]} instruments, which give the preliminary estimates,",
        )
        self.sl2 = float(squares[self.g0]) / N
        fit = form.explained[:, :g].dot(self.v) ** 2
        self.block_fit = np.add.reduceat(fit, models.sizes - models.k.astype(int)) / models.k


def criteria(target: Target, root: float) -> dict[str, Criterion]:
    """Every criterion, from the fit of model g0 alone with this L."""
    models = target.models
    g, N = models.form.g, models.N
    projected, identity = models.moments[target.g0][:g], small.identity(g + 1)[:g]
    moments = projected - root * identity
    residual = small.null_direction(moments)[0]

    se2 = float(residual.dot(residual)) / N
    s = (identity - projected).dot(residual) / N
    sle2, noise = float(target.v.dot(s)) ** 2, se2 * target.sl2
    leverage = float(s.dot(target.H_inverse).dot(s) * target.target.dot(target.v))
    BN = 2 * (noise + (g + 2) * sle2 + leverage)
    k, b = models.k, se2 * target.block_fit - noise
    return {
        "full": Criterion(k, b, sle2, BN, noise + sle2, noise, is_convex=True),
        "simple": Criterion(k, b, sle2, 0.0, 0.0, noise, is_convex=False),
        "liml": Criterion(k, b, 0.0, 0.0, noise - sle2, noise, is_convex=False),
        "b2sls": Criterion(k, b, 0.0, 0.0, noise + sle2, noise, is_convex=True),
    }
