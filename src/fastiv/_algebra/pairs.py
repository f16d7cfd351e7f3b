"""Sums over pairs of rows weighted by P_ij^2, without an N x N matrix.

With T(a) = Q'D(a)Q, the sum over all i, j of P_ij^2 a_i c_j is the inner product of T(a) and
T(c). Blocks of T give the same sums for the projections that Q nests.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._algebra.columns import Basis, Columns
from fastiv._algebra.gathered import GatheredMatrix
from fastiv._algebra.matrix import Matrix, product, scale_rows
from fastiv._types import Array

_ADVICE = "Use partial=True, which leaves the controls out of it, or cov='robust'."


def moment_matrices(Q: Basis, weights: Array) -> Array:
    """T(a) for each column a of ``weights``."""
    raw = Q.matrix.grams(scale_rows(weights, product(Q.scale, Q.scale)))
    return Q.transform.T @ raw @ Q.transform


def inner_products(first: Array, second: Array) -> Array:
    """The inner product of each matrix of one stack with each of another."""
    flat = first.reshape(len(first), -1)
    return flat @ (flat if second is first else second.reshape(len(second), -1)).T


def wide_moment_matrices(Q: Basis, columns: Columns, mix: Array) -> Array:
    """T(a) for each column a of ``columns @ mix``, which may be too many to hold at once."""
    count, order = mix.shape[1], Q.matrix.shape[1]
    _machine.require_memory(2.0 * count * order**2, "The many-instrument variance", _ADVICE)
    step = max(2**23 // max(distinct_count(Q), order**2), 1)
    out = np.empty((count, Q.width, Q.width))
    for first in range(0, count, step):
        distinct, weights = _on_distinct_rows(Q, columns, mix[:, first : first + step])
        np.matmul(Q.transform.T @ distinct.grams(weights), Q.transform, out[first : first + step])
    return out


def sum_over_pairs(Q: Basis, columns: Columns, mix: Array) -> Array:
    """The inner products of `wide_moment_matrices`, from tiles of P on the distinct rows."""
    size, count = distinct_count(Q), mix.shape[1]
    _machine.require_memory(size * (2.0 * count + Q.width), "The many-instrument variance", _ADVICE)
    distinct, weights = _on_distinct_rows(Q, columns, mix)
    return tiled_pair_sum(distinct.times(Q.transform), weights, lambda squares, *_: squares)


def tiled_pair_sum(basis: Array, a: Array, weight: Callable[[Array, slice, slice], Array]) -> Array:
    """sum over all i, j of w_ij a_i a_j', where ``weight`` gives a tile of w from one of P_ij^2."""
    out, basis = np.zeros((a.shape[1],) * 2), np.ascontiguousarray(basis)
    for start in range(0, len(a), 256):
        # The pairs of this tile with itself, halved, and with all later rows.
        tile, later = slice(start, start + 256), slice(start, None)
        products = basis[tile] @ basis[later].T
        weights = weight(np.square(products, out=products), tile, later)
        weights[:, :256] /= 2
        out += a[tile].T @ (weights @ a[later])
    return out + out.T


def operations(Q: Basis, count: int) -> tuple[float, float]:
    """About how many `sum_over_pairs` and `wide_moment_matrices` take."""
    size, order = distinct_count(Q), Q.matrix.shape[1]
    each_gram = size * len(Q.matrix.dense_columns) ** 2 + 4 * order**3 + count * order**2
    return float(size**2 * (order + count + 50)), float(count * each_gram)


def sparse_inner_products(Q: Basis, weights: Array) -> Array:
    """The inner products of `moment_matrices`, as traces that keep thousands of dummies sparse."""
    form, scaled = Q.transform @ Q.transform.T, scale_rows(weights, product(Q.scale, Q.scale))
    halves = [sparse.csr_array(Q.matrix.gram(column)) @ form for column in scaled.T]
    return np.array(
        [[np.einsum("ij,ji->", first, second) for second in halves] for first in halves]
    )


def distinct_count(Q: Basis) -> int:
    return (Q.matrix.distinct if isinstance(Q.matrix, GatheredMatrix) else Q.matrix).shape[0]


def _on_distinct_rows(Q: Basis, columns: Columns, mix: Array) -> tuple[Matrix, Array]:
    """The distinct rows of Q's matrix, and the weighted totals of ``columns @ mix`` for each."""
    if Q.scale is not None:
        columns = columns.scaled(Q.scale**2)
    if not isinstance(Q.matrix, GatheredMatrix):
        return Q.matrix, columns.times(mix)
    return Q.matrix.distinct, columns.sums(Q.matrix.groups).times(mix)
