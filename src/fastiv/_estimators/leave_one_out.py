"""Jackknife estimators whose instrument is a first stage fitted without the row itself.

A row of leverage one has no such fit, so these estimators drop it.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fastiv._algebra import pairs, small
from fastiv._algebra.columns import Columns
from fastiv._algebra.matrix import scale_rows, weighted_gram
from fastiv._algebra.rows import Rows
from fastiv._estimators.closed_form import Solution
from fastiv._estimators.jackknife import Jackknife, JackknifeDetails, add_pair_sum
from fastiv._inference.dependence import meat
from fastiv._inference.hadamard import had, had_partial
from fastiv._problem import Problem
from fastiv._types import Array


@dataclass(frozen=True)
class LeaveOneOut(Jackknife):
    @abstractmethod
    def _first_stage(self, rows: Rows, partial: bool) -> Array:
        """The instruments for the endogenous regressors."""

    def _moments(self, problem: Problem, partial: bool) -> tuple[Array, Array]:
        """F'Qw and F'Y."""
        FU = problem.total(lambda rows: rows.U.cross(self._first_stage(rows, partial))).T
        return FU[:, : problem.factor.l], FU[:, problem.factor.l :]


@dataclass(frozen=True)
class JIVE1(LeaveOneOut, title="JIVE1"):
    """The jackknife estimator of Angrist, Imbens and Krueger (1999): F = (P R - h R) / (1 - h).

    Covariances: many (default), robust, classical.

    Parameters
    ----------
    partial : bool, optional
        Partial the controls out first, which gives the IJIVE of Ackerberg and Devereux (2009).
        The default is to keep them in, as published.
    """

    def _first_stage(self, rows: Rows, partial: bool) -> Array:
        return rows.Y[:, :-1] - rows.V[:, :-1] / (1 - (rows.ht if partial else rows.h))[:, None]

    def _solve(self, problem: Problem) -> Solution:
        problem = problem.without_leverage_one()
        partial, l = self._is_partial(problem), problem.factor.l
        FW, FU = self._moments(problem, partial)
        if not partial:
            FU = np.vstack([np.eye(l, l + FU.shape[1]), np.hstack([FW, FU])])
        return Solution.of(
            problem,
            FU,
            lambda rows: rows.Qw.beside(self._first_stage(rows, partial)),
            JackknifeDetails(partial),
            self._warnings(problem, biased_by_controls=not partial),
        )

    def _covariance(self, solution: Solution, cov: str) -> Array:
        if cov != "many":
            return super()._covariance(solution, cov)
        problem, a = solution.problem, solution.a
        if solution.details.partial:
            pair_sum = had_partial(
                problem, lambda rows: scale_rows(rows.Y[:, :-1], rows.residuals(a) / (1 - rows.ht))
            )
        else:
            pair_sum = had(
                problem,
                lambda rows: rows.U.scaled(rows.residuals(a) / (1 - rows.h)),
                small.identity(len(a))[:, :-1],
            )
        return solution.sandwich(add_pair_sum(meat(problem, solution.scores, "robust"), pair_sum))


@dataclass(frozen=True)
class Unbiased(LeaveOneOut):
    """b = inv(F'X) F'y on the variables with their levels; the partial version uses M_W F."""

    def _solve(self, problem: Problem) -> Solution:
        problem = problem.without_leverage_one()
        partial = self._is_partial(problem)
        FW, FY = self._moments(problem, partial)

        def instruments(rows: Rows) -> Columns:
            F = self._first_stage(rows, partial)
            return rows.Qw.beside(F - rows.Qw.times(FW.T) if partial else F)

        return Solution.of(
            problem,
            FY if partial else FY + FW @ problem.factor.levels,
            instruments,
            JackknifeDetails(partial),
            self._warnings(problem, biased_by_controls=False),
        )


def _u(rows: Rows) -> Array:
    return rows.ht / (1 - rows.h)


@dataclass(frozen=True)
class UJIVE(Unbiased, title="UJIVE"):
    """The unbiased jackknife estimator: F = G X, with G = Pt - D(ht / (1 - h)) M.

    It stays centred with many controls and with effects that differ between people, as in
    examiner designs. Covariances: hte (default), many, robust, classical.

    Parameters
    ----------
    partial : bool, optional
        Partial the controls out of F. The default is the published version, whose estimate moves
        when a constant is added to the outcome; the partial one does not.
    """

    _covariances = ("hte", "many", "robust", "classical")

    def _first_stage(self, rows: Rows, partial: bool) -> Array:
        return rows.fitted[:, :-1] - scale_rows(rows.V[:, :-1], _u(rows))

    def _covariance(self, solution: Solution, cov: str) -> Array:
        if cov == "hte":
            return solution.sandwich(_heterogeneous_effects(solution))
        if cov == "many":
            own = meat(solution.problem, solution.scores, "robust")
            return solution.sandwich(add_pair_sum(own, _pair_sum(solution.problem, solution.a)))
        return super()._covariance(solution, cov)


def _heterogeneous_effects(solution: Solution) -> Array:
    """The robust Sigma for scores F_i e_i + V_i (G'r)_i, where G'r = Pt r - M (u r)."""
    problem, a = solution.problem, solution.a
    level = problem.factor.levels @ a

    def ur(rows: Rows) -> Array:
        e = rows.residuals(a)
        return _u(rows) * (e if solution.details.partial else e + rows.Qw.times(level))

    projection = problem.total(lambda rows: rows.Q.cross(ur(rows)))

    def scores(rows: Rows) -> Columns:
        own, V = solution.scores(rows), rows.V[:, :-1]
        Gr = rows.fitted @ a - ur(rows) + rows.Q.times(projection)
        own.dense[:, -V.shape[1] :] += scale_rows(V, Gr)
        return own

    return meat(problem, scores, "robust")


def _pair_sum(problem: Problem, a: Array) -> Array:
    """sum over i != j of G_ij G_ji s_i s_j', for s = X e and G_ij = (1 + u_i) P_ij - PW_ij."""
    l, g = problem.factor.l, problem.factor.g

    def sums(rows: Rows) -> tuple[Array, Array]:
        s, u = scale_rows(rows.Y[:, :-1], rows.residuals(a)), _u(rows)
        both = np.hstack([s, scale_rows(s, 1 + u)])
        return pairs.moment_matrices(rows.Q, both), weighted_gram(s, u**2)

    matrices, diagonal = problem.total(sums)
    plain, raised = matrices[:g], matrices[g:]
    mixed = pairs.inner_products(raised[:, :l], plain[:, :l])
    controls = pairs.inner_products(plain[:, :l, :l], plain[:, :l, :l])
    return pairs.inner_products(raised, raised) - mixed - mixed.T + controls - diagonal


@dataclass(frozen=True)
class UJIVE2013(Unbiased, title="UJIVE2013"):
    """Kolesar's (2013) first version of `UJIVE`, which is nearly equal to it.

    F is the leave-one-out fit on instruments and controls, less that on the controls alone.
    Covariances: robust (default), classical.

    Parameters
    ----------
    partial : bool, optional
        Partial the controls out of F.
    """

    _covariances = ("robust", "classical")

    def _first_stage(self, rows: Rows, partial: bool) -> Array:
        return rows.Y[:, :-1] / (1 - rows.hw)[:, None] - rows.V[:, :-1] / (1 - rows.h)[:, None]
