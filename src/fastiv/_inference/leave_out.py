"""Leaving out clusters: first stages G in which no cluster is fitted by its own errors.

The diagonal blocks of G are zero. With B(A) the blocks of A for the pairs of rows in one
cluster, and D block diagonal:

    deleted   G = Pt - D      D = B(Pt)
    refitted  G = Pt - D Mt   D = inv(B(Mt)) - I, with Mt = I - Pt
    unbiased  G = Pt - D M    D = B(Pt) inv(B(M))

All is in `StandardForm`, with what single clusters fit by themselves added to the controls.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastiv import _progress
from fastiv._algebra import linalg
from fastiv._algebra.clusters.blocks import (
    LARGEST_BLOCK,
    ClusterBlocks,
    inverse_root_times,
    inverse_times,
)
from fastiv._algebra.clusters.own_directions import controls_with
from fastiv._algebra.space.projection import Onto
from fastiv._equation.equation import Equation
from fastiv._errors import (
    CollinearityWarning,
    IdentificationError,
    InputError,
    VarianceWarning,
)
from fastiv._inference.support.blocks import blocks_of
from fastiv._inference.support.nested import none_left
from fastiv._inference.support.units import obstacle, units_of
from fastiv._types import Array

FEWEST_SIMULATED = 10  # clusters


class Variant(Enum):
    """The choice of one of the three matrices G above."""

    DELETED = 0
    REFITTED = 1
    UNBIASED = 2


class _Products(NamedTuple):
    """The products with one variant's D. Each is (n, g + 1), in the order of the clusters."""

    removed: Array  # Pt Y - G Y
    DtY: Array  # D'Y
    DtAY: Array  # D'A Y


def refusal(equation: Equation) -> str:
    """The reason why this model's units cannot be left out, as far as counts show one."""
    if reason := obstacle(equation):
        return reason
    least, count = equation.form.g + 2, min(equation.dependence.totals, equation.form.n)
    if count < least:
        return (
            f"Leaving out a cluster needs at least {least} clusters here, and there are {count}. "
            "Use finer clusters."
        )
    return ""


def is_doubtful(equation: Equation) -> bool:
    """Whether leaving out may be refused or draw a warning, judged without trying it.

    That enough instruments are left is for `support.nested` to say.
    """
    if refusal(equation) or not equation.projection.has_cheap_leverages:
        return True
    form, rows = equation.form, equation.rows
    is_wide = rows.clusters and form.rank_w + form.k > LARGEST_BLOCK
    is_large = is_wide and rows.clusters[0].sums(None).max() > LARGEST_BLOCK
    return bool(is_large or min(equation.dependence.totals, form.n) < FEWEST_SIMULATED)


def leave_out(equation: Equation) -> LeaveOut:
    """The model's `LeaveOut`, computed once. Without clusters, each row is one."""
    if reason := obstacle(equation):
        raise InputError(reason)
    rest = equation.without_leverage_one()
    return rest.shared("leave out", lambda: LeaveOut(rest))


def _on_blocks(variants: Sequence[Variant], P: Array, PW: Array, values: Array) -> Array:
    """The products with diagonal blocks that `LeaveOut` needs, for a stack of clusters.

    ``values`` is [Y, V]. The result is A Y, and then each variant's `_Products`.
    """
    count = values.shape[2] // 2
    Y, V, Pt = values[..., :count], values[..., count:], P - PW
    found = [AY := inverse_root_times(PW, Y)]
    fits = Pt @ np.concatenate([V, Y, AY], axis=2)
    for variant in variants:
        if variant is Variant.DELETED:
            found += [fits[..., count : 2 * count], fits[..., count:]]
        elif variant is Variant.REFITTED:
            found += [inverse_times(Pt, fits)]
        else:
            solved = inverse_times(P, np.concatenate([V, fits[..., count:]], axis=2))
            found += [Pt @ solved[..., :count], solved[..., count:]]
    return np.concatenate(found, axis=2)


class LeaveOut:
    """The products that all the estimators and tests which leave out clusters share.

    They come from one pass over the clusters.

    Attributes
    ----------
    Y, AY : (n, g + 1)
        The partialled variables; and times A = B(M_W)^(-1/2), which undoes their shrinkage.
    k, lost
        The rank of the instruments, and how much of it went to the controls.
    shift
        sum tr(Pt_cc PW_cc) / sqrt(2 k): how far controls that cross clusters move a statistic.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, rows, form = equation, equation.rows, equation.form
        if reason := refusal(equation):
            raise InputError(reason)
        self.clusters = units_of(equation)
        _progress.set_step(f"leaving out {self.clusters.count:,} clusters")
        self.Y, self.V, self.lost = rows.Y, rows.V, 0
        self._controls = rows.projection.subspace(Onto.CONTROLS)
        self._known: dict[Variant, _Products] = {}
        blocks, space = blocks_of(equation), equation.space
        AY = self._visit(blocks, Variant.UNBIASED)
        if blocks.strays.shape[1]:
            given = blocks.strays, equation.sample.block, equation.kept_columns[: form.l]
            wider = space.shared("wider controls", lambda: controls_with(*given))
            self.lost = sum(wider.ranks) - form.rank_w
        if self.lost:
            self._controls = wider.subspace(Onto.CONTROLS)
            self.Y = self.off_controls(self.Y)
            self._check_identified()
            self._known.clear()
            blocks = space.shared("wider blocks", lambda: blocks.with_controls(self._controls))
            AY = self._visit(blocks, Variant.UNBIASED)
        self._blocks, self._layout = blocks, blocks.layout
        self.k = form.k - self.lost
        self.shift = max(blocks.overlap, 0.0) / math.sqrt(2 * self.k)
        self.AY = self._in_row_order(AY)

    def _visit(self, blocks: ClusterBlocks, variant: Variant) -> Array:
        """Find a variant's products, and the others' too if blocks must be formed. Returns A Y."""
        variants = [variant] if blocks.are_kept else list(Variant)
        count, work = self.Y.shape[1], functools.partial(_on_blocks, variants)
        width = 1 + len(_Products._fields) * len(variants)
        found = blocks.apply(work, np.hstack([self.Y, self.V]), width * count)
        parts = iter(found.reshape(-1, width, count).swapaxes(0, 1))
        AY = next(parts)
        for each in variants:
            self._known[each] = _Products(*itertools.islice(parts, len(_Products._fields)))
        return AY

    def _products(self, variant: Variant) -> _Products:
        if variant not in self._known:
            self._visit(self._blocks, variant)
        return self._known[variant]

    def _in_row_order(self, values: Array) -> Array:
        return np.take(np.ascontiguousarray(values), self._layout.places, axis=0)

    def _check_identified(self) -> None:
        form, fitted = self.equation.form, (self.Y - self.V)[:, :-1]
        if form.k - self.lost < form.g or linalg.smallest_eigenvalue(fitted.T @ fitted) < 1e-16:
            raise IdentificationError(none_left(self.equation, self.lost))

    @property
    def warnings(self) -> list[Warning]:
        found: list[Warning] = []
        if self.lost:
            found.append(
                CollinearityWarning(
                    "Instruments that are nested in single clusters became controls: of "
                    f"{self.k + self.lost:,} instruments, {self.k:,} are left."
                )
            )
        if self.clusters.count < FEWEST_SIMULATED:
            found.append(
                VarianceWarning(
                    f"There are only {self.clusters.count} clusters. Leaving one out has not been "
                    f"studied with fewer than {FEWEST_SIMULATED}."
                )
            )
        return found

    def off_controls(self, values: Array) -> Array:
        """The residuals M_W values, on the controls with what was added to them."""
        return values - self._controls.apply(values)

    def GY(self, variant: Variant) -> Array:
        """The leave-out fit of the variables, G Y."""
        return self.Y - self.V - self._in_row_order(self._products(variant).removed)

    @cached_property
    def unbiased_instruments(self) -> Array:
        """The constructed instruments M_W G X of the unbiased variant."""
        return self.off_controls(self.GY(Variant.UNBIASED)[:, :-1])

    def unbiased_transposed(self, a: Array) -> Array:
        """The product G'e = Pt e - M D'e of the unbiased variant, for e = Y a."""
        De = self._in_row_order(self._products(Variant.UNBIASED).DtY @ a)
        return (self.Y - self.V) @ a - De + self.equation.rows.projection.apply(De, Onto.BOTH)

    def adjusted(self, is_adjusted: bool) -> Array:
        """The variables A Y if they are to be adjusted, and otherwise Y."""
        return self.AY if is_adjusted else self.Y

    def pair_sums(
        self,
        variant: Variant,
        left: Array,
        right: Array,
        is_adjusted: bool,
        both_ways: bool = False,
    ) -> Array:
        """The sum over c != d of T_cd[i, j] T_dc[m, n], as an array [i, j, m, n].

        Here T_cd = (Z left)_c' G_cd (Z right)_d, and Z is A Y if adjusted, and otherwise Y.
        ``both_ways`` adds T_cd[i, j] T_cd[m, n].
        """
        Z = np.take(self.adjusted(is_adjusted), self._layout.order, axis=0)
        products = self._products(variant)
        l, r, Dl = Z @ left, Z @ right, (products.DtAY if is_adjusted else products.DtY) @ left
        # Off the diagonal G is P - P_W, (I + D)(P - P_W) or (I + D) P - P_W. On it, those are D.
        on_whole = l if variant is Variant.DELETED else l + Dl
        total = self._blocks.pairs.sums(
            on_whole, on_whole if variant is Variant.REFITTED else l, r, both_ways
        )
        own = np.add.reduceat(Dl[:, :, None] * r[:, None, :], self._layout.starts[:-1])
        return total - (1 + both_ways) * np.tensordot(own, own, axes=(0, 0))

    def squares_bound(self, column: int) -> float:
        """A quick upper bound on sum over c != d of T_cd^2, for one column of A Y, if unbiased.

        With l that column and m = l + D'l, T_cd is l_d' times the rows d of Pt m_c + P_W (D'l)_c.
        """
        l = self.AY[:, column]
        Ptl = self._products(Variant.DELETED).DtAY[:, column]
        Dl = self._products(Variant.UNBIASED).DtAY[:, column]
        squares = Ptl @ (l[self._layout.order] + 2 * Dl) + Dl @ Dl
        return float(self.clusters.sums(l**2).max() * squares)

    def cluster_products(self, left: Array, right: Array) -> Array:
        """The product left_c' right_c for each cluster c."""
        return np.stack([self.clusters.sums(right * each[:, None]) for each in left.T], axis=1)


def with_positive_part(own: Array, pair: Array) -> Array:
    """The variance ``own`` plus the positive part of ``pair``, so never below ``own``.

    It is NaN if ``own`` is singular.
    """
    root = linalg.cholesky(own)
    if root is None or (root.diagonal() ** 2 < 1e-12 * own.diagonal()).any():
        return np.full(own.shape, np.nan)
    inverse = linalg.triangular_inverse(root.copy())
    ratios, vectors = np.linalg.eigh(inverse.T @ pair @ inverse)
    directions = root.T @ vectors
    return own + (directions * np.maximum(ratios, 0.0)) @ directions.T
