"""A check for the heteroskedasticity that makes Bekker's standard errors too small.

With the first-stage fit f and Fuller's residual e (2SLS's, with several regressors), the ratio of
robust to classical variances is about n sum f^2 e^2 / (f'f e'e). Every fit that needs it pays for
it, so it is made to be quick.
"""

import math

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.space.block import Block, in_memory
from fastiv._equation.equation import Equation
from fastiv._types import Array
from fastiv.kernels import heteroskedasticity as kernels

UNEVEN = 1.15**2  # the ratio of variances at which robust errors are 15% larger
SAMPLE = 4000  # rows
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
        rows = equation.rows
        fits = np.array([rows.fitted @ x, np.zeros(len(rows))]).T
        sums = kernels.sums(fits, rows.Y, np.zeros(len(a)), a, _NONE, _or_empty(rows.copies))
        return _ratio(sums)[0] > UNEVEN
    projection, mix = equation.space.basis, form.unscale.dot(a)
    triangle = projection.triangle
    coefficients = kernels.coefficients(
        triangle.inverse, split.coordinates, form.unscale.dot(x), mix, projection.w
    )

    def on(rows: Block) -> tuple[float, float]:
        fits = triangle.recoding(rows).times(coefficients)
        parts = np.asfortranarray(fits), rows.variables, split.shift, mix
        return _ratio(kernels.sums(*parts, _or_empty(rows.weights), _or_empty(rows.copies)))

    def on_some(rows: Block) -> tuple[float, float]:
        size = len(rows.variables)
        return on(rows.take(np.arange(0, size, size // SAMPLE + 1)))

    if not equation.is_in_memory or len(in_memory(source).variables) > 8 * SAMPLE:
        ratio, doubt = source.first(on_some)
        if abs(ratio - UNEVEN) > doubt or not equation.is_in_memory:  # chunks take no further pass
            return ratio - doubt > UNEVEN
    return on(in_memory(source))[0] > UNEVEN


def _or_empty(values: Array | None) -> Array:
    return _NONE if values is None else values


def _ratio(sums: Array) -> tuple[float, float]:
    """The ratio on some rows, and how far that may be from its value on all."""
    n, ff, ee, both, squares = sums.tolist()
    scale = n / (ff * ee) if ff * ee > 0 else math.nan
    return both * scale, 3 * math.sqrt(squares) * scale
