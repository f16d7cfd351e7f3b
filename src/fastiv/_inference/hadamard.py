"""Sums over pairs of rows of P_ij^2 a_i a_j', the many-instrument term of a variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastiv._algebra import pairs
from fastiv._algebra.columns import Columns
from fastiv._algebra.matrix import scale_rows, weighted_gram
from fastiv._algebra.rows import Rows
from fastiv._problem import Problem
from fastiv._types import Array

Values = Callable[[Rows], Array]


def had(problem: Problem, columns: Callable[[Rows], Columns], mix: Array) -> Array:
    """Over i != j, for P without absorbed effects and a_i the rows of ``columns(rows) @ mix``."""

    def sums(rows: Rows) -> tuple[Array, Array]:
        own = columns(rows)
        by_pairs = pairs.pairs_are_cheaper(rows.Q, mix.shape[1])
        route = pairs.sum_over_pairs if by_pairs else pairs.wide_moment_matrices
        return route(rows.Q, own, mix), own.gram(rows.h**2)

    everything, diagonal = problem.total(sums)
    if everything.ndim == 3:
        everything = pairs.inner_products(everything, everything)
    return everything - mix.T.dot(diagonal).dot(mix)


def had_partial(problem: Problem, values: Values) -> Array:
    """Over i != j, for Pt and a_i the rows of ``values(rows)``."""

    def sums(rows: Rows) -> tuple[Array, Array]:
        a = values(rows)
        return pairs.moment_matrices(rows.Qz, a), weighted_gram(a, rows.ht**2)

    matrices, diagonal = problem.total(sums)
    return pairs.inner_products(matrices, matrices) - diagonal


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
