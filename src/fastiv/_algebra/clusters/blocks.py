"""Functions of the diagonal blocks P_cc and PW_cc, applied to each cluster's rows.

Clusters of about one size are padded with zero rows and taken as one stack, and only small blocks
are kept. A cluster with far more rows than columns is first rotated, so that only a few of its rows
are not zero. An eigenvector of a block with eigenvalue one is an own direction of its cluster.
Those are taken out of the blocks, and noted.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fastiv import _machine
from fastiv._algebra.clusters.basis import ClusterBasis, ClusterLayout
from fastiv._algebra.clusters.pairs import ClusterPairs
from fastiv._algebra.space.pairs import Subspace
from fastiv._algebra.storage.sparse_products import csr_parts, row_range
from fastiv._errors import InputError
from fastiv._types import Array, Indices, Mask, Sparse
from fastiv.kernels import clusters as kernels

OWN = 1 - 1e-6  # an eigenvalue above this counts as one
LARGEST_BLOCK = 5000  # rows or columns, whichever are fewer
STACK = 400_000  # numbers
MOST_KEPT = 32  # numbers for each row
_SERIES_NORM = 0.25  # up to this norm of a block, a power series beats its eigenvectors

# From stacks of P_cc, PW_cc and the clusters' values, to a result that is linear in the values.
BlockFunction = Callable[[Array, Array, Array], Array]


@dataclass
class _Term:
    """A stack of S_c metric S_c', where S_c holds the columns that cluster c touches."""

    values: Array  # cluster, row, column; the dense columns first
    metric: Array | None = None  # for all the columns; None for the identity
    touched: Indices | None = None  # cluster, sparse column: its place in the metric

    def blocks(self) -> Array:
        """The matrix S_c metric S_c' of each cluster."""
        S, metric, touched = self.values, self.metric, self.touched
        if metric is None or touched is None:
            return S @ S.mT
        d = S.shape[2] - touched.shape[1]
        left = (S[..., :d].reshape(len(S) * S.shape[1], d) @ metric[:d, :d]).reshape(
            S[..., :d].shape
        )
        if not touched.size:
            return left @ S.mT
        side, corner = metric[touched, :d], metric[touched[:, :, None], touched[:, None]]
        left += S[..., d:] @ side
        return np.concatenate([left, S[..., :d] @ side.mT + S[..., d:] @ corner], axis=2) @ S.mT


class _Stack:
    """Some clusters that are handled together, each padded to the height of the largest."""

    def __init__(self, layout: ClusterLayout, members: slice) -> None:
        self.rows, self.starts = layout.rows_of(members), layout.starts[members.start :]
        sizes = np.diff(self.starts[: members.stop - members.start + 1])
        self.is_real = np.arange(sizes[-1]) < sizes[:, None]
        self.shape = self.is_real.shape

    def padded(self, values: Array) -> Array:
        """These clusters' rows as an array [cluster, row, column], padded with zeros."""
        if len(values) == self.is_real.size:
            return values.reshape(*self.shape, values.shape[1])
        out = np.zeros((*self.shape, values.shape[1]))
        out[self.is_real] = values
        return out

    def local(self, rows: Sparse) -> tuple[Array, Indices]:
        """Each cluster's sparse rows on the columns that it touches, and those columns."""
        if not rows.nnz:
            return np.empty((*self.shape, 0)), np.empty((self.shape[0], 0), dtype=np.intp)
        starts, places, entries = csr_parts(rows)
        padded = starts[np.append(0, self.is_real.cumsum())], places, entries
        numbers = np.empty(len(entries), dtype=np.intp)
        width = kernels.number_columns(padded, self.shape[1], rows.shape[1], numbers)
        _check_size(self.shape, width)
        blocks, touched = np.zeros((*self.shape, width)), np.zeros((self.shape[0], width), np.intp)
        kernels.fill_blocks(padded, numbers, blocks, touched)
        return blocks, touched

    def terms(self, basis: ClusterBasis) -> list[_Term]:
        """The terms whose blocks add up to these clusters' blocks of a projection."""
        found = []
        if basis.transform.nnz:
            found.append(
                _Term(self.local(row_range(basis.columns, self.rows) @ basis.transform)[0])
            )
        for part in basis.parts:
            dense = self.padded(part.dense(self.rows))
            own, touched = self.local(row_range(part.sparse, self.rows))
            values = np.concatenate([dense, own], axis=2) if own.size else dense
            found.append(_Term(values, part.metric, part.dense_width + touched))
        return [term for term in found if term.values.size]


def _check_size(shape: tuple[int, ...], width: int) -> None:
    """Refuse a stack whose blocks would be too large to decompose or to hold."""
    if min(shape[1], width) > LARGEST_BLOCK:
        raise InputError(
            f"A cluster of {shape[1]:,} rows touches {width:,} controls, effects and instruments, "
            f"and leaving it out needs one of the two to be at most {LARGEST_BLOCK:,}. Use finer "
            "clusters, or fewer effects that cross them."
        )
    _machine.require_memory(
        3.0 * shape[0] * shape[1] * width, "Leaving out the largest cluster", "Use finer clusters."
    )


class _Rotation:
    """A change to few coordinates within each cluster, for clusters with many rows.

    The new axes B = S mix are orthonormal, and span all the cluster's columns S. The terms that it
    is given are overwritten with their coordinates.
    """

    def __init__(self, terms: Sequence[_Term]) -> None:
        self.S = (
            terms[0].values if len(terms) == 1 else np.concatenate([t.values for t in terms], 2)
        )
        gram = self.S.mT @ self.S
        sizes = np.sqrt(gram.diagonal(axis1=1, axis2=2))[:, :, None]
        sizes = np.where(sizes > 0, sizes, 1.0)
        squares, vectors = np.linalg.eigh(gram / sizes / sizes.mT)
        is_kept = squares > 1e-14 * squares[:, -1:]
        rank = max(int(is_kept.sum(axis=1).max()), 1)
        roots = np.sqrt(np.where(is_kept, squares, np.inf))[:, None, -rank:]
        self.mix = vectors[:, :, -rank:] / roots / sizes
        edges = np.cumsum([term.values.shape[2] for term in terms])[:-1]
        for term, values in zip(terms, np.split(self.mix.mT @ gram, edges, axis=2), strict=True):
            term.values = values

    def forth(self, values: Array) -> Array:
        """The coordinates B' values."""
        return self.mix.mT @ (self.S.mT @ values)

    def back(self, coordinates: Array) -> Array:
        """The rows B coordinates."""
        return self.S @ (self.mix @ coordinates)


class _Formed(NamedTuple):
    """The blocks of a stack, in its rotated coordinates if it has any."""

    stack: _Stack
    P: Array
    PW: Array
    rotation: _Rotation | None

    @property
    def size(self) -> int:
        return 2 * self.P.size + (0 if self.rotation is None else self.rotation.S.size)

    def apply(self, function: BlockFunction, values: Array) -> Array:
        """The function's result on these rows."""
        stack, P, PW, rotation = self
        given = stack.padded(values)
        if P.size and rotation is None:
            result = function(P, PW, given)
        else:
            zero = np.zeros((values.shape[1], 1, 1))
            untouched = function(zero, zero, np.eye(len(zero))[:, None])[:, 0]  # where P is zero
            result = given @ untouched
            if rotation is not None:
                own = rotation.forth(given)
                result += rotation.back(function(P, PW, own) - own @ untouched)
        return result.reshape(len(values), -1) if stack.is_real.all() else result[stack.is_real]


class ClusterBlocks:
    """The diagonal blocks of P, which is ``whole``, and of P_W, which is ``controls``.

    Attributes
    ----------
    overlap : float
        The sum over the clusters of tr(Pt_cc PW_cc). This and ``strays`` are set by `apply`.
    strays : sparse (n, any)
        As orthonormal columns, the own directions at right angles to the controls'.
    """

    def __init__(self, whole: ClusterBasis, controls: ClusterBasis, layout: ClusterLayout) -> None:
        self.whole, self.controls, self.layout = whole, controls, layout
        self._width = _typical_width(whole, controls)
        self._members = list(_stacks(layout, self._width))
        self._kept: dict[int, _Formed] = {}  # the stacks whose blocks are small

    @property
    def are_kept(self) -> bool:
        """Whether `apply` has no block to form."""
        return len(self._kept) == len(self._members)

    def with_controls(self, controls: Subspace) -> ClusterBlocks:
        """The blocks of the same P with another P_W."""
        return ClusterBlocks(self.whole, ClusterBasis(controls, self.layout), self.layout)

    @cached_property
    def pairs(self) -> ClusterPairs:
        """The sums over the blocks off the diagonal."""
        return ClusterPairs(self.whole, self.controls, self.layout)

    def apply(self, function: BlockFunction, values: Array, width: int) -> Array:
        """A function of the blocks applied to each cluster's rows, in the order of the layout.

        The result has ``width`` columns.
        """
        layout, is_first = self.layout, not hasattr(self, "strays")
        values, out = layout.arranged(values), np.empty((len(values), width))
        # How many more own directions each cluster has than the controls give it.
        excess = np.bincount(self.whole.homes, minlength=layout.count)
        excess -= np.bincount(self.controls.homes, minlength=layout.count)

        def visit(j: int) -> tuple[float, list[Sparse], list[Sparse]]:
            kept, members = None if is_first else self._kept.get(j), self._members[j]
            formed, own, known = (kept, [], []) if kept else self._form(members, excess[members])
            rows = formed.stack.rows
            out[rows] = formed.apply(function, values[rows])
            if formed.size <= MOST_KEPT * (rows.stop - rows.start):
                self._kept[j] = formed
            return float(np.vdot(formed.P - formed.PW, formed.PW)) if is_first else 0.0, own, known

        found = _machine.map_range(visit, len(self._members), 50.0 * len(values) * self._width)
        if is_first:
            overlaps, *lists = zip(*found, strict=True)
            self.overlap, self.strays = sum(overlaps), self._strays(excess > 0, lists)
        return out

    def _form(self, members: slice, excess: Indices) -> tuple[_Formed, list[Sparse], list[Sparse]]:
        """A stack's blocks, and the own directions of P and P_W where their counts differ.

        That difference is added to ``excess``.
        """
        stack, size = _Stack(self.layout, members), len(self.layout.order)
        of_whole, of_controls = stack.terms(self.whole), stack.terms(self.controls)
        if not (terms := of_whole + of_controls):
            return _Formed(stack, np.empty(0), np.empty(0), None), [], []
        width = sum(term.values.shape[2] for term in terms)
        _check_size(stack.shape, width)
        rotation = _Rotation(terms) if stack.shape[1] > min(2 * width, LARGEST_BLOCK) else None
        zeros = np.zeros((stack.shape[0], *[terms[0].values.shape[1]] * 2))
        P, PW = (
            sum((term.blocks() for term in each), zeros.copy()) for each in (of_whole, of_controls)
        )
        (owners, directions), (others, known) = _take_out_own(P), _take_out_own(PW)
        excess += np.bincount(owners, minlength=len(P)) - np.bincount(others, minlength=len(P))

        def listed(owners: Indices, directions: Array) -> list[Sparse]:
            found = []
            for owner in np.unique(owners[excess[owners] > 0]):
                vectors = directions[owners == owner].T
                if rotation is not None:
                    vectors = rotation.S[owner] @ (rotation.mix[owner] @ vectors)
                found.append(_as_rows(vectors, stack, owner, size))
            return found

        return _Formed(stack, P, PW, rotation), listed(owners, directions), listed(others, known)

    def _strays(self, has_excess: Mask, lists: Sequence[Sequence[list[Sparse]]]) -> Sparse:
        if not has_excess.any():
            return sparse.csr_array((len(self.layout.order), 0))
        own, known = (
            sparse.vstack([basis.set_apart(has_excess).T, *itertools.chain(*each)], format="csr")
            for basis, each in zip((self.whole, self.controls), lists, strict=True)
        )
        return _beyond(own, known).T.tocsr()[self.layout.places]


def _beyond(own: Sparse, known: Sparse) -> Sparse:
    """Orthonormal rows for what the first orthonormal rows span at right angles to the second."""
    overlap = own @ known.T
    rest = (sparse.eye_array(own.shape[0]) - overlap @ overlap.T).tocsr()  # a projection
    rest.data[np.abs(rest.data) < 1e-12] = 0.0
    rest.eliminate_zeros()
    count, labels = csgraph.connected_components(rest, directed=False)
    order = labels.argsort(kind="stable")
    rest, ends = rest[order][:, order], np.append(0, np.bincount(labels, minlength=count).cumsum())
    mixes = []
    for start, stop in itertools.pairwise(ends):
        values, vectors = np.linalg.eigh(rest[start:stop, start:stop].toarray())
        mixes.append(sparse.csr_array(vectors[:, values > 0.5].T))
    return sparse.block_diag(mixes, format="csr") @ own[order]


def _as_rows(vectors: Array, stack: _Stack, member: int, size: int) -> Sparse:
    """One cluster's column vectors, as sparse rows over all the layout's rows."""
    places, count = np.arange(*stack.starts[member : member + 2]), vectors.shape[1]
    entries, starts = vectors[: len(places)].T.ravel(), len(places) * np.arange(count + 1)
    return sparse.csr_array((entries, np.tile(places, count), starts), (count, size))


def _typical_width(*bases: ClusterBasis) -> float:
    """About how many columns a cluster touches."""
    parts = [part for basis in bases for part in basis.parts]
    return 16 + sum(part.dense_width + part.sparse.nnz / part.sparse.shape[0] for part in parts)


def _stacks(layout: ClusterLayout, width: float) -> Iterator[slice]:
    """The clusters of each stack. Padding adds at most an eighth."""
    sizes, first = np.diff(layout.starts), 0
    while first < layout.count:
        height = sizes[first] + sizes[first] // 8
        most = max(int(STACK / (height * (width + 3 * min(height, 2 * width)))), 1)
        last = min(first + most, int(sizes.searchsorted(height, "right")))
        yield slice(first, first := last)


def _norms(blocks: Array) -> Array:
    """An upper bound on the largest eigenvalue of each block."""
    return np.sqrt(np.einsum("cij,cij->c", blocks, blocks))


def _take_out_own(blocks: Array) -> tuple[Indices, Array]:
    """Remove the own directions in place. Returns the block of each, and each as a row."""
    suspects = np.flatnonzero(_norms(blocks) > OWN)
    values, vectors = np.linalg.eigh(blocks[suspects])
    is_own = values > OWN
    blocks[suspects] -= (vectors * (values * is_own)[:, None, :]) @ vectors.mT
    return suspects[is_own.nonzero()[0]], vectors.mT[is_own]


def _are_tiny(blocks: Array) -> bool:
    """Whether the blocks are so many and so small that calling BLAS for each takes the time."""
    return len(blocks) >= 200 and blocks.shape[1] <= 12


def inverse_times(blocks: Array, values: Array) -> Array:
    """The product inv(I - block) values, for blocks with eigenvalues below one."""
    if not _are_tiny(blocks):
        return np.asarray(np.linalg.solve(np.eye(blocks.shape[1]) - blocks, values), dtype=float)
    out = np.array(values, order="C")
    kernels.solve_complements(np.ascontiguousarray(blocks), out)
    return out


def inverse_root_times(blocks: Array, values: Array) -> Array:
    """The product (I - block)^(-1/2) values, for blocks with eigenvalues below one."""
    norms = _norms(blocks)
    is_large = norms > _SERIES_NORM
    bound = norms[~is_large].max(initial=0.0)
    powers = 0 if bound < 1e-14 else int(np.log(1e-14) / np.log(bound))
    out = np.array(values, order="C")
    if _are_tiny(blocks):
        kernels.inverse_root_series(np.ascontiguousarray(blocks), powers, out)
    else:
        for power in range(powers, 0, -1):  # by Horner's rule, as in that kernel
            out = values + blocks @ out * (1 - 0.5 / power)
    if is_large.any():
        roots, vectors = np.linalg.eigh(blocks[is_large])
        out[is_large] = vectors @ (vectors.mT @ values[is_large] / np.sqrt(1 - roots)[:, :, None])
    return out
