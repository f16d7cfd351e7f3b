"""A projection stored in the order of the clusters, each of which touches few of its columns."""

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.space.pairs import Subspace
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix, scale_rows
from fastiv._algebra.storage.sparse_products import scaled_rows
from fastiv._types import Array, Indices, Mask, Sparse

MOST_COPIED = 32  # dense columns; up to here a copy in the clusters' order is kept


class ClusterLayout:
    """An order of the rows: cluster by cluster, from the smallest to the largest."""

    def __init__(self, clusters: Groups) -> None:
        self.count = clusters.count
        by_size = clusters.sums(None).astype(np.intp).argsort(kind="stable")
        ranks = np.empty(self.count, dtype=np.intp)
        ranks[by_size] = np.arange(self.count)
        listed = Groups(ranks[clusters.codes], self.count).summing(None).tocsr()  # a counting sort
        self.order, self.starts = listed.indices.astype(np.intp), listed.indptr.astype(np.intp)
        self.places = np.empty_like(self.order)  # of each of the model's rows
        self.places[self.order] = np.arange(len(self.order))

    def rows_of(self, clusters: slice) -> slice:
        """The places in this order of the rows of a range of clusters."""
        return slice(self.starts[clusters.start], self.starts[clusters.stop])

    def arranged(self, values: Matrix | Array, scale: Array | None = None) -> Array:
        """A copy of D(scale) values in this order. It is filled row by row, for the cache."""
        out = np.empty(values.shape)

        def work(rows: slice) -> None:
            out[self.places[rows]] = scale_rows(
                values[rows], None if scale is None else scale[rows]
            )

        _machine.in_tiles(work, *values.shape)
        return out


class ProjectionPart:
    """One term S metric S' of a projection. S is [dense, sparse], weighted, in a layout."""

    def __init__(
        self,
        layout: ClusterLayout,
        dense: Matrix | None,
        root: Array | None,
        own: Sparse,
        metric: Array,
    ) -> None:
        self.sparse, self.metric, self.dense_width = own, metric, len(metric) - own.shape[1]
        self._source, self._order, self._root = dense, layout.order, root
        self._copy = None if dense else np.empty((len(layout.order), 0))
        if dense and self.dense_width <= MOST_COPIED:
            self._copy = layout.arranged(dense, root)

    @classmethod
    def of(cls, basis: Columns, layout: ClusterLayout) -> ProjectionPart:
        """The part that projects on an orthonormal basis."""
        matrix = basis.matrix
        assert matrix is not None
        (size, width), dense = matrix.shape, matrix.dense_columns
        others, own = np.setdiff1d(np.arange(width), dense), sparse.csr_array((size, 0))
        if len(others):
            own = scaled_rows(sparse.csr_array(matrix.select(others).plain()), basis.scale)
            own, matrix = own[layout.order], matrix.select(dense) if len(dense) else None
        transform = basis.transform[np.append(dense, others)]
        return cls(layout, matrix, basis.scale, own, transform @ transform.T)

    def dense(self, rows: slice) -> Array:
        """The dense columns of S, for a range of the layout's rows."""
        if self._copy is not None:
            return self._copy[rows]
        assert self._source is not None
        values = self._source.take(self._order[rows])[:]
        if self._root is not None:
            values *= self._root[self._order[rows], None]
        return values


class ClusterBasis:
    """A projection in the form from which the blocks of clusters are computed.

    It is (columns transform)(columns transform)' + the sum of its parts, in a layout's order.

    The first term comes from a sparse span, and both its factors are sparse. Its basis vectors that
    lie within one cluster, as nested effects do, touch no other cluster, and are set apart.
    """

    def __init__(self, space: Subspace, layout: ClusterLayout) -> None:
        self.parts = [ProjectionPart.of(space.basis, layout)] if space.basis.width else []
        self.columns = sparse.csr_array((len(layout.order), 0))
        self.transform = sparse.csr_array((0, 0))
        self.homes: Indices = np.arange(0)  # the cluster of each vector that is set apart
        if space.span is not None:
            self._add_span(space.span, space.basis.scale, layout)

    def _add_span(self, span: SparseSpan, root: Array | None, layout: ClusterLayout) -> None:
        columns = scaled_rows(span.columns, root)[layout.order]
        transform, to_core, core_metric = span.equations.cholesky.inverse_root()
        if len(core_metric):
            self.parts.append(ProjectionPart(layout, None, None, columns @ to_core, core_metric))
        vectors, clusters = (
            transform.T.tocsr(),
            np.repeat(np.arange(layout.count), np.diff(layout.starts)),
        )
        homes = _homes(vectors, _homes(columns.T.tocsr(), clusters))
        self.homes, self._apart = homes[homes >= 0], (columns, vectors[homes >= 0])
        transform = vectors[homes < 0].T.tocsr()
        is_used = np.diff(transform.indptr) > 0
        self.columns = columns if is_used.all() else columns[:, is_used]
        self.transform = transform[is_used]

    def set_apart(self, is_wanted: Mask) -> Sparse:
        """The basis vectors that lie within the wanted clusters, as columns."""
        if not is_wanted[self.homes].any():
            return sparse.csr_array((self.columns.shape[0], 0))
        columns, vectors = self._apart
        return columns @ vectors[is_wanted[self.homes]].T.tocsr()


def _homes(rows: Sparse, home_of_column: Indices) -> Indices:
    """For each row, the one cluster that all its entries lie in, or else -1."""
    homes, is_filled = np.full(rows.shape[0], -1), np.diff(rows.indptr) > 0
    if is_filled.any():
        found, starts = home_of_column[rows.indices], rows.indptr[:-1][is_filled]
        least, most = np.minimum.reduceat(found, starts), np.maximum.reduceat(found, starts)
        homes[is_filled] = np.where(least == most, least, -1)
    return homes
