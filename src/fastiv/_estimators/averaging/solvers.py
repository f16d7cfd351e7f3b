"""Minimise a criterion over a set of weights."""

from typing import NamedTuple

import numpy as np

from fastiv._errors import InputError, SolverError
from fastiv._estimators.averaging.criterion import Criterion
from fastiv._estimators.averaging.program import solve_with_cvxpy
from fastiv._types import Array
from fastiv.kernels import criterion as criterion_kernels
from fastiv.kernels import weights as kernels

_BOUNDS = {"U": (-np.inf, np.inf), "C": (-1.0, 1.0), "P": (0.0, np.inf), "Ps": (0.0, np.inf)}
WEIGHT_SETS = (*_BOUNDS, "B", "DN", "KGMM", "all")


class Choice(NamedTuple):
    weights: Array
    ridge: float = 0.0
    fallback: bool = False  # U or C had no minimum, so these are the weights of P


def choose_weights(criterion: Criterion, name: str, nonconvex: str, solver: str) -> Choice:
    size = len(criterion.k)
    if name == "B":
        return Choice(_bias_free(criterion))
    if name == "KGMM":
        return Choice(criterion_kernels.best_equal_weights(*criterion.terms))
    if name in ("DN", "all") or size == 1:
        weights = np.zeros(size)
        weights[criterion.single_models.argmin() if name == "DN" else -1] = 1.0
        return Choice(weights)

    rho, fallback = 0.0, False
    if not criterion.is_convex:
        if nonconvex == "ridge":
            rho = criterion.ridge
        elif name in ("U", "C") and criterion.delta + criterion.b[1:].min() <= 0:
            name, fallback = "P", True
    solve = solve_with_cvxpy if solver == "cvxpy" and name != "U" else _compiled
    return Choice(solve(criterion, rho, *_BOUNDS[name]), rho, fallback)


def _bias_free(criterion: Criterion) -> Array:
    """The minimum subject to K'w = 0, which removes the leading bias term."""
    k, e = criterion.k, criterion.delta + criterion.b
    if len(k) < 2:
        raise InputError("weights='B' needs at least two nested models; this model has one.")
    t = 1 - k.sum() / (k[1:] / e[1:]).sum() / e
    t[0] = 1.0
    return kernels.from_tail_sums(t)


def _compiled(criterion: Criterion, rho: float, lower: float, upper: float) -> Array:
    if rho == 0 and lower == 0:
        return kernels.simplex_minimum(*criterion.terms)
    weights, solved = kernels.active_set(*criterion.terms, rho, lower, upper)
    if not solved:
        raise SolverError("The compiled solver found no averaging weights. Try solver='cvxpy'.")
    return weights
