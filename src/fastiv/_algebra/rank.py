"""Which columns do the earlier ones span? Both routes keep the order of the columns."""

import numpy as np
from scipy.linalg import solve_triangular

from fastiv._algebra import small
from fastiv._types import Array, Indices

# A combination of columns counts as zero below this share of the sizes of its terms. Rounding
# leaves about 1e-15; a raw cubic in ten calendar years leaves 3e-10.
NEGLIGIBLE = 1e-13
_PANEL = 128


def ordered_cholesky(gram: Array, floors: Array) -> tuple[Array, Indices | None]:
    """The Cholesky factor of the columns whose squared pivot exceeds its floor.

    Also returns those columns, or None if they are all.
    """
    size = len(gram)
    factor = small.cholesky(gram) if size <= 4 * _PANEL else None
    if factor is not None and (factor.diagonal() ** 2 > floors).all():
        return factor, None
    factor, kept = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = gram[start:stop, start:] - factor[:start, start:stop].T @ factor[:start, start:]
        corner, own = _skipping_cholesky(panel[:, : stop - start], floors[start:stop])
        kept[start + own] = True
        factor[start + own, start:stop] = corner[own]
        if len(own):
            factor[start + own, stop:] = solve_triangular(
                corner[np.ix_(own, own)], panel[own, stop - start :], trans="T", check_finite=False
            )
    return (factor, None) if kept.all() else (factor[np.ix_(kept, kept)], np.flatnonzero(kept))


def _skipping_cholesky(gram: Array, floors: Array) -> tuple[Array, Indices]:
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        row = gram[j, j:] - factor[:j, j] @ factor[:j, j:]
        if row[0] > floors[j]:
            factor[j, j:] = row / np.sqrt(row[0])
    return factor, np.flatnonzero(factor.diagonal())


def orthonormalizer(triangle: Array, sizes: Array) -> tuple[Array, Indices]:
    """From the R of a QR decomposition: T and columns such that S[:, columns] T is orthonormal.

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
