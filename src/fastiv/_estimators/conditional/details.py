"""The record of a conditional fit."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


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

    bandwidth: Any
    objective: float
    single_point_windows: int
    median_window: float
    _table: dict[str, list[Any]] | None = field(default=None, repr=False)

    @property
    def cv(self) -> pd.DataFrame | None:
        """Each candidate ``bandwidth`` with its first ``estimate`` and its ``cv`` score."""
        return None if self._table is None else pd.DataFrame(self._table)
