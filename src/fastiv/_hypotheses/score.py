"""The statistics that the S and KJ tests share, for linear and nonlinear models.

At the null, S is the CUE's criterion (Stock and Wright 2000), K is the part of it along the
corrected Jacobian (Kleibergen 2005), and J = S - K. The covariance is never centred. Coefficients
that are not tested take their CUE values given the null.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.description import Description
from fastiv._equation.equation import Equation
from fastiv._equation.needs import BASIS
from fastiv._errors import ManyControlsWarning
from fastiv._estimators.moments.base import searching
from fastiv._estimators.moments.conditions import Chart, Moments, fix_coefficients
from fastiv._estimators.moments.omega import omega_blocks
from fastiv._estimators.moments.searches import CUESearch
from fastiv._hypotheses.base import WeakTest
from fastiv._inference.hypothesis import TestResult, joined
from fastiv._inference.sets import Interval, Invertible, by_scan, line_grid
from fastiv._inference.weighting import checked_factor, whiten
from fastiv._sample.dependence import Dependence
from fastiv._types import Array
from fastiv.kernels import cue as kernels
from fastiv.kernels.minimum import LinearCUE, Minimum, Objective, Point, polish


class ScoreTest(WeakTest):
    """The base of the tests that follow from S and K. J has ``spare`` degrees of freedom."""

    needs = (BASIS,)
    sums_over_clusters = takes_subsets = True

    @abstractmethod
    def result(self, S: float, K: float, tested: int, spare: int) -> TestResult:
        """The test of so many coefficients, given the statistics."""

    @abstractmethod
    def excess(self, S: float, K: float, spare: int, level: float) -> float:
        """How far the statistics of one coefficient are beyond their critical values."""

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _LinearScores(self, equation, which)

    def bind_moments(self, moments: Moments, which: Sequence[int]) -> Invertible:
        """The test of a `MomentModel`'s coefficients at positions ``which``."""
        return _NonlinearScores(self, moments, which)

    def cautions(self, equation: Equation) -> list[Warning]:
        form = equation.form
        if form.rank_w < form.n / 10:
            return []
        return [
            ManyControlsWarning(
                f"With {form.rank_w:,} controls for {form.n:,} rows, the {self.title} test rejects "
                "too often. 'leave_out_lm' does not, and nor does 'wild_ar' unless it warns."
            )
        ]


class _Scores(Invertible):
    """A score test of the coefficients ``which``, bound to a model."""

    dependence: Dependence

    def __init__(
        self, kind: ScoreTest, chart: Chart, objective: Objective, M: int, which: Sequence[int]
    ) -> None:
        self.kind, self.name, self.warnings = kind, kind.title, []
        self.chart, self.objective, self.which, self.M = chart, objective, list(which), M
        self.spare = M - chart.K  # the degrees of freedom of J
        if len(which) < chart.K:
            self.note = "it assumes that the other coefficients are well identified"

    @abstractmethod
    def _restricted(self, values: Array) -> Point:
        """The criterion at these values, least over the other coefficients."""

    @abstractmethod
    def _grid(self) -> Array:
        """The values at which a confidence set is scanned, which span all that can be searched."""

    def _statistics(self, values: Array) -> tuple[float, float]:
        """The statistics S and K at these values of the tested coefficients."""
        point = self._restricted(values)
        if not math.isfinite(point.value):
            return math.nan, math.nan
        directions = linalg.complement(point.a)
        D = whiten(point.factor, point.D.T @ directions)
        scaled = np.linalg.lstsq(D.T, directions.T @ point.gradient)[0]
        return point.value, min(float(scaled @ scaled), point.value)

    def at(self, values: Array) -> TestResult:
        with searching(self.M):
            (S, K), q = self._statistics(values), len(self.which)
        if math.isnan(S):
            fault = "singular or indefinite" if self.dependence.may_be_indefinite else "singular"
            cause = ", with the truncated kernel" * self.dependence.is_truncated
            reason = f"the moments' covariance is {fault} at this value{cause}"
            return TestResult(self.name, reason=reason)
        return self.kind.result(S, K, q, self.spare)._noting(self.note)

    def intervals(self, level: float) -> list[Interval]:
        def excess(value: float) -> float:
            S, K = self._statistics(np.array([value]))
            if math.isnan(S):
                return self._or_untested(S) if self.dependence.may_be_indefinite else math.inf
            return self.kind.excess(S, K, self.spare, level)

        with searching(self.M):
            return by_scan(excess, self._grid())

    def _estimate_and_error(self, best: Point) -> tuple[float, float]:
        """The tested coefficient at a minimum, and about its standard error."""
        row = self.chart.to_user[self.which[0]]
        axis = float(np.linalg.norm(row[:-1]))
        if best.value == np.inf or abs(best.a[-1]) < 1e-4:
            return float(row[-1]), axis
        variance = row[:-1] @ np.linalg.pinv(best.hessian[:-1, :-1]) @ row[:-1] / best.a[-1] ** 2
        return float(row @ best.a / best.a[-1]), min(math.sqrt(abs(variance)), axis) or axis


@dataclass
class _EndogenousChart:
    """A `Chart` of the endogenous coefficients alone, with the controls partialled out."""

    K: int
    description: Description
    to_user: Array
    is_linear: bool = True


class _LinearScores(_Scores):
    """A score test in a linear model, on the moments Qz_i e_i with the controls partialled out."""

    def __init__(self, kind: ScoreTest, equation: Equation, which: Sequence[int]) -> None:
        equation, form = equation.with_basis, equation.with_basis.form
        columns = lambda rows: rows.basis.Qz, lambda rows: rows.Y, form.g + 1
        blocks = equation.shared("score blocks", lambda: omega_blocks(equation, *columns))
        m = form.explained.T.copy()
        self.explained, self.two_stage = form.explained, linalg.null_direction(form.A[:-1])[0]
        checked_factor(kernels.covariance(blocks, self.two_stage), equation.dependence)
        chart = _EndogenousChart(form.g, equation.description, form.to_user[: form.g, form.l :])
        super().__init__(kind, chart, LinearCUE(blocks, m), form.k, which)
        self.dependence, self.warnings = equation.dependence, kind.cautions(equation)

    def _restricted(self, values: Array) -> Point:
        a, free = fix_coefficients(self.chart, self.which, values)
        if free.size:  # start from 2SLS
            a = a - free @ np.linalg.lstsq(self.explained @ free, self.explained @ a)[0]
        return polish(self.objective, a / np.linalg.norm(a), free).point

    def _grid(self) -> Array:
        liml = np.linalg.eigh(self.explained.T @ self.explained)[1][:, 0].copy()
        minima = [polish(self.objective, start).point for start in (self.two_stage, liml)]
        row = self.chart.to_user[self.which[0]]
        local = [
            line_grid(centre, 2 * error, 32)[1:-1]
            for centre, error in map(self._estimate_and_error, minima)
        ]
        return np.concatenate([line_grid(row[-1], float(np.linalg.norm(row[:-1])), 96), *local])


class _NonlinearScores(_Scores):
    """A score test in a `MomentModel`.

    Each value starts from a neighbour's solution, on a fixed path out from the CUE.
    """

    _STEPS = np.sinh(np.linspace(0, 6.5, 27))[1:]  # standard errors

    def __init__(self, kind: ScoreTest, moments: Moments, which: Sequence[int]) -> None:
        moments.require_identified()
        super().__init__(kind, moments, CUESearch().objective(moments), moments.M, which)
        self.moments, self.dependence = moments, moments.dependence
        with searching(moments.M):
            self.best = CUESearch().minimum(moments).point
            moments.weighting(np.eye(moments.K + 1)[-1], False)  # refuses a singular covariance
        self.paths: dict[float, list[tuple[float, Array]]] = {}

    @cached_property
    def _centre(self) -> tuple[float, float, Array]:
        """The tested coefficient at the CUE, its standard error, and the CUE's direction."""
        is_finite = self.best.value < np.inf and abs(self.best.a[-1]) >= 1e-4
        a = self.best.a / self.best.a[-1] if is_finite else np.eye(len(self.best.a))[-1]
        return *self._estimate_and_error(self.best), a

    def _minimum_from(self, neighbour: Array, values: Array) -> Minimum:
        """The least criterion at these values, searched from a neighbour's solution."""
        a, free = fix_coefficients(self.chart, self.which, values)
        return polish(self.objective, a + free @ (free.T @ neighbour), free)

    def _path(self, side: float, reach: float) -> list[tuple[float, Array]]:
        """The solutions on one side, as far as ``reach`` or as far as they can be found."""
        centre, error, a = self._centre
        path = self.paths.setdefault(side, [(centre, a)])
        for step in self._STEPS[len(path) - 1 :]:
            value = centre + side * step * error
            if step * error > reach:
                break
            found = self._minimum_from(path[-1][1], np.array([value]))
            if not found.converged:
                break
            path.append((value, found.point.a))
        return [each for each in path if abs(each[0] - centre) <= reach]

    def _restricted(self, values: Array) -> Point:
        centre, _, a = self._centre
        if len(values) == 1 < self.chart.K:
            a = self._path(math.copysign(1, values[0] - centre), abs(values[0] - centre))[-1][1]
        return self._minimum_from(a, values).point

    def _grid(self) -> Array:
        return np.array([value for side in (-1.0, 1.0) for value, _ in self._path(side, math.inf)])

    def intervals(self, level: float) -> list[Interval]:
        found = super().intervals(level)
        if found and not np.isfinite(found).all():
            reached = "it reaches the end of the range that could be searched"
            self.note = joined(self.note, reached)
        return found
