"""Which columns do the earlier ones span? Both routes keep the order of the columns."""

import numpy as np

from fastiv._types import Array, Indices
from fastiv.kernels.factor import NEGLIGIBLE
from fastiv.kernels.small import skipping_cholesky, upper_inverse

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
