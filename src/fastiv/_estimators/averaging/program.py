"""The constrained averaging weights as a quadratic program for cvxpy.

Minimise t'H t / 2 + f't subject to D t <= h, in the tail sums t_2, ..., t_G. They condition the
program far better than the weights do.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fastiv._errors import SolverError
from fastiv._estimators.averaging.criterion import Criterion
from fastiv._types import Array, Mask, Sparse
from fastiv.kernels.averaging_criterion import quadratic_form
from fastiv.kernels.averaging_weights import from_tail_sums, pool

if TYPE_CHECKING:
    from cvxpy.reductions.solvers.solving_chain import SolvingChain

_TOLERANCES = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}


@functools.cache
def _quiet_problem() -> type:
    """A subclass of cvxpy's Problem that gives no warning of low accuracy.

    Filtering the warning would change the filters of every thread.
    """
    import cvxpy as cp

    class QuietProblem(cp.Problem):
        def unpack_results(
            self, solution: object, chain: SolvingChain, inverse_data: object
        ) -> None:
            found = chain.invert(solution, inverse_data)
            if found.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                raise cp.SolverError(f"status {found.status}")
            self.unpack(found)

    return QuietProblem


def solve_with_cvxpy(criterion: Criterion, rho: float, lower: float, upper: float) -> Array:
    """The weights between these bounds that minimise the criterion plus the ridge rho w'w."""
    import cvxpy as cp

    H, f = _objective(criterion, rho)
    D, h = _bounds(len(f) + 1, lower, upper)
    t = cp.Variable(len(f))
    bounds = D @ t <= h
    program = _quiet_problem()(cp.Minimize(cp.quad_form(t, cp.psd_wrap(H)) / 2 + f @ t), [bounds])
    try:
        program.solve(solver="CLARABEL", **_TOLERANCES)
    except cp.SolverError as error:
        raise _failure(str(error)) from error
    if t.value is None:
        raise _failure("it gave no solution")
    tails = _polish(H, f, D, h, bounds.dual_value > h - D @ t.value)
    return np.clip(from_tail_sums(np.append(1.0, tails)), lower, upper)


def _objective(criterion: Criterion, rho: float) -> tuple[Array, Array]:
    """The program's H and f, scaled to be near one."""
    k, b, a, B, delta, noise = *criterion.terms, float(criterion.noise)
    if rho == 0 and delta + b[1:].min() <= 0:  # only on P, where this keeps the global minimum
        b = np.maximum(pool(k, b), 0)
    A = quadratic_form(k, b, a, delta, noise) + rho * np.eye(len(k))
    H = np.diff(np.diff(A, axis=0), axis=1)
    f = np.diff(A[0]) + (noise - B / 2) * k[1:]
    scale = np.median(H.diagonal()) + noise
    return (H + H.T) / (2 * scale), f / scale


def _bounds(size: int, lower: float, upper: float) -> tuple[Sparse, Array]:
    """The D and h for which D t <= h keeps every weight between ``lower`` and ``upper``."""
    first = np.eye(1, size)[0]  # w = first + steps t
    steps = sparse.eye_array(size, size - 1, k=-1) - sparse.eye_array(size, size - 1)
    if upper == np.inf:
        return -steps.tocsr(), first - lower
    return sparse.vstack([-steps, steps], format="csr"), np.append(first - lower, upper - first)


def _polish(H: Array, f: Array, D: Sparse, h: Array, active: Mask) -> Array:
    """The exact optimum on the bounds that the solver found active, checked for optimality.

    An interior-point solution is good to about five digits, and worse near a degenerate bound.
    """
    size = len(f)
    for _ in range(20):
        held = np.flatnonzero(active)[:size]  # one more would repeat the others
        rows = D[held].toarray()
        system = np.block([[H, rows.T], [rows, np.zeros((len(held),) * 2)]])
        try:
            solution = np.linalg.solve(system, np.append(-f, h[held]))
        except np.linalg.LinAlgError:
            break
        violation, pull = D @ solution[:size] - h, solution[size:]
        if not np.isfinite(solution).all():
            break
        active = np.isin(np.arange(len(h)), held)
        if violation.max() > 1e-10:
            active[violation.argmax()] = True
        elif pull.min(initial=0) < -1e-10:
            active[held[pull.argmin()]] = False
        else:
            return solution[:size]
    raise _failure("its solution is not optimal")


def _failure(reason: str) -> SolverError:
    return SolverError(f"cvxpy found no averaging weights: {reason}. Try solver='compiled'.")
