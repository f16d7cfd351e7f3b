"""Giving ``center``, ``bs``, ``lag`` and the like a state, to learn into or to reuse."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv import _machine
from fastiv._read.formula import formulaic_api
from fastiv._read.formula.learnt_state import LearntState, State
from fastiv._read.values import as_numbers, is_numeric
from fastiv._types import Array, Mask


def _as_floats(data: ArrayLike) -> pd.Series:
    column = pd.Series(data, copy=False)
    if not is_numeric(column):
        return column
    return pd.Series(as_numbers(column, "").astype(float, copy=False), column.index)


def repeating(transform: Callable[..., object], states: Iterator[State]) -> Callable[..., object]:
    """Wrap a transform so that it reuses what the same call learnt from the model's data."""

    def repeat(data: ArrayLike, *arguments: object, **options: object) -> object:
        data = _as_floats(data) if np.ndim(data) == 1 else data
        return transform(data, *arguments, _state=next(states), **options)

    return repeat


def new_states(learnt_state: LearntState) -> Iterator[State]:
    """An empty state for each call, which is kept."""
    while True:
        learnt_state.states.append({})
        yield learnt_state.states[-1]


def learning_from(
    counts: Mask | Array, transform: Callable[..., object], states: list[State]
) -> Callable[..., object]:
    """Wrap a transform so that it learns from each complete row ``counts`` times.

    What each call learns is appended to ``states``.
    """

    def learn(data: ArrayLike, *arguments: object, **options: object) -> object:
        state: State = {}
        states.append(state)
        if np.shape(data) != counts.shape:  # as when it is given the complete rows alone
            return transform(data, *arguments, _state=state, **options)
        column = _as_floats(data)
        gaps = column.isna().to_numpy()
        times = (counts * ~gaps).astype(np.intp)
        if (times == 1).all():
            return transform(column, *arguments, _state=state, **options)
        _machine.require_memory(
            20.0 * times.sum(), "A transform that learns from every copy", "Compute it beforehand."
        )
        transformed = transform(column.repeat(times), *arguments, _state=state, **options)
        basis = formulaic_api.unwrapped(transformed)
        if not isinstance(basis, dict):  # a lag of it may reach the other rows
            return transform(column, *arguments, _state=state, **options)
        nearest = np.maximum(times.cumsum() - 1, 0)  # a spline refuses values beyond its knots
        return {key: np.where(gaps, np.nan, np.asarray(b)[nearest]) for key, b in basis.items()}

    return learn
