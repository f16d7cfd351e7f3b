"""The equations of firms and years once the workers are demeaned, as a list of links.

Two firms have a link for each worker who was in both. Other factors play these parts as well: the
workers are the largest, the firms the one other with a sparse table, and the years all the rest.
"""

import functools

import numpy as np

from fastiv import _machine
from fastiv._algebra import linalg
from fastiv._algebra.solvers.level_tables import LevelTables
from fastiv._algebra.storage.sparse_products import csr_parts, row_pairs
from fastiv._types import Array, Mask
from fastiv.kernels import levels as kernels


class Links:
    """The matrix R'R - B' inv(D(mass)) B of some `LevelTables`, for products with it."""

    def __init__(self, tables: LevelTables) -> None:
        wide, firms = tables.wide, tables.wide.shape[1]
        count = round(row_pairs(wide) - wide.nnz) // 2
        _machine.require_memory(
            2.0 * count, "The links between the absorbed effects", "Absorb coarser factors."
        )
        self.ends, self.strengths = np.empty((count, 2), dtype=np.uint32), np.empty(count)
        lost = np.zeros(firms)
        kernels.list_links(csr_parts(wide), tables.mass, self.ends, self.strengths, lost)
        self.side = tables.narrow_gram()  # the columns for the years
        self.side -= tables.with_narrow()
        self.diagonal = np.append(tables.diagonal[:firms] - lost, self.side[firms:].diagonal())

    def times(self, columns: Array) -> Array:
        """The product with each column."""
        firms, count = len(self.side) - self.side.shape[1], columns.shape[1]
        out = self.side @ columns[firms:]
        out[firms:] += (columns[:firms].T @ self.side[:firms]).T
        for first in range(0, count, 4):
            own, vectors = slice(first, min(first + 4, count)), _aligned(firms)
            vectors[:, : own.stop - first] = columns[:firms, own]
            for part in _machine.split(
                functools.partial(self._linked, vectors), len(self.ends), 100.0 * len(self.ends)
            ):
                out[:firms, own] += part[:, : own.stop - first]
        return out

    def _linked(self, vectors: Array, start: int, stop: int) -> Array:
        """Some links' part of the product with four vectors. The first have the diagonal too."""
        out = _aligned(len(vectors))
        if not start:
            np.multiply(self.diagonal[: len(vectors), None], vectors, out=out)
        own = self.ends[start:stop], self.strengths[start:stop]
        kernels.subtract_links(*own, vectors.ravel(), out.ravel())
        return out


def _aligned(count: int) -> Array:
    """Zeros in so many rows of four, none of which straddles two lines of the cache."""
    room = np.zeros(4 * count + 3)
    first = -room.ctypes.data % 32 // 8
    return room[first : first + 4 * count].reshape(count, 4)


def has_stayers_for_all(tables: LevelTables, is_kept: Mask) -> bool:
    """Whether the workers who never move tell all the kept years apart, among three factors.

    No year is then spanned by the workers and the firms, so the rank needs no search.
    """
    if len(tables.counts) != 3:
        return False
    years = np.flatnonzero(is_kept[tables.wide.shape[1] :])
    within = np.zeros((tables.narrow.shape[1],) * 2)
    for rows, counts in tables.narrow_parts():
        stays = np.diff(tables.wide.indptr[rows.start : rows.stop + 1]) == 1
        own = counts[stays]
        within += np.diag(own.sum(axis=0)) - own.T @ (own / tables.mass[rows][stays, None])
        margin = np.diag(1e-8 * tables.diagonal[tables.wide.shape[1] :])
        if not len(years) or linalg.cholesky((within - margin)[np.ix_(years, years)]) is not None:
            return True
    return False
