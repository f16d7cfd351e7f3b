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
from fastiv._algebra.cluster_basis import ClusterBasis
from fastiv._algebra.groups import Groups
from fastiv._types import Array, Sparse

MOST_FOR_TABLE = 3000  # clusters
SLAB = 2**21  # numbers

Either = Array | Sparse


class Totals(NamedTuple):
    """Cluster totals: of the columns with a sparse transform, and of those with a dense metric."""

    spanned: Sparse
    others: Either


class _Product(NamedTuple):
    """The blocks of one `Totals`, transposed, times another: s for spanned and o for others."""

    ss: Sparse
    so: Either
    os: Either
    oo: Either

    @classmethod
    def of(cls, left: Totals, right: Totals) -> "_Product":
        across = left.spanned.T.tocsr()
        os = (right.spanned.T @ left.others).T
        return cls(across @ right.spanned, across @ right.others, os, left.others.T @ right.others)

    def plus(self, other: "_Product") -> "_Product":
        return _Product(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class ClusterPairs:
    def __init__(self, whole: ClusterBasis, controls: ClusterBasis, clusters: Groups) -> None:
        self.bases, self.clusters = (whole, controls), clusters
        self.transform = sparse.block_diag([each.transform for each in self.bases], format="csr")
        metrics = [part.metric for basis in self.bases for part in basis.parts]
        self.metric = linalg.block_diag(np.empty((0, 0)), *metrics)
        width = len(self.metric) + self.transform.shape[1]
        self.is_by_table = clusters.count <= min(width, MOST_FOR_TABLE)

    def sums(self, l: Array, w: Array, r: Array, both_ways: bool) -> Array:
        """The sum over all c and d of T_cd[i, j] T_dc[m, n], as an array [i, j, m, n].

        The first index is a column of ``l`` and ``w``, and the second one of ``r``. With
        ``both_ways``, T_cd[i, j] T_cd[m, n] is added.
        """
        sides = [(l[:, i], -w[:, i]) for i in range(l.shape[1])] + [(each, each) for each in r.T]
        a, b = range(l.shape[1]), range(l.shape[1], len(sides))
        if self.is_by_table:
            return self._from_tables(sides, a, b, both_ways)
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

    def _slabs(self) -> list[slice]:
        """Ranges of clusters whose rows are few enough to read at once."""
        starts = self.clusters.sorted_rows[1]
        width = 8 + sum(part.dense_width for basis in self.bases for part in basis.parts)
        edges = np.unique(starts.searchsorted(np.arange(0, starts[-1], SLAB // width + 1)))
        edges = np.union1d(edges, [self.clusters.count]).tolist()
        return list(map(slice, edges, edges[1:]))

    def _totals(self, slab: slice, sides: Sequence[tuple[Array, Array]]) -> list[Totals]:
        order, starts = self.clusters.sorted_rows
        starts = starts[slab.start : slab.stop + 1]
        rows, shape = order[starts[0] : starts[-1]], (len(starts) - 1, starts[-1] - starts[0])
        layout = np.arange(len(rows), dtype=np.int32), (starts - starts[0]).astype(np.int32)
        spanned = [basis.columns[rows] for basis in self.bases]
        others: list[tuple[int, Either]] = [(0, np.empty((len(rows), 0)))]
        for j, basis in enumerate(self.bases):
            for part in basis.parts:
                others.append((j, basis.dense_rows(part, rows)))
                others += [(j, part.sparse[rows])] if part.sparse.shape[1] else []
        found = []
        for side in sides:
            summing = [sparse.csr_array((values[rows], *layout), shape) for values in side]
            own = [each @ columns for each, columns in zip(summing, spanned, strict=True)]
            found.append(
                Totals(
                    sparse.hstack(own, format="csr"),
                    _joined([summing[j] @ columns for j, columns in others], axis=1),
                )
            )
        return found

    def _from_tables(
        self, sides: Sequence[tuple[Array, Array]], a: range, b: range, both_ways: bool
    ) -> Array:
        slabs = self._slabs()
        parts = _machine.each(
            lambda j: self._totals(slabs[j], sides), len(slabs), self._work(slabs)
        )
        spanned, others = (
            [_joined([slab[side][kind] for slab in parts], axis=0) for side in range(len(sides))]
            for kind in range(2)
        )
        spanned = [each @ self.transform for each in spanned]
        tables = np.array(
            [
                [spanned[i] @ spanned[j].T + others[i] @ (others[j] @ self.metric).T for j in b]
                for i in a
            ]
        )
        return np.tensordot(tables, tables.mT + both_ways * tables, axes=([2, 3], [2, 3]))

    @staticmethod
    def _work(slabs: Sequence[slice]) -> float:
        return 20.0 * SLAB * (len(slabs) - 1)

    def _products(
        self, sides: Sequence[tuple[Array, Array]], wanted: Sequence[tuple[int, int]]
    ) -> list[_Product]:
        """Cross-products of the totals, with the sparse transform applied."""
        slabs, T = self._slabs(), self.transform

        def plus(first: list[_Product], second: list[_Product]) -> list[_Product]:
            return list(map(_Product.plus, first, second))

        def work(start: int, stop: int) -> list[_Product]:
            totals = (self._totals(slab, sides) for slab in slabs[start:stop])
            products = ([_Product.of(each[i], each[j]) for i, j in wanted] for each in totals)
            return functools.reduce(plus, products)

        return [
            _Product(T.T @ ss @ T, T.T @ so, (T.T @ os.T).T, oo @ self.metric)
            for ss, so, os, oo in functools.reduce(
                plus, _machine.split(work, len(slabs), self._work(slabs))
            )
        ]

    def _trace(self, first: _Product, second: _Product) -> float:
        """tr(first H second H)."""
        mixed = first.os @ second.so + second.os @ first.so
        return float(
            first.ss.multiply(second.ss.T).sum()
            + (mixed * self.metric).sum()
            + np.einsum("ij,ji", first.oo, second.oo)
        )


def _joined(blocks: Sequence[Either], axis: int) -> Either:
    if all(isinstance(each, np.ndarray) for each in blocks):
        return np.concatenate(blocks, axis=axis)
    stack = sparse.hstack if axis else sparse.vstack
    return stack([sparse.csr_array(each) for each in blocks], format="csr")
