"""Finding the columns that earlier ones span. Every method keeps the order of the columns."""

import numpy as np
from scipy import sparse

from fastiv._algebra import linalg
from fastiv._machine import one_blas_thread
from fastiv._types import Array, Indices, Sparse
from fastiv.kernels.linalg import skipping_cholesky, upper_inverse
from fastiv.kernels.standard_form import NEGLIGIBLE, SUSPECT

_PANEL = 128


def ordered_cholesky(gram: Array, floors: Array) -> tuple[Array, Indices | None]:
    """The Cholesky factor of the leading columns whose squared pivot exceeds its floor.

    Also returns those columns, or None if they are all.
    """
    size = len(floors)
    if size <= _PANEL:
        factor, skipped = skipping_cholesky(gram, floors)
        if not skipped:
            return factor, None
    with one_blas_thread.lifted(size**3 / 3):
        return _in_panels(gram, floors)


def _in_panels(gram: Array, floors: Array) -> tuple[Array, Indices | None]:
    """The `ordered_cholesky` of a large matrix, a panel of columns at a time."""
    size = len(floors)
    factor, kept = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = gram[start:stop, start:size] - factor[:start, start:stop].T @ factor[:start, start:]
        corner, _ = skipping_cholesky(panel, floors[start:stop])
        own = np.flatnonzero(corner.diagonal())
        kept[start + own] = True
        factor[start + own, start:stop] = corner[own]
        if len(own):
            factor[start + own, stop:] = (
                upper_inverse(corner[np.ix_(own, own)]).T @ panel[own, stop - start :]
            )
    return (factor, None) if kept.all() else (factor[np.ix_(kept, kept)], np.flatnonzero(kept))


def residual_recipes(gram: Array, most: float) -> tuple[Indices, Array]:
    """The columns that raise the condition above ``most``, and a recipe for each.

    A recipe is the mix of all the columns that gives that column's residual on the earlier ones.
    """
    squares = gram.diagonal()
    factor, kept = ordered_cholesky(gram, SUSPECT * squares)
    kept = np.arange(len(gram)) if kept is None else kept
    skipped, inverse = np.delete(np.arange(len(gram)), kept), linalg.triangular_inverse(factor)
    recipes = np.eye(len(gram))
    recipes[np.ix_(kept, kept)] = inverse
    overlaps = inverse.T @ gram[np.ix_(kept, skipped)]
    recipes[np.ix_(kept, skipped)] = -inverse @ (overlaps * (kept[:, None] < skipped))
    shares = squares[kept] @ inverse**2
    order = shares.argsort()
    places = np.union1d(skipped, kept[order[shares[order].cumsum() > most]])
    return places, recipes[:, places]


def last_columns(null_vectors: Sparse, columns: Indices) -> Indices:
    """Those of ``columns`` that are spanned by the other columns and the earlier of them.

    The rows are a basis of the null space, for columns of length one. The answer is where they
    end, once elimination has made them all end in different places.
    """
    if not null_vectors.shape[0]:
        return np.arange(0)
    noise, vectors = 1e-8 * abs(null_vectors).max(axis=1).toarray(), null_vectors[:, columns]
    while True:
        vectors.data[np.abs(vectors.data) <= np.repeat(noise, np.diff(vectors.indptr))] = 0.0
        vectors.eliminate_zeros()
        is_left = np.diff(vectors.indptr) > 0
        vectors, noise = vectors[is_left], noise[is_left]
        vectors.sort_indices()
        ends, last = vectors.indices[vectors.indptr[1:] - 1], vectors.data[vectors.indptr[1:] - 1]
        # Of those that end in one place, the one whose last entry is surest clears the others.
        order = np.lexsort((noise / np.abs(last), ends))
        places, firsts = np.unique(ends[order], return_index=True)
        if len(places) == len(ends):
            return places
        pivots = order[firsts][places.searchsorted(ends)]
        multiples = np.where(pivots == np.arange(len(ends)), 0.0, last / last[pivots])
        vectors = vectors - sparse.diags_array(multiples) @ vectors[pivots]


def orthonormalizer(triangle: Array, sizes: Array) -> tuple[Array, Indices]:
    """The T and the columns for which S[:, columns] T is orthonormal, from the R of S.

    ``sizes`` are the norms of the columns as the user gave them, which set their rounding error.
    """
    size = len(triangle)
    basis, transform = np.zeros((size, size)), np.zeros((size, size))
    kept: list[int] = []
    for j in range(size):
        earlier, recipes = basis[: len(kept), : j + 1], transform[: len(kept), : j + 1]
        residual, recipe = triangle[: j + 1, j].copy(), np.zeros(j + 1)
        recipe[j] = 1.0
        for _ in range(2):  # a second Gram-Schmidt sweep removes the rounding of the first
            overlap = earlier @ residual
            residual -= overlap @ earlier
            recipe -= overlap @ recipes
        norm = np.linalg.norm(residual)
        if norm > NEGLIGIBLE * (np.abs(recipe) @ sizes[: j + 1]):
            basis[len(kept), : j + 1] = residual / norm
            transform[len(kept), : j + 1] = recipe / norm
            kept.append(j)
    return transform[: len(kept), kept].T, np.array(kept, dtype=np.intp)
