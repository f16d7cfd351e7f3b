"""What the code in a formula learnt from the data, so that it can treat new rows alike."""

import copy
import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fastiv._data.gaps import SourceSpan

EXAMPLES = 16  # rows
_SCALARS = (int, float, str, np.generic, datetime.date, datetime.timedelta)

State = dict[str, object]  # what one call of a transform learnt, such as a mean or knots
# Is shown each intermediate value of running code, and returns the value to carry on with.
Observer = Callable[[SourceSpan, object], object]


@dataclass
class LearntState:
    """What one expression learnt when it ran on the model's data."""

    states: list[State] = field(default_factory=list)  # of `center`, `bs` and the like, as called
    scalars: dict[SourceSpan, object] = field(default_factory=dict)  # such as that of ``x.mean()``
    examples: dict[str, ArrayLike] = field(default_factory=dict)  # a few rows of its columns
    moves_rows: bool = False

    def recording(self, observe: Observer) -> Observer:
        """Wrap an observer so that it also keeps each scalar that is computed just once."""
        seen: set[SourceSpan] = set()

        def record(where: SourceSpan, value: object) -> object:
            if where in seen:  # inside a lambda
                self.scalars.pop(where, None)
            elif isinstance(value, _SCALARS):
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
