"""The Anderson-Rubin test with a wild bootstrap (Davidson and MacKinnon 2010).

Each draw flips the signs of the null's residuals, by cluster or by row, and partials the controls
out again. No first stage is estimated, so the strength of the instruments does not matter.
"""

import math
from typing import ClassVar

import numpy as np

from fastiv._algebra.dense_projection import DenseProjection
from fastiv._algebra.flips import Flips
from fastiv._algebra.projection import Onto
from fastiv._errors import (
    InputError,
    ManyControlsWarning,
    VarianceWarning,
    check_choice,
    check_count,
)
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.leave_out import is_doubtful
from fastiv._inference.sets import Interval
from fastiv._inference.support import shift
from fastiv._inference.support.units import DOMINANT, LARGE, largest_share, obstacle, units_of
from fastiv._hypotheses.weak import WeakTest
from fastiv._problem import Problem
from fastiv._types import Array
from fastiv.kernels.wild import sign_changes

TIE = 1e-9  # a relative difference so small counts as none
FEWEST_FOR_SIGNS = 6  # clusters, with which signs can reject at 5%


class WildTest(WeakTest):
    """The base of the wild bootstrap tests, which holds the signs and counts extreme draws.

    ``flipped`` is Y, or A Y where the controls shrink some units' residuals more than others'.
    ``held`` is how many numbers the test holds at once for each draw.
    """

    assumes_independence, sums_over_clusters = False, True
    tails: ClassVar[int]

    def __init__(
        self, problem: Problem, draws: int, seed: int, multipliers: str, held: int
    ) -> None:
        check_count("draws", draws, 1)
        check_count("seed", seed, 0)
        check_choice("multipliers", multipliers, ("rademacher", "webb"))
        super().__init__(problem)
        self.flips = Flips(units_of(problem), int(draws), int(seed), multipliers == "webb")
        self.flips.require_memory(held)
        self.asked, self.warnings = int(draws), self.cautions(problem)
        self.note = "it can reject too often on this model" * bool(self.warnings)
        is_uneven = largest_share(problem) > LARGE or shift.exceeds(problem, shift.NOTICEABLE)
        self.flipped = shift.unshrunk(problem) if is_uneven else problem.rows.Y

    @classmethod
    def require_support(cls, problem: Problem) -> None:
        if problem.dependence.kind == "robust":
            problem.require_single_rows("The wild bootstrap of independent rows")
        if obstacle(problem):
            raise InputError(
                "The wild bootstrap flips the signs of independent rows or one-way clusters in "
                "memory. With hac, multi-way clusters or chunks, use 'kj'."
            )

    @classmethod
    def cautions(cls, problem: Problem) -> list[Warning]:
        """The warnings that this test gives on a model."""
        found: list[Warning] = []
        if shift.exceeds(problem, shift.LARGE):
            found.append(
                ManyControlsWarning(
                    f"With this many controls (a shift of {shift.shift(problem):.2f}), the "
                    f"{cls.name} test can reject too often."
                    + " 'leave_out_lm' allows for them."
                    * (not is_doubtful(problem))
                )
            )
        if (share := largest_share(problem)) > DOMINANT:
            found.append(
                VarianceWarning(
                    f"One cluster has {share:.0%} of the rows, so the {cls.name} test can reject "
                    "too often."
                )
            )
        return found

    def pvalue(self, count: int) -> float:
        """The p-value when this many draws are at least as extreme as the sample."""
        return min(self.tails * (1 + count) / (self.flips.count + 1), 1.0)

    def least_accepted(self, level: float) -> int:
        """The fewest extreme draws with which the p-value is above 1 - level."""
        allowed = (1 - level) * (1 + 1e-12) / self.tails
        if not self.flips.is_exhaustive and allowed * (self.asked + 1) < 1:
            raise InputError(
                f"With {self.asked:,} draws the test can never reject at this level. It needs "
                f"draws={math.ceil(1 / allowed - 1):,} or more."
            )
        least = math.floor(allowed * (self.flips.count + 1))
        if self.flips.is_exhaustive and least <= 2 - self.tails:
            self.note = (
                f"{self.flips.units.count} clusters are too few for signs to reject at this "
                "level; multipliers='webb' has more distinct draws"
            )
        return least


class WildAR(WildTest):
    """The Anderson-Rubin test, with its p-value from the wild bootstrap."""

    name = "Wild Anderson-Rubin"
    tails = 1

    def __init__(
        self, problem: Problem, draws: int = 999, seed: int = 0, multipliers: str = "rademacher"
    ) -> None:
        super().__init__(problem, draws, seed, multipliers, held=5 * (problem.form.g + 1) ** 2)
        on_controls, self.explained = self._forms()
        self.unexplained = self.flips.grams(self.flipped) - on_controls - self.explained
        if self.flips.is_exhaustive:  # flipping every sign gives the sample again, whatever A is
            self.explained[-1], self.unexplained[-1] = self.A, self.df * self.Om

    def _forms(self) -> tuple[Array, Array]:
        """The matrices (w Y)'P_W (w Y) and (w Y)'Pt (w Y) for each draw, of the flipped Y."""
        flips, projection, Y = self.flips, self.problem.rows.projection, self.flipped
        span, basis = projection.subspace(Onto.BOTH)
        both, on_span = flips.coordinates(basis, Y), flips.span_forms(span, Y)
        if isinstance(projection, DenseProjection):
            H, F = both[..., : projection.w], both[..., projection.w :]
            return on_span + _squares(H), _squares(F)
        span, basis = projection.subspace(Onto.CONTROLS)
        on_controls = flips.span_forms(span, Y) + _squares(flips.coordinates(basis, Y))
        return on_controls, on_span + _squares(both) - on_controls

    def test(self, a: Array) -> TestResult:
        ratio = self._QS(a) / self.df
        is_extreme = self.explained @ a @ a >= (1 - TIE) * ratio * (self.unexplained @ a @ a)
        p = self.pvalue(int(is_extreme.sum()))
        return TestResult(self.name, self._QS(a) / self.k, p, (self.k, self.df), self.note)

    def accepted(self, level: float) -> list[Interval]:
        """The exact set, from counting the extreme draws along the line.

        A draw is as extreme as the sample where a quartic in theta is not negative.
        """
        self.flips.require_memory(50)  # the forms, the quartics and their roots
        least = self.least_accepted(level)
        quartics = _times(self.explained, self.df * self.Om) - (1 - TIE) * _times(
            self.unexplained, self.A
        )
        # The line is followed from -1 to 1, and then in 1 / theta through infinity back to -1.
        outer = np.ascontiguousarray(quartics[:, ::-1] * [1, -1, 1, -1, 1])  # in -1 / theta
        places = np.full((2, len(quartics), 4), np.nan)
        sign_changes(quartics, places[0])
        sign_changes(outer, places[1])
        starts = np.array([each @ [1, -1, 1, -1, 1] >= 0 for each in (quartics, outer)])
        steps = np.where(starts[:, :, None], [-1, 1, -1, 1], [1, -1, 1, -1])
        pieces = []
        for chart in range(2):
            is_root = ~np.isnan(places[chart])
            cuts = np.append(places[chart][is_root], 0.0)  # at 0 the outer chart is cut in two
            order = cuts.argsort()
            counts = starts[chart].sum() + np.append(
                0, np.append(steps[chart][is_root], 0)[order].cumsum()
            )
            ends = np.concatenate([[-1.0], cuts[order], [1.0]])
            lower, upper = ends[:-1][counts >= least], ends[1:][counts >= least]
            if chart:
                with np.errstate(divide="ignore"):
                    lower, upper = -1 / lower, np.where(upper == 0, np.inf, -1 / upper)
            pieces.append(np.column_stack([lower, upper])[lower < upper])
        return _united(np.vstack(pieces))


def _squares(coordinates: Array) -> Array:
    return np.einsum("bik,bjk->bij", coordinates, coordinates)


def _times(forms: Array, other: Array) -> Array:
    """The coefficients in theta of (a'form a)(a'other a), for a = [-theta, 1] and each form."""
    own = np.column_stack([forms[:, 1, 1], -2 * forms[:, 0, 1], forms[:, 0, 0]])
    quadratic = [other[1, 1], -2 * other[0, 1], other[0, 0]]
    return own @ np.array([np.roll([*quadratic, 0, 0], shift) for shift in range(3)])


def _united(pieces: Array) -> list[Interval]:
    """The intervals that result from joining the pieces that touch."""
    if not len(pieces):
        return []
    lower, upper = pieces[pieces[:, 0].argsort()].T
    is_gap = lower[1:] > upper[:-1]
    firsts, lasts = lower[np.append(True, is_gap)], upper[np.append(is_gap, True)]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))
