"""Sums over all pairs of rows weighted by P_ij^2, without an N x N matrix.

With the moment matrix T(a) = Q'D(a)Q, the sum over all i, j of P_ij^2 a_i c_j is the inner product
of T(a) and T(c). Blocks of T give the same sums for the projections that Q nests. A basis Q is a
`Columns` with no dense part.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastiv import _machine
from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.gathered import GatheredMatrix
from fastiv._algebra.storage.matrix import Matrix, product, scale_rows
from fastiv._algebra.storage.sparse_products import scaled_rows
from fastiv._algebra.storage.tiled import TiledMatrix
from fastiv._algebra.storage.totals import Later
from fastiv._types import Array, Sparse


class Subspace(NamedTuple):
    """What a projection projects on: a sparse span, and a basis at right angles to it."""

    span: SparseSpan | None
    basis: Columns

    def apply(self, values: Array) -> Array:
        """The projection of a vector or of each column."""
        span, basis = self
        out = basis.times(basis.cross(values)) if basis.width else np.zeros(values.shape)
        return out if span is None else out + (values - span.residuals(values))


def inner_products(first: Array, second: Array) -> Array:
    """The inner product of each matrix of one stack with each of another."""
    flat = first.reshape(len(first), first[0].size)
    return flat @ (flat if second is first else second.reshape(len(second), flat.shape[1])).T


def overlap(first: Subspace, second: Subspace, a: Array) -> Later[Array]:
    """The sum over all i, j of P_ij R_ij a_i a_j', for the projections on two subspaces.

    The first has few dense columns, or is the second. Its span starts with the second's.
    """
    return with_span_terms(_crossed_moments(first.basis, second.basis, a), first, second, a)


def _crossed_moments(few: Columns, Q: Columns, a: Array) -> Array:
    """The matrix Q'D(a) few for each column a, where ``few`` is Q or has few columns."""
    assert few.matrix is not None and Q.matrix is not None
    if not few.width or not Q.width:
        return np.empty((a.shape[1], 0, 0))
    if few is Q:
        return Q.grams(a)
    if Q.matrix.sparse_entries:
        values = few.array()
        return np.array([Q.cross(scale_rows(values, column)) for column in a.T])
    both, split = TiledMatrix([few.matrix, Q.matrix]), len(few.transform)
    raw = both.grams(scale_rows(a, product(few.scale, Q.scale)))[:, split:, :split]
    return Q.transform.T @ raw @ few.transform


def with_span_terms(T: Array, first: Subspace, second: Subspace, a: Array) -> Later[Array]:
    """The `overlap`, given the moment matrices T that are its part between the two bases."""
    terms, counts = [], [1]
    if first.span is not None:
        terms.append(_span_with_basis(first.span, second.basis, a))
        if second.span is not None:
            terms.append(first.span.pair_sums(a, second.span))
            counts = [2, 1] if first.basis is second.basis else [1, 1, 1]
            terms += [_span_with_basis(second.span, first.basis, a) for _ in counts[2:]]

    def finish(parts: tuple[Array, tuple[Later[Array], ...]]) -> Array:
        others = (count * term.value() for count, term in zip(counts, parts[1], strict=False))
        return sum(others, inner_products(parts[0], parts[0]))

    return Later((T, tuple(terms)), finish)


def _span_with_basis(span: SparseSpan, Q: Columns, a: Array) -> Later[Array]:
    """The traces tr(B(a)' inv(G) B(c)), where B(a) = S'D(a)Q for the span's columns S."""
    assert Q.matrix is not None
    count, roots, equations = a.shape[1], product(Q.scale, Q.scale), span.equations
    scales = [product(np.ascontiguousarray(column), roots) for column in a.T if Q.width]
    sides = tuple(Q.matrix.premultiply(scaled_rows(span.columns, scale).T) for scale in scales)
    transforms = [Q.transform[:, part] for part in Q.in_parts(span.width)]

    def finish(totals: tuple[Array | Sparse, ...]) -> Array:
        out = np.zeros((count, count))
        for transform in transforms:
            B = np.array([(side @ transform).T for side in totals])
            out += inner_products(B, np.array([equations.cholesky.solve(each) for each in B]))
        return out

    return Later(sides, finish)


def wide_moment_matrices(Q: Columns, columns: Columns, mix: Array) -> Array:
    """The matrix T(a) for each column a of ``columns @ mix``, formed a few at a time."""
    count, (size, order) = mix.shape[1], distinct_rows(Q).shape
    step = max(2**23 // max(size, order**2), 1)
    out = np.empty((count, Q.width, Q.width))
    for first in range(0, count, step):
        grams = distinct_rows(Q).grams(_on_distinct_rows(Q, columns, mix[:, first : first + step]))
        np.matmul(Q.transform.T @ grams, Q.transform, out[first : first + step])
    return out


def sum_over_pairs(Q: Columns, columns: Columns, mix: Array) -> Array:
    """The inner products of `wide_moment_matrices`, from tiles of P on the distinct rows."""
    basis, weights = distinct_rows(Q).times(Q.transform), _on_distinct_rows(Q, columns, mix)
    return tiled_pair_sum(basis, weights, lambda squares, *_: squares)


def tiled_pair_sum(basis: Array, a: Array, weight: Callable[[Array, slice, slice], Array]) -> Array:
    """The sum over all i, j of w_ij a_i a_j'. ``weight`` maps a tile of P_ij^2 to w."""
    basis, tiles = np.ascontiguousarray(basis), -(-len(a) // 128)

    def work(first: int, last: int) -> Array:
        out = np.zeros((a.shape[1],) * 2)
        for j in range(first, last):  # long and short tiles in turn, so that threads share alike
            start = 128 * (tiles - 1 - j // 2 if j % 2 else j // 2)
            # The pairs of this tile with itself, halved, and with all later rows.
            tile, later = slice(start, start + 128), slice(start, None)
            products = basis[tile] @ basis[later].T
            weights = weight(np.square(products, out=products), tile, later)
            weights[:, :128] /= 2
            out += a[tile].T @ (weights @ a[later])
        return out

    half = np.sum(_machine.split(work, tiles, len(a) * basis.size / 4), axis=0)
    return half + half.T


def operations(Q: Columns, count: int) -> tuple[float, float]:
    """About how many operations `sum_over_pairs` and `wide_moment_matrices` each take."""
    matrix = distinct_rows(Q)
    (size, order), dense, entries = matrix.shape, len(matrix.dense_columns), matrix.sparse_entries
    each_row = dense**2 + 40 * entries * (entries + dense)  # a sparse operation is slow
    each_gram = size * each_row + 4 * order**3 + count * order**2
    return float(size**2 * (order + count + 50)), float(count * each_gram)


def distinct_rows(Q: Columns) -> Matrix:
    """The matrix behind a basis, without its repeated rows if it is stored so."""
    assert Q.matrix is not None
    return Q.matrix.distinct if isinstance(Q.matrix, GatheredMatrix) else Q.matrix


def _on_distinct_rows(Q: Columns, columns: Columns, mix: Array) -> Array:
    """The weighted totals of ``columns @ mix`` for each distinct row of Q's matrix."""
    if Q.scale is not None:
        columns = columns.scaled(Q.scale**2)
    if not isinstance(Q.matrix, GatheredMatrix):
        return columns.times(mix)
    return columns.sums(Q.matrix.groups).times(mix)
