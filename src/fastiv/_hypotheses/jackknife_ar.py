"""The jackknife Anderson-Rubin test of Mikusheva and Sun (2022), for many weak instruments.

JAR = (e'Pt e - sum ht e^2) / sqrt(v), where v is a sum over pairs of rows of terms quadratic in e.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._algebra.space import pairs
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows, weighted_gram
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._hypotheses.base import WeakTest, check_controls
from fastiv._hypotheses.forms import LINE, Forms
from fastiv._inference.hypothesis import TestResult, joined
from fastiv._inference.pair_sums import pair_sum_of
from fastiv._inference.sets import Interval, Invertible, between_cuts, real_roots, where_nonpositive
from fastiv._types import Array

EXACT_OPERATIONS = 2e11  # the most to spend on the exact cross-fit variance, a few seconds

SAFE_SHARE = 0.1  # of its mean, below which the cross-fit variance is mostly noise
_UNSAFE = "the simple variance is used where the cross-fit one is not safely positive"

Products = Callable[[Array, Array], Array]  # from Y and a second factor to the columns a_i


@dataclass(frozen=True)
class JackknifeAR(WeakTest):
    """The jackknife Anderson-Rubin test, with the cross-fit or the simple variance."""

    name, title = "jackknife_ar", "Jackknife Anderson-Rubin"

    variance: str = "cross-fit"

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        check_controls(self.title, equation)
        return JackknifeForms(self, equation)


class JackknifeForms(Forms):
    """The forms of the jackknife test, which also give the first stage's F-tilde."""

    def __init__(self, options: JackknifeAR, equation: Equation) -> None:
        super().__init__(options.title, equation)
        self.is_simple = options.variance == "simple"
        self.YJY = self.A - equation.total(lambda rows: weighted_gram(rows.Y, rows.ht))
        self.groups = None if self.is_simple else _few_equal_rows(equation)
        if self.groups is None and not self.is_simple:
            self.note = "approximate cross-fit variance, slightly too large"

    def _variance(self, products: Products, is_simple: bool = False) -> Array:
        """The variance v, as a matrix over the columns that ``products`` gives."""
        equation = self.equation
        if self.groups is not None and not is_simple:
            rows = equation.with_basis.rows
            return 2 * _cross_fit(rows, self.groups, products(rows.Y, rows.V))

        def values(rows: StandardRows) -> Array:
            if is_simple:
                return products(rows.Y, rows.Y)
            return scale_rows(products(rows.Y, rows.V), 1 / _slack(rows))

        return (
            2
            * equation.total(lambda rows: pair_sum_of(rows, values(rows), Onto.INSTRUMENTS)).value()
        )

    def _cross_fit_and_floor(self, products: Products) -> tuple[Array, Array]:
        """The cross-fit variance, and the floor below which it is not trusted.

        The floor is a share of the same sum with V in place of Y, which has the same mean.
        """
        both = self._variance(lambda Y, V: np.hstack([products(Y, V), products(V, V)]))
        half = len(both) // 2
        return both[:half, :half], SAFE_SHARE * both[half:, half:]

    def test(self, a: Array) -> TestResult:
        def products(Y: Array, V: Array) -> Array:
            return ((Y @ a) * (V @ a))[:, None]

        v, floor, note = 0.0, 0.0, self.note
        if not self.is_simple:
            v, floor = (each.item() for each in self._cross_fit_and_floor(products))
        if not v > floor:
            v, note = self._variance(products, True).item(), "" if self.is_simple else _UNSAFE
        if not v > 0:
            return TestResult(self.name, reason="its variance is zero")
        z = float(a @ self.YJY @ a) / math.sqrt(v)
        return TestResult(self.name, z, float(special.ndtr(-z)), None, note)

    def accepted(self, level: float) -> list[Interval]:
        def products(Y: Array, V: Array) -> Array:
            (x, y), (u, v) = Y.T, V.T
            return np.array([x * u, x * v + y * u, y * v]).T

        powers, z = np.array([LINE[0] ** 2, LINE[0], LINE[1]]), special.ndtri(level)
        n = LINE @ self.YJY @ LINE
        cross_fit = floor = simple = 0 * n
        if not self.is_simple:
            cross_fit, floor = (
                powers @ each @ powers for each in self._cross_fit_and_floor(products)
            )
        if where_nonpositive(cross_fit - floor):
            simple = powers @ self._variance(products, True) @ powers
            self.note = joined(self.note, "" if self.is_simple else _UNSAFE)

        def accepts(theta: float) -> bool:
            v = cross_fit(theta) if cross_fit(theta) > floor(theta) else simple(theta)
            return bool(n(theta) <= z * math.sqrt(max(v, 0.0)))

        edges = cross_fit - floor, n**2 - z**2 * cross_fit, n**2 - z**2 * simple
        return between_cuts([root for each in edges for root in real_roots(each)], accepts)


def _slack(rows: StandardRows) -> Array:
    """One less each row's leverage ht, kept above zero."""
    return np.maximum(1 - rows.ht, 1 - LEVERAGE_ONE)


def _few_equal_rows(equation: Equation) -> Groups | None:
    """Groups of equal rows of the instruments, if a sum over all pairs of them is affordable."""
    k = equation.form.k
    most = math.sqrt(EXACT_OPERATIONS / (k + 100))
    if k > most or not equation.is_in_memory:
        return None
    groups = equation.shared("equal rows", lambda: _equal_rows(equation.rows))
    return groups if groups.count <= most else None


def _equal_rows(rows: StandardRows) -> Groups:
    """The groups of equal rows of the instruments, from two random mixes to ten digits."""
    prints = rows.projection.apply(
        np.random.default_rng(0).random((2, len(rows))).T, Onto.INSTRUMENTS
    )
    prints = scale_rows(prints, None if rows.shares is None else np.sqrt(rows.shares))
    first, second = np.rint(prints * (1e10 / np.abs(prints).max())).T
    return Groups.of(first).crossed(Groups.of(second))


def _cross_fit(rows: StandardRows, groups: Groups, a: Array) -> Array:
    """The exact cross-fit sum over i != j of w_ij a_i a_j'.

    The weight is w_ij = Pt_ij^2 / ((1 - ht_i)(1 - ht_j) + Pt_ij^2).
    """
    examples = groups.examples()
    basis, slack = rows.basis.Qz.take(examples).array(), _slack(rows)[examples]
    basis = scale_rows(basis, None if rows.shares is None else np.sqrt(rows.shares[examples]))

    def weight(squares: Array, first: slice, second: slice) -> Array:
        denominator = np.multiply.outer(slack[first], slack[second])
        denominator += squares
        return np.divide(squares, denominator, out=squares)

    own = rows.ht**2 / (_slack(rows) ** 2 + rows.ht**2)
    return pairs.tiled_pair_sum(basis, groups.sums(a), weight) - weighted_gram(
        a, scale_rows(own, rows.shares)
    )
