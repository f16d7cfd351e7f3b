"""Sums over the rows s_i of a CSR matrix with p columns and sorted indices.

Such a matrix is a `Csr`, three arrays: row i has the entries data[indptr[i]:indptr[i + 1]], in the
columns that the same range of ``indices`` gives. It may have more rows than are used. Of a
symmetric form, only the upper triangle is read.
"""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.compile import kernel

Csr = tuple[Indices, Indices, Array]  # indptr, indices, data


@kernel
def add_upper_gram(
    indptr: Indices, indices: Indices, data: Array, weights: Array, gram: Array
) -> None:
    """Add up the weighted cross-product of the rows, the sum of weights_i s_i s_i'.

    Parameters
    ----------
    indptr, indices, data : (at least n + 1,), (entries,), (entries,)
        The matrix.
    weights : (n,)
        The weight of each row.
    gram : (p, p)
        Overwritten: the sum is added to its upper triangle.
    """
    for i in range(len(weights)):
        for a in range(indptr[i], indptr[i + 1]):
            row, scaled = indices[a], weights[i] * data[a]
            for b in range(a, indptr[i + 1]):
                gram[row, indices[b]] += scaled * data[b]


@kernel
def quadratic_forms(
    indptr: Indices, indices: Indices, data: Array, form: Array, out: Array
) -> None:
    """Compute s_i' form s_i for each row.

    Parameters
    ----------
    indptr, indices, data : (at least n + 1,), (entries,), (entries,)
        The matrix.
    form : (p, p)
        A symmetric matrix.
    out : (n,)
        Overwritten with the values.
    """
    for i in range(len(out)):
        total = 0.0
        for a in range(indptr[i], indptr[i + 1]):
            row = indices[a]
            inner = 0.5 * form[row, row] * data[a]
            for b in range(a + 1, indptr[i + 1]):
                inner += form[row, indices[b]] * data[b]
            total += data[a] * inner
        out[i] = 2 * total


@kernel
def bilinear_forms(first: Csr, second: Csr, codes: Indices, form: Array) -> Array:
    """The number s_i' form t_j for each row s_i and its partner t_j, of shape (n,).

    Parameters
    ----------
    first, second : Csr of (n, p), Csr of (groups, p)
        The rows s_i, and the rows t_j.
    codes : (n,)
        The j of each row i.
    form : (p, p)
        A symmetric matrix.
    """
    out = np.zeros(len(codes))
    for i in range(len(codes)):
        for a in range(first[0][i], first[0][i + 1]):
            for b in range(second[0][codes[i]], second[0][codes[i] + 1]):
                j, k = first[1][a], second[1][b]
                out[i] += first[2][a] * form[min(j, k), max(j, k)] * second[2][b]
    return out
