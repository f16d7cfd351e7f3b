"""The fitted equation on new rows, with the absorbed effects recovered."""

from typing import NamedTuple

import numpy as np

from fastiv._algebra.block import Block
from fastiv._algebra.effects import Effects
from fastiv._algebra.matrix import scale_rows
from fastiv._algebra.standard_rows import StandardRows
from fastiv._data.new_rows import NewRows
from fastiv._errors import listing
from fastiv._problem import Problem
from fastiv._types import Array, Mask

_NOISE = 1e-6  # of a sum that should be zero, as a share of its terms


class Equation(NamedTuple):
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


def predictions(problem: Problem, params: Array, rows: NewRows) -> Array:
    """The prediction for each new row, or NaN where there is none.

    Rows that the fit does not determine are marked as refused in ``rows``.
    """
    if not len(rows.index):
        return np.empty(0)
    form, names = problem.form, problem.sample.names
    g, kept = form.g, problem.kept_columns[: form.l]
    slopes, effects = np.zeros(len(names.regressors)), []
    slopes[:g], slopes[g + kept] = params[:g], params[g:]
    if problem.sample.source.effects:
        block = problem.sample.block
        rest = block.variables[:, -1] - block.variables[:, :-1] @ slopes[:g]
        effects = _effects_of(problem, rest - _controls_times(block, slopes[g:]))
    if len(kept) < len(names.controls) or len(effects) > 1:
        dropped = listing(np.delete(np.array(names.controls), kept).tolist())
        causes = [f"the collinearity of {dropped}"] * bool(dropped)
        causes += ["the links between the effects"] * (len(effects) > 1)
        rows.refuse(_undetermined(problem, rows), f"they depart from {' or '.join(causes)}")
    return np.where(rows.unusable, np.nan, Equation(slopes, effects).on(rows))


def _controls_times(block: Block, slopes: Array) -> Array:
    if not len(slopes):
        return np.zeros(len(block.variables))
    return block.columns.select(np.arange(len(slopes))).times(slopes)


def _effects_of(problem: Problem, values: Array) -> list[Array]:
    """One least-squares solution for the levels of each factor, in the user's order."""
    block = problem.sample.block
    span = problem.shared("effects", lambda: Effects(block.effects, block.weights))
    found = span.coefficients(values[:, None])[0]
    order = np.argsort([-groups.count for groups in block.effects], kind="stable")
    parts = np.split(found, np.cumsum([groups.count for groups in span.factors])[:-1])
    return [parts[j] for j in order.argsort()]


def _undetermined(problem: Problem, rows: NewRows) -> Mask:
    """The rows whose prediction differs between equations that fit the model's rows alike.

    A random equation, less its own fit, is zero on the model's rows and on any mix of them. On
    other rows it is almost surely not.
    """
    form, factors, rng = problem.form, problem.sample.source.effects, np.random.default_rng(0)
    g, kept = form.g, problem.kept_columns[: form.l]
    sizes, usable = np.zeros(len(problem.sample.names.regressors)), np.flatnonzero(~rows.unusable)
    for values, places in rows.pieces:
        sizes[places] = abs(values[usable]).sum(axis=0) / max(len(usable), 1)
    slopes = rng.uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1.0)
    slopes[:g] = slopes[g + kept] = 0.0
    given, whole = slopes[g:].copy(), problem.sample.block if factors else None

    def overlap(own: StandardRows) -> Array:
        values = _controls_times(whole or own.block, given)  # as they were before absorbing
        return own.Qw.cross(scale_rows(values, own.block.root_weights))

    if given.any():
        slopes[g + kept] = -problem.factorisation.projection.control_map() @ problem.total(overlap)
    effects = [rng.uniform(1, 2, groups.count) for groups in factors]
    if whole is not None:
        total = _controls_times(whole, slopes[g:])
        for effect, groups in zip(effects, factors, strict=True):
            total = total + effect[groups.codes]
        effects = [own - fit for own, fit in zip(effects, _effects_of(problem, total), strict=True)]
    null = Equation(slopes, effects)
    return np.abs(null.on(rows)) > _NOISE * (1 + null.on(rows, absolute=True))
