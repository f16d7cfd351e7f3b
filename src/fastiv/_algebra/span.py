"""An orthonormal basis Q of [controls, instruments], as a recipe to apply to any block of rows.

The fast route is one cross-product and its Cholesky factor, which loses twice the digits that
the condition of the columns suggests. When that would matter, the columns are first made nearly
orthonormal with a blocked QR: the dense ones alone if that suffices, and otherwise all.
"""

from dataclasses import dataclass, replace

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.block import Block, Source
from fastiv._algebra.matrix import Matrix, scale_rows
from fastiv._algebra.rank import NEGLIGIBLE, ordered_cholesky, orthonormalizer
from fastiv._errors import InputError
from fastiv._types import Array, Indices

_SUSPECT = 1e-9  # a squared pivot below this share of its diagonal may be rounding error
_WELL_CONDITIONED = 1e6  # condition of the cross-product that still leaves ten digits
_TOLERABLE = 1e9  # accepted only where the alternative is a costly dense pass over dummies
_CHEAP = 2e9  # operations


@dataclass
class Recoding:
    """From the user's columns to well-conditioned ones with the same nested spans."""

    columns: Indices  # those kept
    is_dense: np.ndarray  # for each of the user's columns: is it read as a dense one?
    shift: Array | None  # for each of the user's columns: a multiple of the intercept to remove
    transform: Array | None = None  # mixes the dense columns that are kept

    def __call__(self, matrix: Matrix) -> Matrix:
        shift = self.shift
        if len(self.columns) < matrix.shape[1]:
            matrix = matrix.select(self.columns)
            shift = None if shift is None else shift[self.columns]
        if self.is_dense.all():
            return matrix.densified().recoded(shift, self.transform)
        dense = self.is_dense[self.columns]
        return matrix.recoded(None if shift is None else shift[dense], self.transform)

    def undo(self, coefficients: Array) -> Array:
        """Coefficients of leading recoded columns, as those of the user's kept columns."""
        columns, out = self.columns[: len(coefficients)], coefficients.copy()
        if self.transform is not None:
            dense = np.flatnonzero(self.is_dense[columns])
            out[dense] = self.transform[: len(dense), : len(dense)] @ out[dense]
        if self.shift is not None:
            out[0] -= self.shift[columns] @ out
        return out


@dataclass
class Span:
    """Q = D(sqrt(weights)) recoding(S) inverse, with the cross-products of Y = variables."""

    recoding: Recoding
    inverse: Array  # upper triangular
    condition: float  # bounds the condition number of the scaled cross-product, up to its order
    variable_shift: Array  # removed from Y
    coordinates: Array  # Q'Y
    variable_gram: Array  # Y'Y


def find_span(source: Source, nobs: int, intercept: bool) -> Span:
    """Find the basis, leaving out each column that earlier ones span."""
    recoding, variable_shift = source.first(lambda block: _centring(block, intercept))
    gram = _cross_product(source, recoding, variable_shift)
    width = len(recoding.columns)
    sizes = np.sqrt(gram.diagonal()[:width])
    if recoding.shift is not None:
        sizes += np.abs(recoding.shift) * sizes[0]

    span = _by_cholesky(source, recoding, variable_shift, gram, sizes)
    if span is not None and span.condition < _WELL_CONDITIONED:
        return span
    if not recoding.is_dense.all() and nobs * width**2 > _CHEAP:
        if recoding.is_dense.sum() > 1:
            span = _after_qr(source, recoding, variable_shift, sizes)
        if span is not None and span.condition < _TOLERABLE:
            return span
    span = _after_qr(
        source, replace(recoding, is_dense=np.ones(width, bool)), variable_shift, sizes
    )
    if span is None:
        raise InputError("The controls and instruments are too nearly collinear to find a rank.")
    return span


def _centring(block: Block, intercept: bool) -> tuple[Recoding, Array]:
    """Any number near the mean centres a column well enough, so no pass is spent on it."""
    width = block.columns.shape[1]
    is_dense = np.zeros(width, dtype=bool)
    is_dense[block.columns.dense_columns] = True
    if not intercept:
        return Recoding(np.arange(width), is_dense, None), np.zeros(block.variables.shape[1])
    shift = np.zeros(width)
    shift[is_dense] = block.columns.typical_row()
    shift[0] = 0.0
    some = block.variables[:: max(len(block.variables) // 256, 1)]
    return Recoding(np.arange(width), is_dense, shift), np.ones(len(some)) @ some / len(some)


def _cross_product(source: Source, recoding: Recoding, variable_shift: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        gram = source.reduce(
            lambda block: recoding(block.columns).gram_with(
                block.variables - variable_shift, block.weights
            )
        )
    if not gram.trace() < np.inf:
        raise InputError("Some values are so large that their squares overflow. Rescale them.")
    return gram


def _by_cholesky(
    source: Source, recoding: Recoding, variable_shift: Array, gram: Array, sizes: Array
) -> Span | None:
    """The span, or None if the cross-product cannot tell the rank."""
    width = len(sizes)
    squares = gram.diagonal()[:width]
    floors = np.maximum(_SUSPECT * squares, (NEGLIGIBLE * sizes) ** 2)
    factor, kept = ordered_cholesky(gram[:width, :width], floors)
    inverse = small.triangular_inverse(factor)
    side = gram[:width, width:]
    if kept is not None:
        if not _others_are_spanned(source, recoding, gram, sizes, kept, inverse):
            return None
        recoding = replace(recoding, columns=recoding.columns[kept])
        squares, side = squares[kept], side[kept]
    condition = float(squares @ np.einsum("ij,ij->i", inverse, inverse))
    return Span(
        recoding, inverse, condition, variable_shift, inverse.T @ side, gram[width:, width:].copy()
    )


def _others_are_spanned(
    source: Source, recoding: Recoding, gram: Array, sizes: Array, kept: Indices, inverse: Array
) -> bool:
    """Check on the rows that a random mix of the skipped columns has no residual."""
    skipped = np.setdiff1d(np.flatnonzero(gram.diagonal()[: len(sizes)]), kept)
    if not len(skipped):
        return True
    mix = np.zeros(len(sizes))
    mix[skipped] = np.random.default_rng(0).uniform(1, 2, len(skipped)) / sizes[skipped]
    mix[kept] = -inverse @ (inverse.T @ (gram[: len(sizes), : len(sizes)] @ mix)[kept])

    def residual_sums(block: Block) -> tuple[float, Array]:
        columns = recoding(block.columns)
        residual = columns.times(mix)
        weighted = scale_rows(residual, block.weights)
        return float(residual @ weighted), columns.cross(weighted)

    square, overlap = source.reduce(residual_sums)
    square -= np.sum((inverse.T @ overlap[kept]) ** 2)  # the part due to rounding in `mix`
    return bool(square <= (NEGLIGIBLE * (np.abs(mix) @ sizes)) ** 2)


def _after_qr(
    source: Source, recoding: Recoding, variable_shift: Array, sizes: Array
) -> Span | None:
    """Orthonormalise the dense columns among themselves, then take the fast route."""
    dense = recoding.columns[recoding.is_dense[recoding.columns]]
    only_dense = replace(recoding, columns=dense)
    triangle = source.reduce(
        lambda block: only_dense(block.columns).triangle(block.weights), small.stack_triangles
    )
    transform, independent = orthonormalizer(triangle, sizes[dense])
    columns = np.setdiff1d(recoding.columns, np.delete(dense, independent))
    mixed = replace(recoding, columns=columns, transform=transform)
    mixed_sizes = sizes[columns]
    mixed_sizes[recoding.is_dense[columns]] = sizes[dense[independent]] @ np.abs(transform)

    gram = _cross_product(source, mixed, variable_shift)
    span = _by_cholesky(source, mixed, variable_shift, gram, mixed_sizes)
    if span is not None and recoding.is_dense[span.recoding.columns].sum() < len(transform):
        # Dummies span a dense column, which later ones were mixed with: start again without it.
        fewer = replace(recoding, columns=span.recoding.columns)
        return _after_qr(source, fewer, variable_shift, sizes)
    return span
