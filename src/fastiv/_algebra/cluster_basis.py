"""A projection as the clusters see it: through the few columns that each of them touches."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fastiv._algebra.columns import Columns
from fastiv._algebra.groups import Groups
from fastiv._algebra.matrix import Matrix
from fastiv._algebra.pairs import Subspace
from fastiv._algebra.sparse_products import scaled_rows
from fastiv._algebra.sparse_span import SparseSpan
from fastiv._types import Array, Indices, Sparse


@dataclass
class Part:
    """The term S metric S' of a projection, for the weighted columns S = [dense, sparse]."""

    dense: Matrix | None  # without the weights
    sparse: Sparse
    metric: Array

    @property
    def dense_width(self) -> int:
        return len(self.metric) - self.sparse.shape[1]


class ClusterBasis:
    """The projection (columns transform)(columns transform)' + the sum of its parts.

    The first term comes from a sparse span, and both its factors are sparse. Its basis vectors that
    lie within one cluster, as nested effects do, touch no other cluster, and are set apart.
    """

    def __init__(self, space: Subspace, clusters: Groups) -> None:
        size, basis = len(clusters.codes), space.basis
        self.root_weights = basis.scale
        self.parts = [_part_of(basis)] if basis.width else []
        self.columns, self.transform = sparse.csr_array((size, 0)), sparse.csr_array((0, 0))
        self.homes: Indices = np.arange(0)  # the cluster of each vector that is set apart
        if space.span is not None:
            self._add_span(space.span, clusters)

    def _add_span(self, span: SparseSpan, clusters: Groups) -> None:
        columns = scaled_rows(span.columns, self.root_weights)
        transform, to_core, core_metric = span.cholesky.inverse_root()
        if len(core_metric):
            self.parts.append(Part(None, columns @ to_core, core_metric))
        vectors = transform.T.tocsr()
        homes = _homes(vectors, _homes(columns.T.tocsr(), clusters.codes))
        self.homes, self._apart = homes[homes >= 0], (columns, vectors[homes >= 0])
        transform = vectors[homes < 0].T.tocsr()
        is_used = np.diff(transform.indptr) > 0
        self.columns = columns if is_used.all() else columns[:, is_used]
        self.transform = transform[is_used]

    def set_apart(self, is_wanted: np.ndarray) -> Sparse:
        """As columns, the vectors that lie within these clusters."""
        if not len(self.homes):
            return sparse.csr_array((self.columns.shape[0], 0))
        columns, vectors = self._apart
        return columns @ vectors[is_wanted[self.homes]].T.tocsr()

    def dense_rows(self, part: Part, rows: Indices) -> Array:
        if part.dense is None:
            return np.empty((len(rows), 0))
        values = part.dense.take(rows)[:]
        if self.root_weights is not None:
            values *= self.root_weights[rows, None]
        return values


def _part_of(basis: Columns) -> Part:
    matrix = basis.matrix
    assert matrix is not None
    (size, width), dense = matrix.shape, matrix.dense_columns
    others = np.setdiff1d(np.arange(width), dense)
    own = sparse.csr_array((size, 0))
    if len(others):
        own = scaled_rows(sparse.csr_array(matrix.select(others).plain()), basis.scale)
        matrix = matrix.select(dense) if len(dense) else None
    transform = basis.transform[np.append(dense, others)]
    return Part(matrix, own, transform @ transform.T)


def _homes(rows: Sparse, home_of_column: Indices) -> Indices:
    """For each row, the one cluster that all its entries lie in, or else -1."""
    homes, is_filled = np.full(rows.shape[0], -1), np.diff(rows.indptr) > 0
    if is_filled.any():
        found, starts = home_of_column[rows.indices], rows.indptr[:-1][is_filled]
        least, most = np.minimum.reduceat(found, starts), np.maximum.reduceat(found, starts)
        homes[is_filled] = np.where(least == most, least, -1)
    return homes
