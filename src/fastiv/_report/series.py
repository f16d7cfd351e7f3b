"""Labelling a fit's coefficients, for which pandas' constructor takes a tenth of a small fit."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from fastiv._types import Array

type _Constructor = Callable[[Array, pd.Index, str], pd.Series]


def labelled(values: Array, labels: tuple[str, ...], name: str) -> pd.Series:
    """A Series that takes over a vector, which must have one entry for each label."""
    return _constructor()(values, _index(labels).view(), name)


@functools.lru_cache(maxsize=16)
def _index(labels: tuple[str, ...]) -> pd.Index:
    return pd.Index(labels)


def _checked(values: Array, index: pd.Index, name: str) -> pd.Series:
    return pd.Series(values, index, name=name, copy=False)


@functools.cache
def _constructor() -> _Constructor:
    """pandas' private way to make a Series without checks, if it still gives the same thing."""
    try:
        example = np.arange(2.0), _index(("a", "b")), "name"
        wanted = _checked(*example)
        manager, block = wanted._mgr, wanted._mgr.blocks[0]
        new_manager, new_block, new_place = type(manager), type(block), type(block.mgr_locs)

        def unchecked(values: Array, index: pd.Index, name: str) -> pd.Series:
            own = new_block(values, new_place(slice(0, len(values))), 1)
            series = pd.Series._from_mgr(new_manager(own, index), [index])
            object.__setattr__(series, "_name", name)
            return series

        found = unchecked(*example)
        is_alike = vars(found).keys() == vars(wanted).keys() and found.equals(wanted)
        return unchecked if is_alike and found.name == wanted.name else _checked
    except AttributeError, TypeError, ValueError:
        return _checked
