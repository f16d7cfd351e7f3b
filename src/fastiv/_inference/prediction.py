"""The fitted equation on new rows, with the absorbed effects recovered."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.space.block import Block
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.equation import Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import listing
from fastiv._sample.new_rows import NewRows
from fastiv._types import Array, Mask

_NOISE = 1e-6  # of a sum that should be zero, as a share of its terms


class Coefficients(NamedTuple):
    """The coefficients of a linear equation, with its absorbed effects."""

    slopes: Array  # of all the regressors, also those dropped as collinear
    effects: list[Array]  # of the levels of each absorbed factor

    def on(self, rows: NewRows, absolute: bool = False) -> Array:
        """The equation's value on each row or, if ``absolute``, the sum of its terms' sizes."""
        out = np.zeros(len(rows.index))
        for values, places in rows.pieces:
            slopes = self.slopes[places]
            out += abs(values) @ abs(slopes) if absolute else values @ slopes
        for effect, levels in zip(self.effects, rows.levels, strict=True):
            out += abs(effect[levels]) if absolute else effect[levels]
        return out


def predictions(equation: Equation, params: Array, rows: NewRows) -> Array:
    """The prediction for each new row, or NaN where there is none.

    Rows that the fit does not determine are marked as refused in ``rows``.
    """
    if not len(rows.index):
        return np.empty(0)
    form, names = equation.form, equation.sample.names
    g, kept = form.g, equation.kept_columns[: form.l]
    slopes, effects = np.zeros(len(names.regressors)), []
    slopes[:g], slopes[g + kept] = params[:g], params[g:]
    if equation.sample.source.effect_counts:
        block = equation.sample.block
        rest = block.variables[:, -1] - block.variables[:, :-1] @ slopes[:g]
        effects = _effects_of(equation, rest - _controls_times(block, slopes[g:]))
    if len(kept) < len(names.controls) or len(effects) > 1:
        dropped = listing(np.delete(np.array(names.controls), kept).tolist())
        causes = [f"the collinearity of {dropped}"] * bool(dropped)
        causes += ["the links between the effects"] * (len(effects) > 1)
        rows.refuse(_undetermined(equation, rows), f"they depart from {' or '.join(causes)}")
    return np.where(rows.unusable, np.nan, Coefficients(slopes, effects).on(rows))


def _controls_times(block: Block, slopes: Array) -> Array:
    if not len(slopes):
        return np.zeros(len(block.variables))
    return block.columns.select(np.arange(len(slopes))).times(slopes)


def _effects_of(equation: Equation, values: Array) -> list[Array]:
    """One least-squares solution for the levels of each factor, in the user's order."""
    block = equation.sample.block
    span = equation.space.shared("effects", lambda: SparseSpan(block.effects, None, block.weights))
    found = span.coefficients(values[:, None])[0]
    order = np.argsort([-groups.count for groups in block.effects], kind="stable")
    parts = np.split(found, np.cumsum([groups.count for groups in span.factors])[:-1])
    return [parts[j] for j in order.argsort()]


def _undetermined(equation: Equation, rows: NewRows) -> Mask:
    """The rows whose prediction differs between equations that fit the model's rows alike.

    A random equation, less its own fit, is zero on the model's rows and on any mix of them. On
    other rows it is almost surely not.
    """
    found = np.zeros(len(rows.index), dtype=bool)
    for null, noise in equation.shared(
        "null equations", lambda: list(_null_coefficients(equation))
    ):
        found |= np.abs(null.on(rows)) > noise * (1 + null.on(rows, absolute=True))
    return found


def _null_coefficients(equation: Equation) -> Iterator[tuple[Coefficients, float]]:
    """One such equation of the effects and one of the dropped controls, each with its rounding.

    Their terms are about one on the model's rows.
    """
    form, rng = equation.form, np.random.default_rng(0)
    factors = equation.rows.block.effects if form.absorbed else ()  # and passes have all the rows
    g, kept = form.g, equation.kept_columns[: form.l]
    slopes = np.zeros(len(equation.sample.names.regressors))
    if len(factors) > 1:
        effects = [rng.uniform(1, 2, groups.count) for groups in factors]
        fits = _effects_of(equation, _effects_times(factors, effects))
        yield (
            Coefficients(slopes.copy(), [a - b for a, b in zip(effects, fits, strict=True)]),
            _NOISE,
        )
    if not len(dropped := np.delete(np.arange(len(slopes) - g), kept)):
        return
    whole = equation.sample.block if factors else None  # as it was before absorbing

    def squares(rows: StandardRows) -> Array:
        return (whole or rows.block).columns.select(dropped).gram(rows.copies).diagonal()

    def overlap(rows: StandardRows) -> Array:
        values = _controls_times(whole or rows.block, given)
        return rows.Qw.cross(scale_rows(values, rows.block.root_weights))

    sizes = np.sqrt(equation.total(squares) / form.n)
    slopes[g + dropped] = rng.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1.0)
    for _ in range(2):  # the second round removes the rounding of the first
        given = slopes[g:].copy()
        slopes[g + kept] -= equation.projection.control_map() @ equation.total(overlap)
    effects = [] if whole is None else _effects_of(equation, -_controls_times(whole, slopes[g:]))

    def left(rows: StandardRows) -> float:
        values = _controls_times(whole or rows.block, slopes[g:])
        return rows.count(np.square(values + _effects_times(factors, effects)))

    # A column that was stored coarsely is collinear only up to its own rounding.
    yield Coefficients(slopes, effects), 1e-11 + 30 * math.sqrt(equation.total(left) / form.n)


def _effects_times(factors: Sequence[Groups], effects: Sequence[Array]) -> Array:
    """The sum of each row's effects."""
    parts = (effect[groups.codes] for effect, groups in zip(effects, factors, strict=True))
    return sum(parts, np.zeros(1))
