"""An orthonormal basis Q of a model's columns, as a recipe to apply to any block of rows.

The fast route is one cross-product and its Cholesky factor, which loses twice the digits that
the condition of the columns suggests. When that would matter, the columns are first made nearly
orthonormal, by the cheapest of three steps that suffices: a blocked QR of the dense columns;
replacing the few columns that earlier ones nearly span by their residuals; a blocked QR of all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from fastiv import _machine, _progress
from fastiv._algebra import linalg
from fastiv._algebra.solvers.rank import ordered_cholesky, orthonormalizer, residual_recipes
from fastiv._algebra.space import magnitudes
from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.recoding import Recoding
from fastiv._algebra.space.tiles import Tiles
from fastiv._algebra.storage.matrix import DenseMatrix, scale_rows, weighted_gram
from fastiv._errors import InputError
from fastiv._types import Array, Indices
from fastiv.kernels import standard_form as kernels
from fastiv.kernels.linalg import add_rows
from fastiv.kernels.standard_form import NEGLIGIBLE

_TOLERABLE = 3e7  # accepted only where the alternative is a costly dense pass over dummies
_UNBLOCKED = 128  # columns
_ONE_THREAD = 20_000  # entries; for more, SciPy's BLAS may wake its own threads
CHEAP = 2e9  # operations


@dataclass
class Triangle:
    """The inverse triangular factor of a model's columns S, which gives their basis Q.

    On any block of rows, Q = D(sqrt(weights)) recoding(S) inverse.
    """

    recoding: Recoding
    inverse: Array  # upper triangular
    condition: float  # of the scaled cross-product, within a factor of its order
    sizes: Array  # of all the user's columns: their norms, raised if they were stored coarsely

    def leading(self, count: int) -> Triangle:
        """The triangle of the first columns alone."""
        inverse = self.inverse[:count, :count].copy()
        return replace(self, recoding=self.recoding.leading(count), inverse=inverse)


@dataclass
class Split:
    """The division of Y = variables - shift into its fit on a basis Q and the residual."""

    shift: Array
    sizes: Array  # norms before the shift
    coordinates: Array  # Q'Y
    tail: Array  # the triangular root of Y'M Y
    is_accurate: bool  # did Y'M Y keep its digits in the cross-product?
    # If the instruments have no basis, this gives Pt Y from a block's projection and the block.
    fitted: Callable[[object, Block], Array] | None = None

    def leading(self, count: int) -> Split:
        """The split on the first columns alone."""
        tail = self.tail.copy()
        add_rows(tail, self.coordinates[count:])
        return replace(self, coordinates=self.coordinates[:count], tail=tail)

    def of_variable(self, j: int) -> Split:
        """The split of one variable alone."""
        tail = np.full((1, 1), np.linalg.norm(self.tail[:, j]))
        coordinates = self.coordinates[:, [j]].copy()
        return Split(self.shift[[j]], self.sizes[[j]], coordinates, tail, self.is_accurate)


TriangleAndSplit = tuple[Triangle, Split]


@dataclass
class _Inputs:
    """The rows and column sizes that every attempt to find the triangle starts from."""

    source: Source
    variable_shift: Array
    sizes: Array  # norms of the user's columns
    variable_sizes: Array
    lost: Array | None  # the sums of squares that absorbing took


@np.errstate(over="ignore", invalid="ignore")
def _cross_product(source: Source, recoding: Recoding, shift: Array) -> Array:
    """The weighted cross-product of [recoded columns, variables - shift], from one pass."""
    is_shifted = any(shift.tolist())
    known = source.gram if isinstance(source, Tiles) and not is_shifted else None
    if known is not None and recoding.is_plain and len(recoding.columns) + len(shift) == len(known):
        return known.copy()
    return source.reduce(
        lambda block: recoding(block).gram_with(
            block.variables - shift if is_shifted else block.variables, block.weights
        )
    )


def find_triangle(
    source: Source,
    nobs: int,
    intercept: bool,
    rounding: Array | None = None,
    given: Source | None = None,
) -> TriangleAndSplit:
    """Find the basis, leaving out each column that earlier ones span, and the variables' split.

    ``rounding`` is the relative error of each of [columns, variables] that was stored coarsely.
    ``given`` is the user's rows, before any absorbing, to be refused if squares underflow.
    """
    recoding, shift, lost = source.first(lambda block: _centring(block, intercept))
    width, everything = len(recoding.columns), len(shift) - source.variable_count
    if width > 1000:
        _progress.set_step(f"factorising {width:,} columns")
        _machine.require_memory(
            5.0 * width**2,
            f"A dense factor of {width:,} controls, instruments and dummies",
            "Check that no continuous variable is inside C(), and absorb dummy controls. With many "
            "sparse instruments in memory, the k-class and jackknife estimators need no such "
            "factor unless the instruments are densely linked.",
        )
    gram = _cross_product(source, recoding, shift[everything:])
    squares = gram.diagonal().copy()
    if width < everything:
        squares, own = np.zeros(len(shift)), squares
        squares[recoding.columns], squares[everything:] = own[:width], own[width:]
    sizes = kernels.column_sizes(squares if lost is None else squares + lost, shift)
    is_tiny = given is not None and _may_underflow(gram, sizes, recoding.columns)
    _check_sizes(given or source, nobs, intercept, sizes, is_tiny)
    if rounding is not None:
        _inflate(sizes, rounding, everything)
    inputs = _Inputs(source, shift[everything:], sizes[:everything], sizes[everything:], lost)

    found = _by_cholesky(inputs, recoding, gram, sizes[recoding.columns])
    del gram
    if found is None or found[0].condition > kernels.WELL_CONDITIONED:
        is_costly = recoding.is_dense is not None and nobs * width**2 >= CHEAP
        found = _keeping_sparse(inputs, recoding, found) if is_costly else None
        found = found or _after_qr(inputs, replace(recoding, is_dense=None))
    if found is None:
        raise InputError("The controls and instruments are too nearly collinear to find a rank.")
    triangle, split = found
    return found if split.is_accurate else (triangle, _refined(source, triangle, split))


def _may_underflow(gram: Array, sizes: Array, columns: Indices) -> bool:
    """Whether a variable is tiny, or a column that is not plainly zero.

    Where a column's squares underflow, its products with the others still show it.
    """
    if min(sizes.tolist(), default=1.0) >= kernels.TINY_SIZE:
        return False
    variables = sizes[len(sizes) - len(gram) + len(columns) :]
    is_tiny = sizes[columns] < kernels.TINY_SIZE
    is_used = is_tiny.all() or gram[: len(columns)][is_tiny].any()
    return bool((is_tiny.any() and is_used) or (variables < kernels.TINY_SIZE).any())


def triangle_at_once(block: Block, intercept: bool) -> TriangleAndSplit | None:
    """A shortcut to `find_triangle` for a small dense block. None if it needs more care."""
    if type(block.columns) is not DenseMatrix or block.lost is not None:
        return None
    S, Y, width = block.columns.values, block.variables, block.columns.shape[1]
    if not 0 < width <= _UNBLOCKED:
        return None
    shift = np.zeros(width + Y.shape[1])
    both = np.empty((len(S), len(shift)))
    if intercept:
        kernels.centre(S, Y, shift, both, both[:, width:])
    else:
        np.concatenate([S, Y], axis=1, out=both)
    gram = _upper_gram(both, block.weights)
    side = gram[:, width:].copy()
    inverse, coordinates, tail, sizes, condition, is_sound = kernels.factorise(gram, side, shift)
    if not is_sound:
        return None
    recoding = Recoding(np.arange(width), None, shift[:width] if intercept else None)
    split = Split(shift[width:], sizes[width:], coordinates, tail, True)
    return Triangle(recoding, inverse, condition, sizes[:width]), split


def _upper_gram(values: Array, weights: Array | None) -> Array:
    """At least the upper triangle of the weighted cross-product, which may have overflowed."""
    if weights is None and values.size < _ONE_THREAD:
        return blas.dsyrk(1.0, values.T, lower=1).T
    with np.errstate(over="ignore", invalid="ignore"):
        return weighted_gram(values, weights)


def split_again(
    block: Block, triangle: Triangle, intercept: bool, rounding: Array | None, given: Block
) -> Split:
    """The split of other variables on a known basis. The arguments are as for `find_triangle`."""
    count = block.variable_count
    shift = kernels.rough_means(block.variables) if intercept else np.zeros(count)
    with np.errstate(over="ignore", invalid="ignore"):
        Y = block.variables - shift
        weighted = scale_rows(Y, block.weights)
        gram = Y.T @ weighted
        sizes = np.sqrt(gram.diagonal() + (0 if block.lost is None else block.lost[-count:]))
        sizes += np.abs(shift) * (triangle.sizes[0] if intercept else 0)
    _check_sizes(given, given.nobs, intercept, sizes, bool(sizes.min() < kernels.TINY_SIZE))
    if rounding is not None:
        _inflate(sizes, rounding[-count:], 0)
    coordinates = triangle.inverse.T @ triangle.recoding(block).cross(weighted)
    tail, is_accurate = kernels.residual_root(coordinates, gram, triangle.condition)
    split = Split(shift, sizes, coordinates, tail, is_accurate)
    return split if is_accurate else _refined(block, triangle, split)


def _check_sizes(given: Source, nobs: int, intercept: bool, sizes: Array, is_tiny: bool) -> None:
    """Refuse the user's rows if their squares overflow, or if a tiny column's underflow."""
    is_finite = math.isfinite(sum(sizes.tolist()))
    if is_tiny or not is_finite:
        magnitudes.check_underflow(given, intercept)  # dividing by tiny weights overflows too
    if not is_finite:
        raise magnitudes.overflow_error(given, nobs)


def _inflate(sizes: Array, rounding: Array, first_variable: int) -> None:
    """Raise the sizes of coarsely stored columns, which are as uncertain as far larger ones."""
    inflation = np.append(np.zeros(len(sizes) - len(rounding)), rounding / NEGLIGIBLE)
    inflation[first_variable:] /= kernels.VARIABLE_MARGIN
    sizes *= np.maximum(inflation, 1.0)


def _centring(block: Block, intercept: bool) -> tuple[Recoding, Array, Array | None]:
    """The first recoding, the shifts of [S, Y], and the squares that absorbing took.

    Any shift near the mean will do, so no pass is spent on them.
    """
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


def _by_cholesky(
    inputs: _Inputs, recoding: Recoding, gram: Array, sizes: Array
) -> TriangleAndSplit | None:
    """The triangle and split from a cross-product, or None if that cannot tell the rank."""
    width = len(sizes)
    squares, side = gram.diagonal()[:width].copy(), gram[:, width:].copy()
    if inputs.lost is not None and recoding.is_dense is not None:
        # Sparse columns are demeaned within the cross-product, whose rounding is that of before.
        squares += np.where(recoding.stays_sparse, inputs.lost[recoding.columns], 0.0)
    factor, kept = ordered_cholesky(gram, kernels.pivot_floors(squares, sizes))
    inverse = linalg.triangular_inverse(factor, overwrite=True)
    if kept is not None:
        if not _others_are_spanned(inputs.source, recoding, gram, sizes, kept, inverse):
            return None
        recoding = replace(recoding, columns=recoding.columns[kept])
        squares, side = squares[kept], np.vstack([side[kept], side[width:]])
    coordinates, tail, condition, is_accurate = kernels.project_variables(inverse, side, squares)
    split = Split(inputs.variable_shift, inputs.variable_sizes, coordinates, tail, is_accurate)
    return Triangle(recoding, inverse, condition, inputs.sizes), split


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


def _keeping_sparse(
    inputs: _Inputs, recoding: Recoding, found: TriangleAndSplit | None
) -> TriangleAndSplit | None:
    """A triangle that is good enough, without reading all the sparse columns densely."""
    # Dummies alone have an exact cross-product, so they can bear a worse condition.
    tolerable = _TOLERABLE * (1 if len(recoding.dense) > 1 else 30)
    if len(recoding.dense) > 1 or found is None or found[0].condition > tolerable:
        found = _after_qr(inputs, recoding, tolerable)
    return found if found is not None and found[0].condition <= tolerable else None


def _after_qr(
    inputs: _Inputs, recoding: Recoding, tolerable: float = math.inf
) -> TriangleAndSplit | None:
    """Orthonormalise the dense columns among themselves, then take the fast route.

    If its condition is not tolerable, replace the columns to blame by their residuals too.
    """
    mixed, sizes = _orthonormal_dense(inputs, recoding)
    gram = _cross_product(inputs.source, mixed, inputs.variable_shift)
    found = _by_cholesky(inputs, mixed, gram, sizes)
    if found is not None and len(found[0].recoding.dense) < len(mixed.dense):
        # Dummies span a dense column, which later ones were mixed with: start again without it.
        return _after_qr(inputs, found[0].recoding, tolerable)
    if tolerable == math.inf or (found is not None and found[0].condition <= tolerable):
        return found

    if found is not None:
        mixed, kept = found[0].recoding, mixed.columns.searchsorted(found[0].recoding.columns)
        gram, sizes = gram[np.ix_(kept, kept)], sizes[kept]
    places, recipes = residual_recipes(gram[: len(sizes), : len(sizes)], tolerable / 2)
    if not 0 < len(places) <= len(sizes) / 2:
        return None
    sizes[places] = sizes @ np.abs(recipes)
    mixed = replace(mixed, residuals=(places, recipes))
    gram = _cross_product(inputs.source, mixed, inputs.variable_shift)
    found = _by_cholesky(inputs, mixed, gram, sizes)
    if found is not None and len(found[0].recoding.columns) < len(sizes):
        return _after_qr(inputs, found[0].recoding, tolerable)  # the recipes used all the columns
    return found


def _orthonormal_dense(inputs: _Inputs, recoding: Recoding) -> tuple[Recoding, Array]:
    """A recoding that makes the dense columns orthonormal, and the new columns' sizes."""
    dense, plain = (
        recoding.columns[recoding.dense],
        replace(recoding, transform=None, residuals=None),
    )
    if not len(dense):
        return plain, inputs.sizes[recoding.columns]
    only_dense = replace(plain, columns=dense)
    triangle = inputs.source.reduce(
        lambda block: only_dense(block).triangle(block.weights), linalg.stack_triangles
    )
    transform, independent = orthonormalizer(triangle, inputs.sizes[dense])
    columns = np.setdiff1d(recoding.columns, np.delete(dense, independent))
    mixed = replace(plain, columns=columns, transform=transform)
    sizes = inputs.sizes[columns]
    sizes[mixed.dense] = sizes[mixed.dense] @ np.abs(transform)
    return mixed, sizes


def _refined(source: Source, triangle: Triangle, split: Split) -> Split:
    """The split with Y's residuals measured on the rows, where Y'Y - Y'P Y would cancel."""

    def residual_sums(block: Block) -> tuple[Array, Array]:
        columns = triangle.recoding(block)
        fitted = columns.times(triangle.inverse @ split.coordinates)
        residual = block.variables - split.shift - fitted
        overlap = triangle.inverse.T @ columns.cross(scale_rows(residual, block.weights))
        return overlap, linalg.triangle(scale_rows(residual, block.root_weights))

    for _ in range(2):  # a second pass is free of the rounding in the first coordinates
        overlap, split.tail = source.reduce(
            residual_sums, lambda a, b: (a[0] + b[0], linalg.stack_triangles(a[1], b[1]))
        )
        split.coordinates = split.coordinates + overlap
        if (np.abs(overlap) < 1e-6 * np.linalg.norm(split.tail, axis=0)).all():
            break
    return split
