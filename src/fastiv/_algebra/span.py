"""An orthonormal basis Q of [controls, instruments], as a recipe to apply to any block of rows.

The fast route is one cross-product and its Cholesky factor, which loses twice the digits that
the condition of the columns suggests. When that would matter, the columns are first made nearly
orthonormal with a blocked QR: the dense ones alone if that suffices, and otherwise all.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.block import Block, Source
from fastiv._algebra.matrix import scale_rows
from fastiv._algebra.rank import ordered_cholesky, orthonormalizer
from fastiv._algebra.recoding import Recoding
from fastiv._errors import InputError
from fastiv._types import Array, Indices
from fastiv.kernels import factor as kernels
from fastiv.kernels.factor import NEGLIGIBLE
from fastiv.kernels.small import add_rows

_WELL_CONDITIONED = 1e6  # condition of the cross-product that still leaves ten digits
_TOLERABLE = 3e7  # accepted only where the alternative is a costly dense pass over dummies
_CHEAP = 2e9  # operations


@dataclass
class Span:
    """Q = D(sqrt(weights)) recoding(S) inverse, and how Y = variables - shift splits on it."""

    recoding: Recoding
    inverse: Array  # upper triangular
    variable_shift: Array
    variable_sizes: Array  # norms before the shift
    coordinates: Array  # Q'Y
    tail: Array  # the triangular root of Y'M Y
    condition: float  # of the scaled cross-product, within a factor of its order
    is_accurate: bool  # did Y'M Y keep its digits?

    def refit(self, block: Block) -> "Span":
        """The same basis, for a block with other variables of about the same size."""
        Y = block.variables - self.variable_shift
        weighted = scale_rows(Y, block.weights)
        side = np.vstack([self.recoding(block).cross(weighted), Y.T @ weighted])
        unused = np.zeros(len(side))  # the condition is known
        coordinates, tail, _, is_accurate = kernels.project_variables(self.inverse, side, unused)
        span = replace(self, coordinates=coordinates, tail=tail)
        return span if is_accurate and self.is_accurate else _refined(block, span)

    def leading(self, count: int) -> "Span":
        """The span of the first columns alone."""
        recoding = replace(self.recoding, columns=self.recoding.columns[:count])
        if recoding.transform is not None:
            dense = len(recoding.dense)
            recoding.transform = recoding.transform[:dense, :dense]
        tail = self.tail.copy()
        add_rows(tail, self.coordinates[count:])
        inverse, coordinates = self.inverse[:count, :count].copy(), self.coordinates[:count]
        return replace(self, recoding=recoding, inverse=inverse, coordinates=coordinates, tail=tail)


@dataclass
class _Search:
    """What every attempt to find the span shares."""

    source: Source
    variable_shift: Array
    sizes: Array  # norms of the user's columns
    variable_sizes: Array
    lost: Array | None  # to demeaning


def find_span(source: Source, nobs: int, intercept: bool) -> Span:
    """Find the basis, leaving out each column that earlier ones span."""
    recoding, shift, lost = source.first(lambda block: _centring(block, intercept))
    width, everything = len(recoding.columns), len(shift) - source.variable_count
    gram = _cross_product(source, recoding, shift[everything:])
    squares = gram.diagonal().copy()
    if width < everything:
        squares, own = np.zeros(len(shift)), squares
        squares[recoding.columns], squares[everything:] = own[:width], own[width:]
    sizes = kernels.column_sizes(squares if lost is None else squares + lost, shift)
    if not math.isfinite(sum(sizes.tolist())):
        raise InputError("Some values are so large that their squares overflow. Rescale them.")
    search = _Search(source, shift[everything:], sizes[:everything], sizes[everything:], lost)

    span = _by_cholesky(search, recoding, gram, sizes[recoding.columns])
    del gram
    if span is None or span.condition > _WELL_CONDITIONED:
        # Dummies alone have an exact cross-product, so they can bear a worse condition.
        tolerable = _TOLERABLE * (1 if len(recoding.dense) > 1 else 30)
        if recoding.is_dense is None or nobs * width**2 < _CHEAP:
            span = None
        elif len(recoding.dense) > 1:
            span = _after_qr(search, recoding)
        if span is None or span.condition > tolerable:
            span = _after_qr(search, replace(recoding, is_dense=None))
    if span is None:
        raise InputError("The controls and instruments are too nearly collinear to find a rank.")
    return span if span.is_accurate else _refined(source, span)


def _centring(block: Block, intercept: bool) -> tuple[Recoding, Array, Array | None]:
    """The shifts of [S, Y]. Any number near the mean will do, so no pass is spent on them."""
    width, dense = block.columns.shape[1], block.columns.dense_columns
    is_dense, used = None, dense
    if len(dense) < width:
        is_dense = np.isin(np.arange(width), dense)
        used = block.columns.used_columns() if block.is_whole else np.arange(width)
    shift = np.zeros(width + block.variables.shape[1])
    if intercept:
        shift[dense] = block.columns.typical_row()
        shift[0], shift[width:] = 0.0, kernels.rough_means(block.variables)
    return Recoding(used, is_dense, shift[:width] if intercept else None), shift, block.lost


@np.errstate(over="ignore", invalid="ignore")
def _cross_product(source: Source, recoding: Recoding, variable_shift: Array) -> Array:
    return source.reduce(
        lambda block: recoding(block).gram_with(block.variables - variable_shift, block.weights)
    )


def _by_cholesky(search: _Search, recoding: Recoding, gram: Array, sizes: Array) -> Span | None:
    """The span, or None if the cross-product cannot tell the rank."""
    width = len(sizes)
    squares, side = gram.diagonal()[:width].copy(), gram[:, width:].copy()
    if search.lost is not None and recoding.is_dense is not None:
        # Sparse columns are demeaned within the cross-product, whose rounding is that of before.
        squares += np.where(recoding.is_dense, 0.0, search.lost[: len(recoding.is_dense)])[
            recoding.columns
        ]
    factor, kept = ordered_cholesky(gram, kernels.pivot_floors(squares, sizes))
    inverse = small.triangular_inverse(factor, overwrite=True)
    if kept is not None:
        if not _others_are_spanned(search.source, recoding, gram, sizes, kept, inverse):
            return None
        recoding = replace(recoding, columns=recoding.columns[kept])
        squares, side = squares[kept], np.vstack([side[kept], side[width:]])
    split = kernels.project_variables(inverse, side, squares)
    return Span(recoding, inverse, search.variable_shift, search.variable_sizes, *split)


def _others_are_spanned(
    source: Source, recoding: Recoding, gram: Array, sizes: Array, kept: Indices, inverse: Array
) -> bool:
    """Check on the rows that a random mix of the skipped columns has no residual."""
    skipped = np.setdiff1d(np.flatnonzero(sizes), kept)
    if not len(skipped):
        return True
    mix = np.zeros(len(sizes))
    mix[skipped] = np.random.default_rng(0).uniform(1, 2, len(skipped)) / sizes[skipped]
    mix[kept] = -(inverse @ (inverse.T @ (mix[skipped] @ gram[skipped])[kept]))

    def residual_sums(block: Block) -> tuple[float, Array]:
        columns = recoding(block)
        residual = columns.times(mix)
        weighted = scale_rows(residual, block.weights)
        return float(residual @ weighted), columns.cross(weighted)

    square, overlap = source.reduce(residual_sums)
    square -= np.sum((inverse.T @ overlap[kept]) ** 2)  # the part due to rounding in `mix`
    return bool(square <= (NEGLIGIBLE * (np.abs(mix) @ sizes)) ** 2)


def _after_qr(search: _Search, recoding: Recoding) -> Span | None:
    """Orthonormalise the dense columns among themselves, then take the fast route."""
    dense = recoding.columns[recoding.dense]
    only_dense = replace(recoding, columns=dense)
    triangle = search.source.reduce(
        lambda block: only_dense(block).triangle(block.weights), small.stack_triangles
    )
    transform, independent = orthonormalizer(triangle, search.sizes[dense])
    columns = np.setdiff1d(recoding.columns, np.delete(dense, independent))
    mixed = replace(recoding, columns=columns, transform=transform)
    sizes = search.sizes[columns]
    sizes[mixed.dense] = sizes[mixed.dense] @ np.abs(transform)

    gram = _cross_product(search.source, mixed, search.variable_shift)
    span = _by_cholesky(search, mixed, gram, sizes)
    if span is not None and len(span.recoding.dense) < len(transform):
        # Dummies span a dense column, which later ones were mixed with: start again without it.
        return _after_qr(search, replace(recoding, columns=span.recoding.columns))
    return span


def _refined(source: Source, span: Span) -> Span:
    """Measure the residuals of Y on the rows, since Y'Y - Y'P Y would cancel."""

    def residual_sums(block: Block) -> tuple[Array, Array]:
        columns = span.recoding(block)
        fitted = columns.times(span.inverse @ span.coordinates)
        residual = block.variables - span.variable_shift - fitted
        overlap = span.inverse.T @ columns.cross(scale_rows(residual, block.weights))
        return overlap, small.triangle(scale_rows(residual, block.root_weights))

    for _ in range(2):  # a second pass is free of the rounding in the first coordinates
        overlap, span.tail = source.reduce(
            residual_sums, lambda a, b: (a[0] + b[0], small.stack_triangles(a[1], b[1]))
        )
        span.coordinates = span.coordinates + overlap
        if (np.abs(overlap) < 1e-6 * np.linalg.norm(span.tail, axis=0)).all():
            break
    return span
