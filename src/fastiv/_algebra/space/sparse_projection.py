"""The projection on many sparse instruments, which has no basis: Pt = P - P_W."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from fastiv._algebra import linalg
from fastiv._algebra.solvers.rank import last_columns
from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.space import pairs
from fastiv._algebra.space.absorbing import partialled
from fastiv._algebra.space.block import Block
from fastiv._algebra.space.dense_projection import DenseProjection
from fastiv._algebra.space.magnitudes import check_underflow
from fastiv._algebra.space.projection import Onto, PairSum, Projection, Ranks
from fastiv._algebra.space.triangle import Split, find_triangle
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.joining import dense_matrix
from fastiv._algebra.storage.matrix import scale_rows, weighted_gram
from fastiv._algebra.storage.sparse_products import scaled_rows
from fastiv._types import Array, Indices, Sparse
from fastiv.kernels.standard_form import NEGLIGIBLE, TINY_SIZE

# Sums of variance inflation factors. Dummies have an exact cross-product, and can bear more.
_TOLERABLE, _TOLERABLE_FOR_DUMMIES = 1e11, 1e14


class NearlyCollinear(Exception):
    """The sparse columns are too nearly collinear for their cross-product to tell the rank."""


class SparseProjection(Projection):
    """The projection on many sparse instruments, as the difference of two others.

    Both are dense projections of few columns, each beside a sparse span.

    ``controls`` is P_W. In ``whole``, which is P, the span has the effects and every sparse control
    and instrument, and the dense columns are residuals from it.

    Raises `NearlyCollinear`, or `TooLargeError` if the sparse factor fills in.
    """

    def __init__(
        self, block: Block, controls: DenseProjection, rounding: Array | None, intercept: bool
    ) -> None:
        self.controls = controls
        dense, own = block.columns.dense_and_sparse()
        span = self.span = SparseSpan(block.effects, own, block.weights)
        squares = span.gram.diagonal()[span.width - own.shape[1] :]
        if own[:, np.flatnonzero(squares < TINY_SIZE**2)].count_nonzero():
            check_underflow(block, intercept)
        null_vectors = _checked_null_vectors(span)

        no_variables = np.empty((len(block.variables), 0), order="F")
        raw = replace(block, columns=dense, variables=no_variables)
        residuals = partialled(raw, span)
        rounding = None if rounding is None else rounding[block.columns.dense_columns]
        triangle, _ = find_triangle(residuals, len(no_variables), False, rounding, block)
        if rounding is not None:  # null vectors are told from noise halfway between the precisions
            triangle.sizes = triangle.sizes / np.sqrt(np.maximum(rounding / NEGLIGIBLE, 1.0))
        self.whole = DenseProjection(residuals, triangle, controls=0)

        absorbed, l, _ = controls.ranks
        self.ranks = Ranks(absorbed, l, sum(self.whole.ranks) - absorbed - l)
        self._dense, self._is_dense = raw.columns, np.zeros(block.columns.shape[1], dtype=bool)
        self._is_dense[block.columns.dense_columns] = True
        self._null_vectors = sparse.block_array(
            [[null_vectors, None], [*map(sparse.csr_array, self._dense_null_vectors())]],
            format="csr",
        )
        self._kept = np.append(controls.kept, self._independent_instruments(self._null_vectors))
        if len(self._kept) != l + self.ranks.instruments:
            raise NearlyCollinear

    def _independent_instruments(self, vectors: Sparse) -> Indices:
        """The positions of the instruments that earlier columns do not span, given null vectors.

        The factor skips columns in its own order, but users are told of the later ones in theirs.
        """
        width, first = len(self._is_dense), self.controls.control_count
        # Where each of the user's columns stands in [effects, sparse columns, dense columns].
        places = vectors.shape[1] - width + np.argsort(np.argsort(self._is_dense, kind="stable"))
        dropped = last_columns((vectors @ sparse.diags_array(self._sizes)).tocsr(), places[first:])
        return first + np.delete(np.arange(width - first), dropped)

    @property
    def _sizes(self) -> Array:
        """The norms of [effects, sparse columns, dense columns], or one for an empty column."""
        sizes = np.append(np.sqrt(self.span.gram.diagonal()), self.whole.triangle.sizes)
        return np.where(sizes > 0, sizes, 1.0)

    def _dense_null_vectors(self) -> tuple[Array, Array]:
        """For each dense column that others span, coefficients of the sparse and the dense ones."""
        whole, width = self.whole, self._dense.shape[1]
        mix = np.delete(np.eye(width), whole.kept, axis=1)
        if not mix.size:
            return np.empty((0, self.span.width)), mix.T
        spanned = scale_rows(whole.block.columns.times(mix), whole.block.root_weights)
        mix[whole.kept] = -whole.user_coefficients(whole.Q.cross(spanned))
        return -self.span.coefficients(self._dense.times(mix)), mix.T

    def instruments_spanned_with(self, directions: Sparse) -> Indices:
        span, whole, sizes = self.span, self.whole, self._sizes
        sums = directions @ scaled_rows(span.columns, whole.block.root_weights)
        on_dense = np.zeros((directions.shape[0], self._dense.shape[1]))
        on_dense[:, whole.kept] = whole.user_coefficients(whole.Q.premultiplied(directions).T).T
        of_dense = span.coefficients(self._dense[:])
        vectors = [self._null_vectors]
        for first in range(0, len(on_dense), step := 2**22 // span.width + 1):
            part = slice(first, first + step)
            on_span = span.cholesky.solve(sums[part].toarray()) - on_dense[part] @ of_dense
            found = np.hstack([on_span, on_dense[part]])
            vectors.append(sparse.csr_array(found * (np.abs(found) * sizes > 1e-7)))
        left = self._independent_instruments(sparse.vstack(vectors, format="csr"))
        return np.flatnonzero(~np.isin(self._kept[self.ranks.controls :], left))

    @property
    def kept(self) -> Indices:
        return self._kept

    @property
    def Qw(self) -> Columns:
        return self.controls.Qw

    def control_map(self) -> Array:
        return self.controls.control_map()

    def split(self, given: Block, intercept: bool, rounding: Array | None) -> tuple[Block, Split]:
        block, on_controls = self.controls.split(given, intercept, rounding)
        return block, self.completed(block, on_controls)

    def completed(self, block: Block, on_controls: Split) -> Split:
        """The variables' whole split, given their split on the controls alone."""
        Y, Q = (
            self.partialled(block, on_controls, linalg.identity(block.variable_count)),
            self.whole.Q,
        )
        V = self.span.residuals(Y)
        for _ in range(2 if Q.width else 0):  # a second sweep removes the rounding of the first
            V -= Q.times(overlap := Q.cross(V))
            if (np.square(overlap).sum(axis=0) < 1e2 * np.einsum("ij,ij->j", V, V)).all():
                break
        fitted = np.subtract(Y, V, out=Y)
        root, tail = (dense_matrix(each).triangle(None) for each in (fitted, V))
        tail *= np.copysign(1.0, tail.diagonal())[:, None]
        coordinates = np.vstack([on_controls.coordinates, root])
        return replace(on_controls, coordinates=coordinates, tail=tail, fitted=fitted)

    def partialled(self, block: Block, split: Split, mix: Array) -> Array:
        return self.controls.partialled(block, split, mix)

    def _select[Linear: (float, Array)](
        self, onto: Onto, of: Callable[[DenseProjection], Linear]
    ) -> Linear:
        """A quantity that is linear in the projection, from its values for P and P_W."""
        if onto is Onto.INSTRUMENTS:
            return of(self.whole) - of(self.controls)
        return of(self.whole if onto is Onto.BOTH else self.controls)

    def apply(self, values: Array, onto: Onto) -> Array:
        return self._select(onto, lambda each: each.apply(values, Onto.BOTH))

    def subspace(self, onto: Onto) -> pairs.Subspace:
        return {Onto.BOTH: self.whole, Onto.CONTROLS: self.controls}[onto].subspace(Onto.BOTH)

    def leverages(self, onto: Onto) -> Array:
        return self._select(onto, lambda each: each.leverages(Onto.BOTH))

    @property
    def has_cheap_leverages(self) -> bool:
        return True

    def block_sum(self, values: Array, groups: Groups, onto: Onto) -> float:
        return self._select(onto, lambda each: each.block_sum(values, groups, Onto.BOTH))

    def pair_sums(self, a: Array, *ontos: Onto) -> tuple[PairSum, ...]:
        shares = self.controls.block.shares
        a = scale_rows(a, shares)

        @functools.cache
        def overlap(first: DenseProjection, second: DenseProjection) -> Array:
            return pairs.overlap(first.subspace(Onto.BOTH), second.subspace(Onto.BOTH), a)

        def everything(onto: Onto) -> Array:
            P, PW = self.whole, self.controls
            if onto is Onto.INSTRUMENTS:
                return overlap(P, P) - 2 * overlap(P, PW) + overlap(PW, PW)
            return self._select(onto, lambda each: overlap(each, each))

        return tuple(
            PairSum(
                everything(onto), weighted_gram(a, scale_rows(self.leverages(onto) ** 2, shares))
            )
            for onto in ontos
        )

    def wide_pair_operations(self, count: int) -> float:
        return self.whole.wide_pair_operations(count)


def _checked_null_vectors(span: SparseSpan) -> Sparse:
    """The null vectors of the sparse columns, once the rows have confirmed the rank."""
    are_dummies = bool((span.entries == 1).all())
    if span.cholesky.condition() > (_TOLERABLE_FOR_DUMMIES if are_dummies else _TOLERABLE):
        raise NearlyCollinear
    vectors, sizes = span.cholesky.null_vectors(), np.sqrt(span.gram.diagonal())
    shares = np.random.default_rng(0).uniform(1, 2, vectors.shape[0])
    mix = (shares * linalg.reciprocals(abs(vectors) @ sizes)) @ vectors
    residual = (span.columns @ mix)[:, None]
    limit = (NEGLIGIBLE * (np.abs(mix) @ sizes)) ** 2
    if weighted_gram(residual, span.weights).item() > limit:
        span.partial_out(residual)  # the part due to rounding in the vectors
    if weighted_gram(residual, span.weights).item() > limit:
        raise NearlyCollinear
    return vectors
