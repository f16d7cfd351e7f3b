"""The blocks of Omega, the covariance of linear moments, from which it follows at any a."""

from collections.abc import Callable

import numpy as np

from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.equation import Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._estimators.moments.conditions import RowsAtPoint
from fastiv._types import Array


def omega_blocks(
    equation: Equation,
    Z: Callable[[StandardRows], Columns],
    U: Callable[[StandardRows], Array],
    count: int,
    center: bool = False,
    at_once: bool = False,
) -> Array:
    """The covariances S[i, j] of Z u_i with Z u_j, of shape (count, count, M, M).

    Z is (n, M) and U is (n, count). With ``at_once``, all their products are held together.
    """
    source = RowsAtPoint(equation.dependence, equation.total)
    if at_once:

        def products(rows: StandardRows) -> Columns:
            wide = U(rows)[:, :, None] * Z(rows).array()[:, None, :]
            return Columns(wide.reshape(len(wide), -1))

        flat = source.meat(center, products)
        return flat.reshape(count, len(flat) // count, count, -1).transpose(0, 2, 1, 3).copy()

    if equation.dependence.kind == "robust" and not center:
        return equation.total(lambda rows: _symmetric_blocks(Z(rows), U(rows), rows.shares))

    def scores(i: int) -> Callable[[StandardRows], Columns]:
        return lambda rows: Z(rows).scaled(U(rows)[:, i])

    every = range(count)
    S = [
        [source.meat(center, scores(i), scores(j) if j < i else None) for j in range(i + 1)]
        for i in every
    ]
    return np.array([[S[i][j] if j <= i else S[j][i].T for j in every] for i in every])


def _symmetric_blocks(Z: Columns, U: Array, shares: Array | None) -> Array:
    """The blocks Z'D(u_i u_j)Z for all i and j, when the rows are independent.

    They come from squares, since those products are cheaper.
    """
    count = U.shape[1]
    first, second = np.triu_indices(count)
    sums = Z.grams(scale_rows(np.square((U[:, first] + U[:, second]) / 2), shares))
    own, S = sums[first == second], np.empty((count, count, Z.width, Z.width))
    S[first, second] = S[second, first] = 2 * sums - (own[first] + own[second]) / 2
    return S
