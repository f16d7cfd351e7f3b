"""The record of a conditional fit."""

from dataclasses import dataclass, field

import pandas as pd

from fastiv._estimators.base import Details
from fastiv._types import Array

Table = dict[str, list[float | Array | None]]  # the columns of the cross-validation's report


@dataclass(frozen=True, eq=False)
class ConditionalDetails(Details):
    r"""The ``details`` of a result from `CEL`, `CEEL` or `LocalGEL`.

    Attributes
    ----------
    bandwidth : float, array or None
        The bandwidth of each continuous conditioning variable, in its units. It is None if all the
        variables are discrete.
    objective : float
        The minimum of the objective :math:`Q`.
    single_point_windows : int
        The number of rows that are alone in their window. Those windows are left out.
    median_window : float
        The median effective size, :math:`1 / \sum_j w_{ij}^2`, of the other windows.
    """

    bandwidth: float | Array | None
    objective: float
    single_point_windows: int
    median_window: float
    _table: Table | None = field(default=None, repr=False)

    @property
    def cv(self) -> pd.DataFrame | None:
        """A table of each candidate ``bandwidth``, its first ``estimate`` and its ``cv`` score.

        It is None unless the bandwidth was cross-validated.
        """
        return None if self._table is None else pd.DataFrame(self._table)
