"""The regressors of rows to predict, in the columns of the model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fastiv._errors import listing
from fastiv._sample.named_columns import NamedColumns
from fastiv._types import Array, Indices, Mask, Sparse


class NewRows:
    """The regressors and effects of the rows to predict, and which rows cannot be predicted."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.pieces: list[tuple[Array | Sparse, Indices]] = []  # with their places as regressors
        self.levels: list[Indices] = []  # of each absorbed effect
        self.missing = np.zeros(len(index), dtype=bool)
        self.refused: dict[str, Mask] = {}  # complete rows that have no prediction, by reason

    @property
    def unusable(self) -> Mask:
        """The rows that are missing or refused."""
        return np.logical_or.reduce([self.missing, *self.refused.values()])

    def refuse(self, rows: Mask, reason: str) -> None:
        """Give these rows no prediction, for this reason unless they have one already."""
        if (rows := rows & ~self.unusable).any():
            self.refused[reason] = rows

    def place(self, pieces: Sequence[NamedColumns], regressors: Sequence[str]) -> None:
        """Add columns by name. Rows that use a column which the model lacks are refused.

        Such a column is a cell of an interaction in which the fit had no rows.
        """
        known = {name: j for j, name in enumerate(regressors)}
        for values, names in pieces:
            places = np.array([known.get(name, -1) for name in names])
            if (is_new := places < 0).any():
                rows = abs(values) @ is_new.astype(float) > 0
                is_used = is_new & (abs(values).T @ (~self.unusable).astype(float) > 0)
                cells = listing(np.array(names)[is_used].tolist())
                self.refuse(rows, f"the fit had no rows in the cells {cells}")
                values, places = values[:, np.flatnonzero(~is_new)], places[~is_new]
            self.pieces.append((values, places))
