"""A check for the heteroskedasticity that makes Bekker's standard errors too small.

With the first-stage fit f and Fuller's residual e (2SLS's, with several regressors), the ratio of
robust to classical variances is about n sum f^2 e^2 / (f'f e'e). Every fit that needs it pays for
it, so it is made to be quick.
"""

import math

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.space.block import Block
from fastiv._algebra.space.tiles import Tiles
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.equation import Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._types import Array
from fastiv.kernels import heteroskedasticity as kernels

UNEVEN = 1.15**2  # the ratio of variances at which robust errors are 15% larger
SAMPLE = 4000  # rows
_FEW_ENTRIES = 20_000  # of the columns; up to here one kernel beats a copy and a call to BLAS
_NONE, _FIRST, _UNIT = np.empty(0), np.array([1.0, 0.0]), np.eye(2)


def is_heteroskedastic(equation: Equation) -> bool:
    """Whether that ratio is above `UNEVEN` for some endogenous regressor."""
    form = equation.form
    if form.g == 1:
        return _is_uneven(equation, _FIRST, kernels.fuller_mix(form.A, form.df_first_stage, _UNIT))
    (a, bread), mixes = linalg.null_direction(form.A[:-1]), np.zeros((form.g, form.g + 1))
    mixes[:, :-1] = form.unscale[:-1, :-1].dot(bread)  # each with the others partialled out
    return any(_is_uneven(equation, x / math.sqrt(x.dot(x)), a) for x in mixes)


def _is_uneven(equation: Equation, x: Array, a: Array) -> bool:
    """Whether the ratio is above `UNEVEN` for f = Pt Y x and e = Y a.

    Of many rows some are tried first, and all are read only if those leave a doubt.
    """
    form, (source, split) = equation.form, equation.on_space
    if not equation.has_basis:

        def sums(rows: StandardRows) -> Array:
            f, e = np.square(rows.fitted @ x), np.square(rows.Y @ a)
            return np.array([scale_rows(f, rows.shares) @ e, f.sum(), e.sum()])

        both, of_fit, of_residual = equation.total(sums)
        return bool(form.n * both > UNEVEN * of_fit * of_residual)
    projection = equation.space.basis
    triangle = projection.triangle
    on_basis = triangle.inverse, split.coordinates, form.unscale, x, a, projection.w
    if isinstance(source, Block) and (plain := triangle.recoding.as_shift(source, _FEW_ENTRIES)):
        weights, copies = _or_empty(source.weights), _or_empty(source.copies)
        arguments = *plain, *on_basis, source.variables, split.shift, weights, copies
        return kernels.dense_ratio(*arguments) > UNEVEN
    coefficients, mix = kernels.coefficients(*on_basis)

    def on(rows: Block) -> tuple[float, float]:
        fits = triangle.recoding(rows).times(coefficients)
        parts = np.asfortranarray(fits), rows.variables, split.shift, mix
        return kernels.ratio(*parts, _or_empty(rows.weights), _or_empty(rows.copies))

    def on_some(rows: Block) -> tuple[float, float]:
        return on(rows.spread(SAMPLE))

    if not equation.is_in_memory or len(equation.sample.block.variables) > 8 * SAMPLE:
        if isinstance(source, Tiles):  # some of all the rows, and not just of the first tile
            ratio, doubt = source.rows.first(lambda rows: on(source.changed(rows.spread(SAMPLE))))
        else:
            ratio, doubt = source.first(on_some)
        if abs(ratio - UNEVEN) > doubt or not equation.is_in_memory:  # chunks take no further pass
            return ratio - doubt > UNEVEN
    return on(source.whole)[0] > UNEVEN


def _or_empty(values: Array | None) -> Array:
    return _NONE if values is None else values
