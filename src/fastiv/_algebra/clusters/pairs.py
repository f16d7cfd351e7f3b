"""Sums over pairs of clusters of products of T_cd = l_c' P_cd r_d - w_c' PW_cd r_d.

T_cd is a_c' H b_d, where a_c and b_d are cluster totals of the projections' columns times l, w and
r, and H holds their metrics. So a sum over all pairs needs the table of T if the clusters are few,
and otherwise only the cross-products of the totals.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fastiv import _machine
from fastiv._algebra.clusters.basis import ClusterBasis, ClusterLayout
from fastiv._algebra.space.block import add
from fastiv._algebra.storage.sparse_products import from_parts, row_range
from fastiv._types import Array, Sparse

MOST_FOR_TABLE = 3000  # clusters
SLAB = 2**22  # numbers

Side = tuple[Array, Array]  # what multiplies the rows of P's columns, and of P_W's
RawProduct = tuple[Sparse, Array, Array, Array]  # sparse and dense columns, times the same


class Totals(NamedTuple):
    """The cluster totals of the projections' columns, times one vector."""

    sparse: Sparse
    dense: Array

    def times(self, other: Totals) -> RawProduct:
        """The cross-product self' other, in four blocks."""
        across = self.sparse.T.tocsr()
        side = self.sparse.T @ other.dense
        other_side = side if other is self else other.sparse.T @ self.dense
        return across @ other.sparse, side, other_side.T, self.dense.T @ other.dense


class _Product(NamedTuple):
    """A cross-product of totals: s is for the spans' bases, and p for the columns of the parts."""

    ss: Sparse
    sp: Array | Sparse
    ps: Array | Sparse
    pp: Array  # times the metric


class ClusterPairs:
    """The means to sum over all pairs of clusters, given the bases of P and P_W.

    The columns are ordered: the spans', the parts' sparse ones, and the parts' dense ones. The
    clusters are read in slabs, which are ranges that fit in memory.
    """

    def __init__(self, whole: ClusterBasis, controls: ClusterBasis, layout: ClusterLayout) -> None:
        self.bases, self.layout = (whole, controls), layout
        self.transform = sparse.block_diag([each.transform for each in self.bases], format="csr")
        parts = [part for basis in self.bases for part in basis.parts]
        metric = linalg.block_diag(np.empty((0, 0)), *(part.metric for part in parts))
        is_dense = [j < part.dense_width for part in parts for j in range(len(part.metric))]
        order = np.argsort(is_dense, kind="stable")
        self.metric = metric[np.ix_(order, order)]

        starts = layout.starts
        height = SLAB // (16 + sum(is_dense)) + 1
        edges = np.union1d(starts.searchsorted(np.arange(0, starts[-1], height)), [layout.count])
        self.slabs = list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))
        self.operations = 20.0 * SLAB * (len(self.slabs) - 1)

    def sums(self, l: Array, w: Array, r: Array, both_ways: bool) -> Array:
        """The sum over all c and d of T_cd[i, j] T_dc[m, n], as an array [i, j, m, n].

        The first index is a column of ``l`` and ``w``, and the second one of ``r``. Their rows
        are in the order of the layout. With
        ``both_ways``, T_cd[i, j] T_cd[m, n] is added.
        """
        sides = [*zip(l.T, -w.T, strict=True), *zip(r.T, r.T, strict=True)]
        a, b = range(l.shape[1]), range(l.shape[1], len(sides))
        if self.layout.count <= min(len(self.metric) + self.transform.shape[1], MOST_FOR_TABLE):
            tables = self._tables(sides, a, b)
            return np.tensordot(tables, tables.mT + both_ways * tables, axes=([2, 3], [2, 3]))
        wanted = list(itertools.product(b, a))
        if both_ways:
            wanted += [pair for own in (a, b) for pair in itertools.product(own, own)]
        product = dict(zip(wanted, self._products(sides, wanted), strict=True))
        out = np.empty((len(a), len(b)) * 2)
        for (i, j), (m, n) in itertools.combinations_with_replacement(np.ndindex(out.shape[:2]), 2):
            total = self._trace(product[b[j], m], product[b[n], i])
            if both_ways:
                total += self._trace(product[b[j], b[n]], product[m, i])
            out[i, j, m, n] = out[m, n, i, j] = total
        return out

    def _totals(self, slab: slice, sides: Sequence[Side]) -> list[Totals]:
        """The totals of one slab of clusters, for each side."""
        rows, starts = self.layout.rows_of(slab), self.layout.starts[slab.start : slab.stop + 1]
        starts, height = starts - starts[0], rows.stop - rows.start
        empty = (len(starts) - 1, 0)
        parts = [(j, part) for j, basis in enumerate(self.bases) for part in basis.parts]
        stored = [(j, basis.columns) for j, basis in enumerate(self.bases)]
        stored += [(j, part.sparse) for j, part in parts]
        stored = [(j, row_range(columns, rows)) for j, columns in stored if columns.shape[1]]
        dense = [(j, part.dense(rows)) for j, part in parts if part.dense_width]
        found = []
        for side in sides:
            summing = [
                from_parts(starts, np.arange(height), values[rows], height) for values in side
            ]
            own = [summing[j] @ columns for j, columns in stored] or [sparse.csr_array(empty)]
            others = [summing[j] @ columns for j, columns in dense] or [np.empty(empty)]
            found.append(Totals(sparse.hstack(own, format="csr"), np.hstack(others)))
        return found

    def _tables(self, sides: Sequence[Side], a: range, b: range) -> Array:
        """The whole table T, as an array [i, j, c, d]."""
        slabs, split = self.slabs, self.transform.shape[0]
        found = _machine.map_range(
            lambda j: self._totals(slabs[j], sides), len(slabs), self.operations
        )
        spanned, others = [], []
        for totals in zip(*found, strict=True):
            own = sparse.vstack([each.sparse for each in totals], format="csr")
            spanned.append(own[:, :split] @ self.transform)
            others.append(
                np.hstack([own[:, split:].toarray(), np.vstack([t.dense for t in totals])])
            )
        return np.array(
            [
                [spanned[i] @ spanned[j].T + others[i] @ self.metric @ others[j].T for j in b]
                for i in a
            ]
        )

    def _products(self, sides: Sequence[Side], wanted: Sequence[tuple[int, int]]) -> list[_Product]:
        """The cross-product of the totals, for each wanted pair of sides."""

        def plus(first: list[RawProduct], second: list[RawProduct]) -> list[RawProduct]:
            return list(map(add, first, second, strict=True))

        def work(start: int, stop: int) -> list[RawProduct]:
            totals = (self._totals(slab, sides) for slab in self.slabs[start:stop])
            return functools.reduce(plus, ([t[i].times(t[j]) for i, j in wanted] for t in totals))

        sums = functools.reduce(plus, _machine.split(work, len(self.slabs), self.operations))
        return [self._transformed(*each) for each in sums]

    def _transformed(self, corner: Sparse, side: Array, below: Array, last: Array) -> _Product:
        """A raw cross-product, with the spans' columns changed to their bases."""
        T, split = self.transform, self.transform.shape[0]
        top, rest = T.T.tocsr() @ corner[:split], corner[split:]
        sp, ps = T.T @ side[:split], below[:, :split] @ T
        if rest.shape[0]:
            sp = sparse.hstack([top[:, split:], sparse.csr_array(sp)], format="csr")
            ps = sparse.vstack([rest[:, :split] @ T, sparse.csr_array(ps)], format="csr")
        pp = np.block([[rest[:, split:].toarray(), side[split:]], [below[:, split:], last]])
        return _Product(top[:, :split] @ T, sp, ps, pp @ self.metric)

    def _trace(self, first: _Product, second: _Product) -> float:
        """The trace of first H second H."""
        mixed = first.ps @ second.sp + second.ps @ first.sp
        return float(
            first.ss.multiply(second.ss.T).sum()
            + (mixed * self.metric).sum()
            + np.einsum("ij,ji", first.pp, second.pp)
        )
