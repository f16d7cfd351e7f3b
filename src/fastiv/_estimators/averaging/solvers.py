"""The search for the averaging weights that minimise a criterion over a named set."""

import math
from typing import NamedTuple

import numpy as np

from fastiv._errors import InputError, SolverError
from fastiv._estimators.averaging.criterion import Criterion
from fastiv._estimators.averaging.program import solve_with_cvxpy
from fastiv._types import Array
from fastiv.kernels import averaging_criterion as criterion_kernels
from fastiv.kernels import averaging_weights as kernels

_BOUNDS = {"U": (-np.inf, np.inf), "C": (-1.0, 1.0), "P": (0.0, np.inf), "Ps": (0.0, np.inf)}
WEIGHT_SETS = (*_BOUNDS, "B", "DN", "KGMM", "all")


class Choice(NamedTuple):
    """The chosen averaging weights, and how a criterion that is not convex was treated.

    For a batch the weights have a row for each sample, which is NaN if none were found.
    """

    weights: Array
    ridge: float = 0.0  # these two are the first sample's
    fallback: bool = False  # U or C had no minimum, so these are the weights of P


def choose_weights(criterion: Criterion, name: str, nonconvex: str, solver: str) -> Choice:
    """Minimise the criterion over the weight set of this name."""
    size, shape = len(criterion.k), criterion.b.shape
    if name == "B":
        return Choice(_bias_free(criterion))
    if name == "KGMM":
        return Choice(criterion_kernels.best_equal_weights(*criterion.by_sample).reshape(shape))
    if name in ("DN", "all") or size == 1:
        best = criterion.single_models.argmin(-1, keepdims=True) if name == "DN" else size - 1
        return Choice(np.zeros(shape) + (np.arange(size) == best))

    k, b, numbers = criterion.by_sample
    rho, bounds, fallback = np.zeros(len(b)), np.full((len(b), 2), _BOUNDS[name]), False
    if not criterion.is_convex:
        if nonconvex == "ridge":
            rho = criterion.ridge
        elif name in ("U", "C"):
            is_unbounded = criterion.delta + b[:, 1:].min(axis=1) <= 0
            bounds[is_unbounded], fallback = _BOUNDS["P"], bool(is_unbounded[0])
    if solver == "cvxpy" and (name != "U" or fallback):
        weights = solve_with_cvxpy(criterion, rho.item(), *bounds[0].tolist())
    else:
        weights = kernels.minima(k, b, numbers, rho, bounds).reshape(shape)
    if weights.ndim == 1 and math.isnan(weights[0]):
        raise SolverError("The compiled solver found no averaging weights. Try solver='cvxpy'.")
    return Choice(weights, rho.item(0), fallback)


def _bias_free(criterion: Criterion) -> Array:
    """The weights that minimise the criterion subject to K'w = 0, so without leading bias."""
    k, e = criterion.k, criterion.delta[..., None] + criterion.b
    if len(k) < 2:
        raise InputError("weights='B' needs at least two nested models; this model has one.")
    t = 1 - k.sum() / (k[1:] / e[..., 1:]).sum(axis=-1, keepdims=True) / e
    t[..., 0] = 1.0
    return -np.diff(t, append=0.0)
