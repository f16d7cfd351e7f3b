"""The jackknife Anderson-Rubin test of Mikusheva and Sun (2022), for many weak instruments.

JAR = (e'Pt e - sum ht e^2) / sqrt(v), where v is a sum over pairs of rows of terms quadratic in e.
"""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._algebra.space import pairs
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows, weighted_gram
from fastiv._equation.batch import AnyForm, AnyRows, Batch
from fastiv._equation.batch_bases import LaneBases, by_columns
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._hypotheses.base import WeakTest, check_controls
from fastiv._hypotheses.forms import LINE, Place, SmallForms, quadratic
from fastiv._inference.hypothesis import TestResult, joined
from fastiv._inference.pair_sums import pair_sum_of
from fastiv._inference.sets import Interval, Invertible, between_cuts, real_roots, where_nonpositive
from fastiv._types import Array
from fastiv.kernels.batch_rows import weighted_grams

EXACT_OPERATIONS = 2e11  # the most to spend on the exact cross-fit variance, a few seconds
_MOST_BATCH_ROWS = 1500  # a batch visits every pair of rows, and a single fit often need not

SAFE_SHARE = 0.1  # of its mean, below which the cross-fit variance is mostly noise
_UNSAFE = "the simple variance is used where the cross-fit one is not safely positive"

Products = Callable[[Array, Array], Array]  # from Y and a second factor to the columns a_i


@dataclass(frozen=True)
class JackknifeAR(WeakTest):
    """The jackknife Anderson-Rubin test, with the cross-fit or the simple variance."""

    name, title = "jackknife_ar", "Jackknife Anderson-Rubin"
    is_batched = True

    variance: str = "cross-fit"

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        check_controls(self.title, equation)
        return JackknifeForms(self, equation)

    def bind_batch(self, batch: Batch) -> SmallForms | None:
        is_small = isinstance(batch.bases, LaneBases) and batch.n <= _MOST_BATCH_ROWS
        return _BatchForms(self, batch) if is_small else None


class _Forms(SmallForms):
    """The jackknife test, given a way to take its sums over pairs of rows.

    The residual's square is a quadratic in a, so sums for the products of two variables serve
    every null and the set.
    """

    def __init__(self, options: JackknifeAR, form: AnyForm, diagonal: Array) -> None:
        super().__init__(options.title, form)
        self.is_simple, self.YJY = options.variance == "simple", self.A - diagonal
        self._known: dict[bool, tuple[Array, Array]] = {}

    def _directions(self, nulls: Array) -> Array:
        a = super()._directions(nulls)
        return a / np.abs(a).max(axis=-1, keepdims=True)  # whose fourth power could overflow

    def _of_pairs(self, is_simple: bool) -> tuple[Array, Array]:
        if is_simple not in self._known:
            self._known[is_simple] = self._variances(_pairs, is_simple)
        return self._known[is_simple]

    @abstractmethod
    def _pair_sum(self, products: Products, is_simple: bool) -> Array:
        """The variance v, as a matrix over the columns that ``products`` gives."""

    def _variances(self, products: Products, is_simple: bool) -> tuple[Array, Array]:
        """The variance, and the floor below which it is not trusted.

        The floor is a share of the same sum with V in place of Y, which has the same mean.
        """
        if is_simple:
            return (simple := self._pair_sum(products, True)), 0 * simple
        both = self._pair_sum(
            lambda Y, V: np.concatenate([products(Y, V), products(V, V)], axis=-1), False
        )
        half = both.shape[-1] // 2
        return both[..., :half, :half], SAFE_SHARE * both[..., half:, half:]

    def _safe_variance(
        self, variances: Callable[[bool], tuple[Array, Array]], powers: Array
    ) -> tuple[Array, bool]:
        """The variance for each row of ``powers``, and whether any had to be the simple one."""
        v, floor = (quadratic(each, powers) for each in variances(self.is_simple))
        if is_unsafe := not self.is_simple and not (v > floor).all():
            v = np.where(v > floor, v, quadratic(variances(True)[0], powers))
        return np.where(v > 0, v, np.nan), is_unsafe

    def statistics(self, a: Array) -> tuple[Array, Array]:
        first, second = np.triu_indices(a.shape[-1])
        v, _ = self._safe_variance(self._of_pairs, a[..., first] * a[..., second])
        z = quadratic(self.YJY, a) / np.sqrt(v)
        return z, special.ndtr(-z)

    def test(self, a: Array) -> TestResult:
        def products(Y: Array, V: Array) -> Array:  # for one null, fewer than `_pairs` has
            return ((Y @ a) * (V @ a))[:, None]

        v, is_unsafe = self._safe_variance(functools.partial(self._variances, products), np.ones(1))
        if np.isnan(v):
            return TestResult(self.name, reason="its variance is zero")
        z = float(quadratic(self.YJY, a) / np.sqrt(v))
        note = _UNSAFE if is_unsafe else self.note
        return TestResult(self.name, z, float(special.ndtr(-z)), None, note)

    def accepted(self, level: float, s: Place) -> list[Interval]:
        powers, z = np.array([LINE[0] ** 2, LINE[0], LINE[1]]), special.ndtri(level)
        n = LINE @ self.YJY[s] @ LINE
        cross_fit = floor = simple = 0 * n
        if not self.is_simple:
            cross_fit, floor = (powers @ each[s] @ powers for each in self._of_pairs(False))
        if where_nonpositive(cross_fit - floor):
            simple = powers @ self._of_pairs(True)[0][s] @ powers
            self.note = joined(self.note, _UNSAFE * (not self.is_simple and s == ()))

        def accepts(theta: float) -> bool:
            v = cross_fit(theta) if cross_fit(theta) > floor(theta) else simple(theta)
            return bool(n(theta) <= z * math.sqrt(max(v, 0.0)))

        edges = cross_fit - floor, n**2 - z**2 * cross_fit, n**2 - z**2 * simple
        return between_cuts([root for each in edges for root in real_roots(each)], accepts)


class JackknifeForms(_Forms):
    """The jackknife test of one model, which also gives the first stage's F-tilde."""

    def __init__(self, options: JackknifeAR, equation: Equation) -> None:
        diagonal = equation.total(lambda rows: weighted_gram(rows.Y, rows.ht))
        super().__init__(options, equation.form, diagonal)
        self.equation = equation
        self.groups = None if self.is_simple else _few_equal_rows(equation)
        if self.groups is None and not self.is_simple:
            self.note = "approximate cross-fit variance, slightly too large"

    def _pair_sum(self, products: Products, is_simple: bool) -> Array:
        equation = self.equation
        if self.groups is not None and not is_simple:
            rows = equation.with_basis.rows
            return 2 * _cross_fit(rows, self.groups, products(rows.Y, rows.V))

        def values(rows: StandardRows) -> Array:
            if is_simple:
                return products(rows.Y, rows.Y)
            return scale_rows(products(rows.Y, rows.V), 1 / _slack(rows))

        total = equation.total(lambda rows: pair_sum_of(rows, values(rows), Onto.INSTRUMENTS))
        return 2 * total.value()


class _BatchForms(_Forms):
    """The jackknife test of each sample of a batch."""

    def __init__(self, options: JackknifeAR, batch: Batch) -> None:
        super().__init__(options, batch, weighted_grams(by_columns(batch.Y), batch.ht))
        self.batch = batch

    def _pair_sum(self, products: Products, is_simple: bool) -> Array:
        batch = self.batch
        assert isinstance(batch.bases, LaneBases)
        if is_simple:
            return 2 * batch.bases.distinct_pairs(products(batch.Y, batch.Y), None)
        return 2 * batch.bases.distinct_pairs(products(batch.Y, batch.V), _slack(batch))


def _pairs(Y: Array, V: Array) -> Array:
    """The coefficients in (Y a)(V a) of each product a_p a_q with p <= q."""
    columns = [
        Y[..., p] * V[..., q] + Y[..., q] * V[..., p] if p < q else Y[..., p] * V[..., p]
        for p, q in itertools.combinations_with_replacement(range(Y.shape[-1]), 2)
    ]
    return np.stack(columns, axis=-2).mT


def _slack(rows: AnyRows) -> Array:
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
