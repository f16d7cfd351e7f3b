"""The Anderson-Rubin test with a wild bootstrap (Davidson and MacKinnon 2010).

The statistic is F = (e'Pt e / k) / (e'M e / df), for the null's residual e.
Each draw flips the signs of the null's residuals, by cluster or by row, and partials the controls
out again. No first stage is estimated, so the strength of the instruments does not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastiv._algebra.clusters.flips import TILE
from fastiv._algebra.space.projection import Onto
from fastiv._equation.equation import Equation
from fastiv._hypotheses.wild import TIE, WildForms, WildTest
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval, Invertible
from fastiv._types import Array
from fastiv.kernels.wild import sign_changes


@dataclass(frozen=True)
class WildAR(WildTest):
    """The Anderson-Rubin test, with its p-value from the wild bootstrap."""

    name, title = "wild_ar", "Wild Anderson-Rubin"

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self, equation)


class _Forms(WildForms):
    tails = 1

    def __init__(self, options: WildAR, equation: Equation) -> None:
        super().__init__(options, equation, held=5 * (equation.form.g + 1) ** 2)
        on_controls, self.explained = self._forms()
        self.unexplained = self.flips.grams(self.flipped) - on_controls - self.explained
        if self.flips.is_exhaustive:  # flipping every sign gives the sample again, whatever A is
            self.explained[-1], self.unexplained[-1] = self.A, self.df * self.Om

    def _forms(self) -> tuple[Array, Array]:
        """The matrices (w Y)'P_W (w Y) and (w Y)'Pt (w Y) for each draw, of the flipped Y."""
        flips, projection, Y = self.flips, self.equation.rows.projection, self.flipped
        span, basis = projection.subspace(Onto.BOTH)
        both, on_span = flips.coordinates(basis, Y), flips.span_forms(span, Y)
        if self.equation.has_basis:
            H, F = np.split(both, [self.equation.space.basis.w], axis=-1)
            return on_span + _squares(H), _squares(F)
        span, basis = projection.subspace(Onto.CONTROLS)
        on_controls = flips.span_forms(span, Y) + _squares(flips.coordinates(basis, Y))
        return on_controls, on_span + _squares(both) - on_controls

    def _pvalues(self, a: Array) -> Array:
        """The p-value for each row a."""
        squares = (a[:, :, None] * a[:, None]).reshape(len(a), -1)
        explained, unexplained = (
            squares @ each.reshape(-1, squares.shape[1]).T
            for each in (self.explained, self.unexplained)
        )
        is_extreme = explained >= (1 - TIE) * self._QS(a)[:, None] / self.df * unexplained
        return np.array([self.pvalue(count) for count in is_extreme.sum(axis=1).tolist()])

    def pvalues(self, nulls: Array) -> Array:
        a, step = self._directions(nulls), TILE // self.flips.count + 1
        return np.concatenate([self._pvalues(a[j : j + step]) for j in range(0, len(a), step)])

    def test(self, a: Array) -> TestResult:
        F, p = float(self._QS(a)) / self.k, self._pvalues(a[None]).item()
        return TestResult(self.name, F, p, (self.k, self.df), self.note)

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
