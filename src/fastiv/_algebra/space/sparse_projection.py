"""The projection on many sparse instruments, which has no basis: Pt = P - P_W."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from fastiv._algebra import linalg
from fastiv._algebra.solvers.normal_equations import SparseEquations
from fastiv._algebra.solvers.rank import last_columns
from fastiv._algebra.solvers.span_rows import SpanRows
from fastiv._algebra.solvers.sparse_span import (
    SpanFit,
    SparseSpan,
    fit_on_span,
    reweighted,
    unweighted,
)
from fastiv._algebra.space import pairs
from fastiv._algebra.space.absorbing import without_span
from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.dense_projection import DenseProjection
from fastiv._algebra.space.magnitudes import check_underflow
from fastiv._algebra.space.projection import Onto, Passing, Projection, Projector, Ranks
from fastiv._algebra.space.tiles import Kept, Tiles, changed
from fastiv._algebra.space.triangle import Split, find_triangle
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.joining import dense_matrix
from fastiv._algebra.storage.matrix import scale_rows, weighted_gram
from fastiv._algebra.storage.sparse_products import scaled_rows
from fastiv._algebra.storage.totals import Later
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
        self,
        source: Source,
        nobs: int,
        controls: DenseProjection,
        rounding: Array | None,
        intercept: bool,
    ) -> None:
        self.controls, self._given, self._rows = controls, source, changed(source, _dense_part)
        width, dense_columns = source.first(
            lambda block: (block.columns.shape[1], block.columns.dense_columns)
        )
        self._is_dense = np.isin(np.arange(width), dense_columns)
        self._leverages = {onto: Kept() for onto in (Onto.BOTH, Onto.CONTROLS)}
        self.equations = SparseEquations(
            lambda work: self._rows.reduce(lambda b: work(_span_rows(b)))
        )
        squares = self.equations.gram.diagonal()[sum(source.effect_counts) :]
        tiny = np.flatnonzero(squares < TINY_SIZE**2)
        if len(tiny) and self._rows.reduce(lambda b: _sparse_part(b)[:, tiny].count_nonzero()):
            check_underflow(source, intercept)
        null_vectors = self._checked_null_vectors()

        residuals = without_span(self._rows, self.equations, _sparse_part)
        rounding = None if rounding is None else rounding[dense_columns]
        triangle, _ = find_triangle(residuals, nobs, False, rounding, source)
        if rounding is not None:  # null vectors are told from noise halfway between the precisions
            triangle.sizes = triangle.sizes / np.sqrt(np.maximum(rounding / NEGLIGIBLE, 1.0))
        self.whole = DenseProjection(residuals, triangle, controls=0)

        absorbed, l, _ = controls.ranks
        self.ranks = Ranks(absorbed, l, sum(self.whole.ranks) - absorbed - l)
        self._null_vectors = sparse.block_array(
            [[null_vectors, None], [*map(sparse.csr_array, self._dense_null_vectors())]],
            format="csr",
        )
        self._kept = np.append(controls.kept, self._independent_instruments(self._null_vectors))
        if len(self._kept) != l + self.ranks.instruments:
            raise NearlyCollinear

    @property
    def rows(self) -> Source:
        """The rows for a pass: one block without its effects, or else tiles as they were given."""
        controls, whole = self.controls.source, self.whole.source
        if isinstance(controls, Tiles) and isinstance(whole, Tiles):
            return Tiles(controls.rows, height=min(controls.height, whole.height))
        return controls

    def on(self, block: Block) -> Self:
        if block.is_whole:
            return self
        own = copy.copy(self)
        own.controls, own.whole = self.controls.on_given(block), self.whole.on_given(block)
        own._given = block
        return own

    @property
    def _span(self) -> SparseSpan:
        assert self.whole.span is not None
        return self.whole.span

    def _fit(self, values: Callable[[Block], Array]) -> SpanFit:
        """The span's fit of some unweighted columns, which are made of each block."""
        return fit_on_span(
            self.equations,
            lambda work: self._rows.reduce(
                lambda block: work(_span_rows(block), np.array(values(block), order="F"))
            ),
        )

    def _checked_null_vectors(self) -> Sparse:
        """The null vectors of the sparse columns, once the rows have confirmed the rank."""
        equations = self.equations
        tolerable = _TOLERABLE_FOR_DUMMIES if equations.are_dummies else _TOLERABLE
        if equations.cholesky.condition() > tolerable:
            raise NearlyCollinear
        vectors, sizes = equations.cholesky.null_vectors(), np.sqrt(equations.gram.diagonal())
        shares = np.random.default_rng(0).uniform(1, 2, vectors.shape[0])
        mix = (shares * linalg.reciprocals(abs(vectors) @ sizes)) @ vectors
        limit = (NEGLIGIBLE * (np.abs(mix) @ sizes)) ** 2

        def residual(block: Block, fit: SpanFit | None = None) -> Array:
            rows, values = _span_rows(block), np.zeros((len(block.variables), 1), order="F")
            rows.subtract(mix[:, None], values)
            return values if fit is None else fit.subtract(rows, values)

        def is_left(fit: SpanFit | None) -> bool:
            square = self._rows.reduce(lambda b: weighted_gram(residual(b, fit), b.weights))
            return square.item() > limit

        # The fit is the part that is due to rounding in the vectors.
        if mix.any() and is_left(None) and is_left(self._fit(residual)):
            raise NearlyCollinear
        return vectors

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
        sizes = np.append(np.sqrt(self.equations.gram.diagonal()), self.whole.triangle.sizes)
        return np.where(sizes > 0, sizes, 1.0)

    def _dense_null_vectors(self) -> tuple[Array, Array]:
        """For each dense column that others span, coefficients of the sparse and the dense ones."""
        whole, width = self.whole, int(self._is_dense.sum())
        mix = np.delete(np.eye(width), whole.kept, axis=1)
        if not mix.size:
            return np.empty((0, self.equations.width)), mix.T

        def coordinates(block: Block) -> Array:
            return whole.on(block).Q.cross(scale_rows(block.columns.times(mix), block.root_weights))

        mix[whole.kept] = -whole.user_coefficients(whole.source.reduce(coordinates))
        fit = self._fit(lambda block: block.columns.times(mix))
        return -fit.coefficients(self.equations.width).T, mix.T

    def instruments_spanned_with(self, directions: Sparse) -> Indices:
        span, whole, sizes, dense = self._span, self.whole, self._sizes, self._rows.whole.columns
        sums = directions @ scaled_rows(span.columns, whole.block.root_weights)
        on_dense = np.zeros((directions.shape[0], dense.shape[1]))
        on_dense[:, whole.kept] = whole.user_coefficients(whole.Q.premultiplied(directions).T).T
        of_dense = span.coefficients(dense[:])
        vectors = [self._null_vectors]
        for first in range(0, len(on_dense), step := 2**22 // span.width + 1):
            part = slice(first, first + step)
            on_span = (
                span.equations.cholesky.solve(sums[part].toarray()) - on_dense[part] @ of_dense
            )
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

    def completed(self, rows: Source, on_controls: Split) -> Split:
        """The whole split of the variables in ``rows``, given their split on the controls alone."""
        recipe = _FirstStage(on_controls)

        def Y(block: Block) -> Array:
            return recipe.variables(self.on(block), block)

        recipe.on_span = fit_on_span(
            self.equations,
            lambda work: rows.reduce(
                lambda block: work(_span_rows(block), unweighted(Y(block), block.weights))
            ),
        )

        def overlaps(block: Block) -> tuple[Array, Array]:
            own = self.on(block)
            V = recipe.residuals(own, Y(block))
            return own.whole.Q.cross(V), np.vecdot(V.T, V.T)

        for _ in range(2 if len(self.whole.kept) else 0):  # a second removes the first's rounding
            overlap, squares = rows.reduce(overlaps)
            recipe.overlaps.append(overlap)
            if (101 * np.square(overlap).sum(axis=0) < 100 * squares).all():
                break

        def triangles(block: Block) -> tuple[Array, Array]:
            V = recipe.residuals(self.on(block), Y(block))
            fits = recipe.kept.of(block, lambda: Y(block) - V)
            return dense_matrix(fits).triangle(None), dense_matrix(V).triangle(None)

        stack = linalg.stack_triangles
        root, tail = rows.reduce(triangles, lambda a, b: (stack(a[0], b[0]), stack(a[1], b[1])))
        tail *= np.copysign(1.0, tail.diagonal())[:, None]
        coordinates = np.vstack([on_controls.coordinates, root])
        if isinstance(rows, Block):  # whose fit is kept, and whose rows will keep their own Y
            recipe.partialled, recipe.on_span = Kept(), None
        return replace(on_controls, coordinates=coordinates, tail=tail, fitted=recipe)

    def partialled(self, block: Block, split: Split, mix: Array) -> Array:
        if block.is_whole or not isinstance(recipe := split.fitted, _FirstStage):
            return self.controls.partialled(self._absorbed(block), split, mix)
        return mix.T.dot(recipe.variables(self, block).T).T

    def _absorbed(self, block: Block) -> Block:
        """A block's controls and variables without the effects. Tiles come as they were given."""
        return self.controls.block if block.given is None else block

    def _parts(self, onto: Onto) -> list[tuple[float, Onto]]:
        """One projection as a signed sum of P and P_W."""
        is_difference = onto is Onto.INSTRUMENTS
        return [(1, Onto.BOTH), (-1, Onto.CONTROLS)] if is_difference else [(1, onto)]

    def _dense(self, onto: Onto) -> DenseProjection:
        return self.whole if onto is Onto.BOTH else self.controls

    def _select(self, onto: Onto, of: Callable[[Onto], Array]) -> Array:
        """A quantity that is linear in the projection, from its values for P and P_W."""
        return of(Onto.BOTH) - of(Onto.CONTROLS) if onto is Onto.INSTRUMENTS else of(onto)

    def apply(self, values: Array, onto: Onto) -> Array:
        return self._select(onto, lambda each: self._dense(each).apply(values, Onto.BOTH))

    def projector(self, passing: Passing, onto: Onto) -> Projector:
        def part(each: Onto) -> Projector:
            return self._dense(each).projector(
                lambda work: passing(lambda own, values: work(_sparse(own)._dense(each), values)),
                Onto.BOTH,
            )

        parts = {each: part(each) for _, each in self._parts(onto)}
        return lambda own, values: _sparse(own)._select(
            onto, lambda each: parts[each](_sparse(own)._dense(each), values)
        )

    def spanning_columns(self) -> Sparse:
        """This block's rows of R = [the sparse columns, the rest of P's basis, the controls']."""
        span = scaled_rows(self._span.columns, self._given.whole.root_weights)
        bases = (sparse.csr_array(each.Q.array()) for each in (self.whole, self.controls))
        return sparse.hstack([span, *bases], format="csr")

    def instrument_coefficients(self, sums: Array) -> Array:
        """The x with R x = Pt v, from each row R'v. The controls must have no hidden dummies."""
        width, effects = self.equations.width, self.controls.equations
        out = np.array(sums, order="C")
        out[:, :width] = self.equations.cholesky.solve(out[:, :width])
        out[:, width + len(self.whole.kept) :] *= -1
        if effects is not None:
            out[:, : effects.width] -= effects.cholesky.solve(sums[:, : effects.width])
        return out

    def subspace(self, onto: Onto) -> pairs.Subspace:
        assert onto is not Onto.INSTRUMENTS
        return self._dense(onto).subspace(Onto.BOTH)

    def leverages(self, onto: Onto) -> Array:
        def of(each: Onto) -> Array:
            kept, block = self._leverages[each], self._given.whole
            return kept.of(block, lambda: self._dense(each).computed_leverages(Onto.BOTH))

        return self._select(onto, of)

    @property
    def has_cheap_leverages(self) -> bool:
        return True

    def block_sum(self, values: Array, groups: Groups, onto: Onto) -> Later[float]:
        signs, ontos = zip(*self._parts(onto), strict=True)
        sums = tuple(self._dense(each).block_sum(values, groups, Onto.BOTH) for each in ontos)
        return Later(sums, lambda parts: float(np.dot(signs, [each.value() for each in parts])))

    def pair_sums(self, a: Array, *ontos: Onto) -> Later[list[Array]]:
        shares, P, PW = self._given.whole.shares, Onto.BOTH, Onto.CONTROLS
        a = scale_rows(a, shares)
        squared = {P: {(P, P): 1}, PW: {(PW, PW): 1}}
        squared[Onto.INSTRUMENTS] = {(P, P): 1, (P, PW): -2, (PW, PW): 1}
        needed = list(dict.fromkeys(pair for onto in ontos for pair in squared[onto]))
        overlaps = tuple(pairs.overlap(self.subspace(i), self.subspace(j), a) for i, j in needed)
        diagonals = tuple(
            weighted_gram(a, scale_rows(self.leverages(o) ** 2, shares)) for o in ontos
        )

        def finish(parts: tuple[tuple[Later[Array], ...], tuple[Array, ...]]) -> list[Array]:
            known = {pair: each.value() for pair, each in zip(needed, parts[0], strict=True)}
            return [
                sum((count * known[pair] for pair, count in squared[onto].items()), -diagonal)
                for onto, diagonal in zip(ontos, parts[1], strict=True)
            ]

        return Later((overlaps, diagonals), finish)

    def wide_pair_operations(self, count: int) -> float:
        return self.whole.wide_pair_operations(count)


@dataclass
class _FirstStage:
    """How any block's Pt Y follows from Y, its variables with the controls partialled out."""

    on_controls: Split
    on_span: SpanFit | None = None
    overlaps: list[Array] = field(default_factory=list)  # coordinates on the dense columns
    partialled: Kept = field(default_factory=Kept)
    kept: Kept = field(default_factory=Kept)

    def variables(self, projection: SparseProjection, block: Block) -> Array:
        """Y."""
        unit = linalg.identity(block.variable_count)
        return self.partialled.of(
            block,
            lambda: projection.controls.partialled(
                projection._absorbed(block), self.on_controls, unit
            ),
        )

    def residuals(self, projection: SparseProjection, Y: Array) -> Array:
        """M Y."""
        span = projection._span
        assert self.on_span is not None
        V = reweighted(self.on_span.subtract(span, unweighted(Y, span.weights)), span.weights)
        for overlap in self.overlaps:
            V -= projection.whole.Q.times(overlap)
        return V

    def __call__(self, projection: object, block: Block) -> Array:
        def compute() -> Array:
            Y = self.variables(_sparse(projection), block)
            return Y - self.residuals(_sparse(projection), Y)

        return self.kept.of(block, compute)


def _sparse(projection: object) -> SparseProjection:
    assert isinstance(projection, SparseProjection)
    return projection


def _dense_part(block: Block) -> Block:
    """The block's dense columns, without variables."""
    none = np.empty((len(block.variables), 0), order="F")
    return replace(block, columns=block.dense_and_sparse[0], variables=none, given=block)


def _sparse_part(block: Block) -> Sparse:
    """The sparse columns of the model's rows, of which this block may have only some."""
    return (block.given or block).dense_and_sparse[1]


def _span_rows(block: Block) -> SpanRows:
    return SpanRows(block.effects, _sparse_part(block), block.weights)
