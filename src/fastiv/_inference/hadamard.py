"""Sums over pairs of rows of P_ij^2 a_i a_j', the many-instrument term of a variance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastiv._algebra import pairs
from fastiv._algebra.columns import FEW, Columns
from fastiv._algebra.matrix import scale_rows, weighted_gram
from fastiv._algebra.rows import Rows
from fastiv._errors import ManyControlsWarning, warn
from fastiv._problem import WIDE, Problem
from fastiv._types import Array

_SLOW = 2e12  # operations

Values = Callable[[Rows], Array]


@dataclass
class PairSum:
    """had(a, a) in the making: it adds over blocks of rows, and `value` then finishes it."""

    everything: Array  # the moment matrices of a, or already their inner products
    diagonal: Array

    def __add__(self, other: "PairSum") -> "PairSum":
        return PairSum(self.everything + other.everything, self.diagonal + other.diagonal)

    def value(self) -> Array:
        matrices = self.everything
        return (
            pairs.inner_products(matrices, matrices) if matrices.ndim == 3 else matrices
        ) - self.diagonal


def had(rows: Rows, columns: Columns, mix: Array) -> PairSum:
    """Over i != j, for P without absorbed effects and a_i the rows of ``columns @ mix``."""
    by_pairs, by_matrices = pairs.operations(rows.Q, mix.shape[1])
    by_pairs = by_pairs if rows.block.is_whole else np.inf
    if mix.shape[1] > FEW and min(by_pairs, by_matrices) > _SLOW and rows.block.is_whole:
        warn(
            ManyControlsWarning(
                f"With {rows.factor.l:,} controls this variance may take minutes. partial=True "
                "is far faster, and suits many controls better."
            )
        )
    route = pairs.sum_over_pairs if by_pairs < by_matrices else pairs.wide_moment_matrices
    return PairSum(route(rows.Q, columns, mix), mix.T.dot(columns.gram(rows.h**2)).dot(mix))


def had_partial(rows: Rows, a: Array) -> PairSum:
    """Over i != j, for Pt."""
    matrix = rows.Qz.matrix
    are_dummies = rows.block.is_whole and matrix.shape[1] > WIDE + len(matrix.dense_columns) * 100
    route = pairs.sparse_inner_products if are_dummies else pairs.moment_matrices
    return PairSum(route(rows.Qz, a), weighted_gram(a, rows.ht**2))


class SplitSums(NamedTuple):
    """Over i != j, with P_ij^2 replaced by each product of its parts Pt and P_W."""

    tt: Array
    tw: Array
    ww: Array


def had_split(problem: Problem, values: Values) -> SplitSums:
    def sums(rows: Rows) -> tuple[Array, Array]:
        a, ht, hw = values(rows), rows.ht, rows.hw
        diagonals = [weighted_gram(a, weights) for weights in (ht**2, ht * hw, hw**2)]
        return pairs.moment_matrices(rows.geometry.whole, a), np.array(diagonals)

    T, diagonals = problem.total(sums)
    w = problem.factor.hidden + problem.factor.l
    parts = np.array(
        [pairs.inner_products(b, b) for b in (T[:, w:, w:], T[:, w:, :w], T[:, :w, :w])]
    )
    if problem.source.within is not None:
        parts[1:] += _demeaned_factor_terms(problem.rows, values(problem.rows), w)
    return SplitSums(*(parts - diagonals))


def _demeaned_factor_terms(rows: Rows, a: Array, w: int) -> Array:
    """What the factor that was removed by demeaning adds to the sums tw and ww.

    Its dummies, scaled to length one, are further columns d_g of the basis. They add the blocks
    Q'D(a)d and the diagonal d'D(a)d to the moment matrices.
    """
    within, Q = rows.block.within, rows.geometry.whole
    assert within is not None
    groups, count = within.groups, a.shape[1]
    weighted = scale_rows(scale_rows(a, within.weights), within.mass[groups.codes] ** -0.5)
    sides = [Q.matrix.premultiply(groups.summing(column)) for column in weighted.T]
    forms = [part @ part.T for part in (Q.transform[:, w:], Q.transform[:, :w])]
    out = np.empty((2, count, count))
    for i, j in np.ndindex(count, count):
        product = sides[i].T @ sides[j]
        product = product.toarray() if sparse.issparse(product) else product
        out[:, i, j] = np.vdot(forms[0], product), 2 * np.vdot(forms[1], product)
    means = within.means(a)
    out[1] += means.T @ means
    return out
