"""What the code in a formula learnt from the data, so that it can treat new rows alike."""

import copy
import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fastiv._read.formula.gaps import SourceSpan
from fastiv._types import Mask

SCALARS = (int, float, str, np.generic, datetime.date, datetime.timedelta)

State = dict[str, object]  # what one call of a transform learnt, such as a mean or knots
# Is shown each intermediate value of running code, and returns the value to carry on with.
Observer = Callable[[SourceSpan, object], object]


@dataclass
class LearntState:
    """What one expression learnt when it ran on the model's data."""

    states: list[State] = field(default_factory=list)  # of `center`, `bs` and the like, as called
    scalars: dict[SourceSpan, object] = field(default_factory=dict)  # such as that of ``x.mean()``
    # Unless the code is known, the columns that it read and what it made of them, to check it by.
    given: pd.DataFrame | None = None
    made: dict[str, pd.Series] = field(default_factory=dict)
    hidden_gaps: Mask | None = None

    def recording(self, observe: Observer) -> Observer:
        """Wrap an observer so that it also keeps each scalar that is computed just once."""
        seen: set[SourceSpan] = set()

        def record(where: SourceSpan, value: object) -> object:
            if where in seen:  # inside a lambda
                self.scalars.pop(where, None)
            elif isinstance(value, SCALARS):
                self.scalars[where] = value
            seen.add(where)
            return observe(where, value)

        return record

    def recalling(self, observe: Observer) -> Observer:
        """Wrap an observer so that the kept scalars replace those of the new rows."""
        return lambda where, value: observe(where, self.scalars.get(where, value))

    def recalled_states(self) -> Iterator[State]:
        """A fresh copy of each transform's state, in the order of the calls."""
        return map(copy.deepcopy, self.states)
