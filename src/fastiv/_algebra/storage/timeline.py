"""Where rows lie in time, whatever their order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastiv._algebra.storage.groups import Groups
from fastiv._types import Indices


@dataclass
class Timeline:
    """Each row's period and, if only the rows of one unit depend on each other, its unit."""

    periods: Groups
    steps: Indices  # when each period is, in steps of time
    units: Groups | None = None

    def take(self, rows: Indices) -> Timeline:
        """The timeline of some rows."""
        periods = self.periods.take(rows)
        steps = self.steps[self.periods.codes[rows[periods.examples()]]]
        return Timeline(periods, steps, None if self.units is None else self.units.take(rows))

    @cached_property
    def _sorted(self) -> tuple[Indices, Indices]:
        """The order of the periods, or of the rows by unit and period, and the steps between them.

        The step to another unit is -1.
        """
        order = np.argsort(self.steps)
        if self.units is None:
            return order, np.diff(self.steps[order])
        ranks = Groups(np.argsort(order)[self.periods.codes], self.periods.count)
        order = np.argsort(self.units.pair_codes(ranks), kind="stable")  # quick if nearly sorted
        gaps = np.diff(self.steps[self.periods.codes[order]])
        gaps[np.diff(self.units.codes[order]) != 0] = -1
        return order, gaps

    @property
    def repeats(self) -> Indices:
        """The rows whose unit has an earlier row in the same period."""
        order, gaps = self._sorted
        return order[1:][gaps == 0]

    @property
    def gaps(self) -> Indices:
        """The steps from each period to the next, or from each row to the next of its unit."""
        gaps = self._sorted[1]
        return gaps[gaps > 0]

    @cached_property
    def span(self) -> int:
        """The number of steps that the longest series covers, with both its ends."""
        gaps = np.append(-1, self._sorted[1])
        return int(np.add.reduceat(gaps.clip(0), np.flatnonzero(gaps < 0)).max()) + 1

    def places(self, reach: int) -> Groups:
        """Each row's place on one line, on which distances up to ``reach`` are those in time.

        Longer gaps shrink to just beyond that, and units follow each other at the same distance.
        So whatever serves one series without gaps serves the line, with zeros in the empty places.
        """
        order, gaps = self._sorted
        line = np.append(0, np.where((gaps < 0) | (gaps > reach), reach + 1, gaps).cumsum())
        places = np.empty(len(order), dtype=np.intp)
        places[order] = line
        return Groups(
            places[self.periods.codes] if self.units is None else places, int(line[-1]) + 1
        )
