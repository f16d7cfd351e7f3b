"""The projection by an explicit orthonormal basis, beside any sparse span taken out first."""

from bisect import bisect_left
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from fastiv import _machine
from fastiv._algebra.solvers.rank import ordered_cholesky
from fastiv._algebra.solvers.span_rows import SpanRows
from fastiv._algebra.solvers.sparse_span import SparseSpan, fit_on_span, reweighted, unweighted
from fastiv._algebra.space import pairs
from fastiv._algebra.space.absorbing import with_variables
from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.projection import Onto, PairSum, Passing, Projection, Projector, Ranks
from fastiv._algebra.space.tiles import Kept, Tiles
from fastiv._algebra.space.triangle import Split, Triangle, split_again
from fastiv._algebra.storage.columns import FEW, Columns
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows, weighted_gram
from fastiv._algebra.storage.sparse_products import row_pairs
from fastiv._algebra.storage.totals import Later
from fastiv._types import Array, Indices, Sparse

_FOR_ALL_ROWS = [
    "triangle",
    "control_count",
    "equations",
    "_kept",
    "_dummy_count",
    "hidden",
    "w",
    "ranks",
]


class DenseProjection(Projection):
    """A projection with an explicit orthonormal basis of the controls and instruments.

    The basis is [hidden dummies, controls, instruments] times the inverse of their triangle, and
    its first ``w`` columns are not instruments. It serves any block that is coded like the one that
    was factorised, so also chunks. If the block has a ``span``, the basis is at right angles to it,
    and it counts among the controls.
    """

    def __init__(self, source: Source, triangle: Triangle, controls: int) -> None:
        self.source, self.triangle, self.control_count = source, triangle, controls
        self.equations, dummies = (
            source.equations,
            source.hidden if isinstance(source, Block) else 0,
        )
        self._kept = None if isinstance(source, Block) else {onto: Kept() for onto in Onto}
        self._dummy_count = dummies  # the hidden dummies, with any that are collinear
        columns = triangle.recoding.columns
        self.hidden = bisect_left(columns, dummies) if dummies else 0
        self.w = bisect_left(columns, dummies + controls)  # hidden dummies and controls
        absorbed = self.hidden + (0 if self.equations is None else self.equations.rank)
        self.ranks = Ranks(absorbed, self.w - self.hidden, len(columns) - self.w)

    @property
    def block(self) -> Block:
        """The rows. A projection of chunks has none, until `on` gives it those of one chunk."""
        return self.source.whole

    @property
    def span(self) -> SparseSpan | None:
        return self.source.span

    def on(self, block: Block) -> Self:
        return self if block.is_whole else self._of(block)

    def on_given(self, block: Block) -> Self:
        """As `on`, for a block before the tiles' changes, which are then made on demand."""
        assert isinstance(self.source, Tiles)
        return self._of(replace(self.source, rows=block))

    def _of(self, source: Source) -> Self:
        own = object.__new__(type(self))
        vars(own).update({name: vars(self)[name] for name in _FOR_ALL_ROWS}, source=source)
        return own

    def leading(self, instruments: int) -> DenseProjection:
        """This projection with only its first instruments."""
        triangle = self.triangle.leading(self.w + instruments)
        return DenseProjection(self.source, triangle, self.control_count)

    @property
    def kept(self) -> Indices:
        return self.triangle.recoding.columns[self.hidden :] - self._dummy_count

    @cached_property
    def _whole(self) -> Columns:
        """The whole basis, with the hidden dummies."""
        block, triangle = self.block, self.triangle
        return Columns.of(triangle.recoding(block), triangle.inverse, block.root_weights)

    @cached_property
    def _controls(self) -> Columns:
        """The basis of the hidden dummies and the controls."""
        w, whole = self.w, self._whole
        assert whole.matrix is not None
        return Columns.of(whole.matrix.select(np.arange(w)), whole.transform[:w, :w], whole.scale)

    @cached_property
    def Q(self) -> Columns:
        """The basis of the controls and instruments, [Qw, Qz]."""
        return self._whole.from_column(self.hidden) if self.hidden else self._whole

    @cached_property
    def Qw(self) -> Columns:
        basis = self._controls.from_column(self.hidden) if self.hidden else self._controls
        return basis if basis.width > FEW else Columns(basis.array())

    @cached_property
    def Qz(self) -> Columns:
        """The instruments, each orthonormalised against everything before it."""
        return self._whole.from_column(self.w)

    def of(self, onto: Onto) -> Columns:
        """The basis of one projection, without the block's span."""
        if onto is Onto.INSTRUMENTS:
            return self.Qz
        return self._controls if onto is Onto.CONTROLS else self._whole

    def subspace(self, onto: Onto) -> pairs.Subspace:
        return pairs.Subspace(None if onto is Onto.INSTRUMENTS else self.span, self.of(onto))

    def control_map(self) -> Array:
        hidden, w = self.hidden, self.w
        return self.triangle.recoding.undo(self.triangle.inverse[:w, hidden:w])[hidden:]

    def user_coefficients(self, coordinates: Array) -> Array:
        """The coefficients of the user's kept columns that give Q coordinates."""
        hidden, triangle = self.hidden, self.triangle
        return triangle.recoding.undo(triangle.inverse[:, hidden:] @ coordinates)[hidden:]

    def split(self, given: Block, intercept: bool, rounding: Array | None) -> tuple[Block, Split]:
        block = with_variables(self.block, given.variables)
        return block, split_again(block, self.triangle, intercept, rounding, given)

    def partialled(self, block: Block, split: Split, mix: Array) -> Array:
        controls, root = self._controls if self.hidden else self.Qw, self._whole.scale
        out = np.asfortranarray(controls.times(split.coordinates[: self.w]))

        def finish(rows: slice) -> None:
            centred = block.variables[rows] - split.shift
            if root is not None:
                centred *= root[rows, None]
            centred -= out[rows]
            out[rows] = mix.T.dot(centred.T).T

        _machine.in_tiles(finish, len(out), out.shape[1])
        return out

    def apply(self, values: Array, onto: Onto) -> Array:
        return self.subspace(onto).apply(values)

    def projector(self, passing: Passing, onto: Onto) -> Projector:
        coordinates = passing(lambda own, values: _dense(own).of(onto).cross(values))

        def on_basis(own: Projection, values: Array) -> Array:
            return _dense(own).of(onto).times(coordinates)

        if self.equations is None or onto is Onto.INSTRUMENTS:
            return on_basis

        def spanned(own: Projection, values: Array) -> tuple[SpanRows, Array]:
            span = _dense(own).span
            assert span is not None
            return span, unweighted(values, span.weights)

        fit = fit_on_span(self.equations, lambda work: passing(lambda *each: work(*spanned(*each))))

        def on_both(own: Projection, values: Array) -> Array:
            span, copy = spanned(own, values)
            residuals = reweighted(fit.subtract(span, copy), span.weights)
            return on_basis(own, values) + (values - residuals.reshape(values.shape, order="F"))

        return on_both

    @cached_property
    def _basis_leverages(self) -> dict[Onto, Array]:
        matrix = self._whole.matrix
        assert matrix is not None
        both = matrix.leverages(self.triangle.inverse, self.w)
        if self.block.weights is not None:
            both *= self.block.weights
        return {Onto.CONTROLS: both[0], Onto.BOTH: both[1], Onto.INSTRUMENTS: both[1] - both[0]}

    def leverages(self, onto: Onto) -> Array:
        if self._kept is None:
            return self.computed_leverages(onto)
        return self._kept[onto].of(self.block, lambda: self.computed_leverages(onto))

    def computed_leverages(self, onto: Onto) -> Array:
        """The `leverages`, for a caller that keeps them itself."""
        own, span = self._basis_leverages[onto], self.span
        return own if span is None or onto is Onto.INSTRUMENTS else own + span.leverages

    @property
    def has_cheap_leverages(self) -> bool:
        return self.equations is None or not self.equations.is_iterative

    def block_sum(self, values: Array, groups: Groups, onto: Onto) -> Later[float]:
        span, basis = self.subspace(onto)
        on_span = (span.block_sum(values, groups),) if span else ()
        return Later(
            (basis.scaled(values).sums(groups), on_span),
            lambda parts: parts[0].sum_of_squares() + sum(each.value() for each in parts[1]),
        )

    def instruments_spanned_with(self, directions: Sparse) -> Indices:
        # Each column of Qz adds one instrument, so a direction ends where its coordinates do.
        backwards = self.Qz.premultiplied(directions)[:, ::-1]
        places = np.arange(self.ranks.instruments)[::-1]
        _, ends = ordered_cholesky(backwards.T @ backwards, np.full(len(places), 1e-8))
        return np.sort(places if ends is None else places[ends])

    def pair_sums(self, a: Array, *ontos: Onto) -> Later[list[Array]]:
        a, shares = scale_rows(a, self.block.shares), self.block.shares
        diagonals = [weighted_gram(a, scale_rows(self.leverages(o) ** 2, shares)) for o in ontos]
        if len(ontos) == 1:
            sums = [self.of(ontos[0]).grams(a)]
        else:
            T, w = self._whole.grams(a), self.w
            blocks = {Onto.CONTROLS: T[:, :w, :w], Onto.INSTRUMENTS: T[:, w:, w:], Onto.BOTH: T}
            sums = [blocks[onto] for onto in ontos]
        spaces = map(self.subspace, ontos)
        every = [pairs.with_span_terms(T, s, s, a) for T, s in zip(sums, spaces, strict=True)]
        return Later(
            tuple(zip(every, diagonals, strict=True)),
            lambda parts: [each.value() - diagonal for each, diagonal in parts],
        )

    def wide_pair_sum(self, columns: Columns, mix: Array) -> PairSum:
        if self.span is not None:
            return super().wide_pair_sum(columns, mix)
        by_pairs, by_matrices = pairs.operations(self._whole, mix.shape[1])
        is_by_pairs = by_pairs < by_matrices and self.block.is_whole
        route = pairs.sum_over_pairs if is_by_pairs else pairs.wide_moment_matrices
        shares = self.block.shares
        columns = columns if shares is None else columns.scaled(shares)
        diagonal = mix.T.dot(columns.gram(scale_rows(self.leverages(Onto.BOTH) ** 2, shares))).dot(
            mix
        )
        return Later(
            (route(self._whole, columns, mix), diagonal),
            lambda sums: (
                (sums[0] if is_by_pairs else pairs.inner_products(sums[0], sums[0])) - sums[1]
            ),
        )

    def wide_pair_operations(self, count: int) -> float:
        by_pairs, by_matrices = pairs.operations(self._whole, count)
        if self.span is None:
            return min(by_pairs, by_matrices) if self.block.is_whole else by_matrices
        return by_matrices + count * 100.0 * row_pairs(self.span.columns) * (count + 10)


def _dense(projection: Projection) -> DenseProjection:
    assert isinstance(projection, DenseProjection)
    return projection
