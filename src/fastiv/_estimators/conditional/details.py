"""The record of a conditional fit."""

from dataclasses import dataclass, field

import pandas as pd

from fastiv._types import Array

Table = dict[str, list[float | Array | None]]  # the columns of the cross-validation's report


@dataclass(frozen=True, eq=False)
class ConditionalDetails:
    """What a conditional fit found.

    Attributes
    ----------
    bandwidth : float, array or None
        One for each continuous conditioning variable, in its units.
    objective : float
        The minimum of Q.
    single_point_windows : int
        Rows alone in their window, which are left out.
    median_window : float
        The median effective size of the other windows.
    """

    bandwidth: float | Array | None
    objective: float
    single_point_windows: int
    median_window: float
    _table: Table | None = field(default=None, repr=False)

    @property
    def cv(self) -> pd.DataFrame | None:
        """Each candidate ``bandwidth`` with its first ``estimate`` and its ``cv`` score."""
        return None if self._table is None else pd.DataFrame(self._table)
