"""Confidence sets, which may be empty, unbounded or in pieces."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from fastiv._errors import VarianceWarning
from fastiv._inference.hypothesis import TestResult, joined
from fastiv._types import Array

Interval = tuple[float, float]


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of a coefficient that a test does not reject. Ask ``value in set``.

    Attributes
    ----------
    name : str
        The test.
    level : float
    intervals : list of (float, float)
        Closed, disjoint and in order. There may be none, and ends may be infinite.
    note : str
        A caveat, or empty.
    """

    name: str
    level: float
    intervals: list[Interval]
    note: str = ""

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __str__(self) -> str:
        pieces = " U ".join(f"[{lower:.6g}, {upper:.6g}]" for lower, upper in self.intervals)
        note = f" ({self.note})" if self.note else ""
        return f"{100 * self.level:g}% {self.name} set: {pieces or 'empty'}{note}"


class Invertible(ABC):
    """A test of some coefficients that can be inverted to give a confidence set."""

    name: str
    note = ""
    has_untested = False  # did the search for the set meet a value at which there is no test?
    warnings: list[Warning]

    @abstractmethod
    def at(self, values: Array) -> TestResult:
        """The test that the coefficients have these values, in the user's units."""

    def pvalues(self, nulls: Array) -> Array:
        """The p-value of `at` for each row of values."""
        return np.array([self.at(values).pvalue for values in nulls])

    @abstractmethod
    def intervals(self, level: float) -> list[Interval]:
        """The values of the one coefficient that are not rejected, in the user's units."""

    def confidence_set(self, level: float) -> ConfidenceSet:
        """Those values as a `ConfidenceSet`, with any caveats."""
        note, self.has_untested = self.note, False
        found = [(float(lower), float(upper)) for lower, upper in self.intervals(level)]
        omitted = (
            "it omits values at which there is no test, since the covariance is indefinite, as "
            "multi-way clusters or the truncated kernel can make it"
        )
        # What the search noted is about this set, and not about later tests or sets.
        caveats, self.note = joined(self.note, omitted * self.has_untested), note
        return ConfidenceSet(self.name, level, found, caveats)

    def _or_untested(self, excess: float) -> float:
        """A statistic's excess over its critical value. NaN is noted, and counts as infinite."""
        self.has_untested |= math.isnan(excess)
        return math.inf if math.isnan(excess) else excess


class Untestable(Invertible):
    """The stand-in for a test that a model cannot support. It rejects nothing, and says why."""

    def __init__(self, name: str, reason: str) -> None:
        self.name, self.note = name, reason
        self.warnings = [VarianceWarning(f"There is no {name} test. {reason}")]

    def at(self, values: Array) -> TestResult:
        return TestResult(self.name, reason=self.note)

    def intervals(self, level: float) -> list[Interval]:
        return [(-math.inf, math.inf)]


def between_cuts(cuts: Iterable[float], accepts: Callable[[float], bool]) -> list[Interval]:
    """The accepted pieces of the line, given every point at which acceptance can change."""
    ends = [-math.inf, *sorted(set(map(float, cuts))), math.inf]
    intervals: list[Interval] = []
    for lower, upper in itertools.pairwise(ends):
        # Half way in angle, which is finite for an unbounded piece too.
        inside = math.tan((math.atan(lower) + math.atan(upper)) / 2)
        if accepts((lower + upper) / 2 if math.isfinite(lower + upper) else inside):
            joins = intervals and intervals[-1][1] == lower
            intervals.append((intervals.pop()[0] if joins else lower, upper))
    return intervals


def line_grid(centre: float, scale: float, count: int) -> Array:
    """Points equally spaced in angle about the centre, out to where the line nearly closes."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, count + 1)
    angles[[0, -1]] *= 1 - 1e-7
    return centre + scale * np.tan(angles)


def by_scan(excess: Callable[[float], float], grid: Array) -> list[Interval]:
    """The intervals where ``excess`` is at most zero, from a grid that spans the line."""
    from scipy.optimize import brentq, minimize_scalar

    def bounded(value: float) -> float:
        return min(excess(value), 1e12)

    values = {point: bounded(point) for point in np.unique(grid).tolist()}
    points = list(values)
    for left, middle, right in zip(points, points[1:], points[2:], strict=False):
        # A narrow piece, or a narrow gap, can hide beside a grid point that is nearest to zero.
        sign = math.copysign(1, values[middle])
        if sign * values[middle] < min(sign * values[left], sign * values[right]):
            fit = minimize_scalar(
                lambda value, sign=sign: sign * bounded(value),
                bounds=(left, right),
                options={"xatol": 1e-4 * (right - left)},
            )
            values[float(fit.x)] = sign * fit.fun
    points = sorted(values)
    accepted = [values[point] <= 0 for point in points]
    ends = [-math.inf] if accepted[0] else []
    for j in np.flatnonzero(np.diff(accepted)):
        left, right = points[j], points[j + 1]
        ends.append(
            brentq(bounded, left, right, xtol=1e-12 * min(right - left, abs(left) + abs(right)))
        )
    ends += [math.inf] if accepted[-1] else []
    return list(zip(ends[::2], ends[1::2], strict=True))


def by_counts(surplus: Callable[[float], int], grid: Array) -> list[Interval]:
    """The intervals where a step function is at least zero, from a grid that spans the line.

    Near zero it can cross many times, so gaps are halved while a few steps could hide a crossing.
    """
    points = np.unique(grid).tolist()
    values = {point: surplus(point) for point in points}
    gaps = [(left, right, 0) for left, right in itertools.pairwise(points)]
    for left, right, depth in gaps:  # the list grows
        low, high = sorted((values[left], values[right]))
        is_near = max(low + 1, -high) <= 1 + (high - low) and depth < (6 if len(gaps) < 4000 else 0)
        is_open = low < 0 <= high and right - left > 1e-12 * (1 + abs(left))
        if is_near or is_open:
            middle = (left + right) / 2
            if right - left > 1 + min(abs(left), abs(right)):
                middle = math.tan((math.atan(left) + math.atan(right)) / 2)
            values[middle] = surplus(middle)
            gaps += [(left, middle, depth + 1), (middle, right, depth + 1)]
    points = sorted(values)
    accepted = [values[point] >= 0 for point in points]
    ends = [points[j + accepted[j + 1]] for j in np.flatnonzero(np.diff(accepted))]
    ends = [-math.inf] * accepted[0] + ends + [math.inf] * accepted[-1]
    return list(zip(ends[::2], ends[1::2], strict=True))


def real_roots(polynomial: Polynomial) -> list[float]:
    roots = polynomial.trim().roots()
    return roots.real[np.abs(roots.imag) <= 1e-9 * np.abs(roots)].tolist()


def where_nonpositive(polynomial: Polynomial) -> list[Interval]:
    """The intervals where a polynomial is at most zero."""
    return between_cuts(real_roots(polynomial), lambda value: bool(polynomial(value) <= 0))


def where_quadratic_nonpositive(a: float, b: float, c: float) -> list[Interval]:
    """The intervals where a x^2 + b x + c is at most zero. It is far quicker than a polynomial."""
    roots = []
    if (discriminant := b * b - 4 * a * c) >= 0:
        half = -(b + math.copysign(math.sqrt(discriminant), b)) / 2  # without cancellation
        roots = [top / bottom for top, bottom in ((half, a), (c, half)) if bottom]
    return between_cuts(roots, lambda x: (a * x + b) * x + c <= 0)
