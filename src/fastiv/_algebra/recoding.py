"""From the user's columns to well-conditioned ones with the same nested spans."""

from dataclasses import dataclass

import numpy as np

from fastiv._algebra.block import Block
from fastiv._algebra.matrix import Matrix
from fastiv._types import Array, Indices, Mask


@dataclass(eq=False)
class Recoding:
    """Keep some columns, centre the dense ones, and perhaps mix those."""

    columns: Indices  # those kept
    is_dense: Mask | None  # for each of the user's columns: is it read densely? None for all
    shift: Array | None  # for each of the user's columns: a multiple of the intercept to remove
    transform: Array | None = None  # mixes the dense columns that are kept

    def __call__(self, block: Block) -> Matrix:
        latest = block.recoded
        if latest is None or latest[0] is not self:
            latest = block.recoded = self, self._apply(block.columns)
        return latest[1]

    def _apply(self, matrix: Matrix) -> Matrix:
        shift = self.shift
        if len(self.columns) < matrix.shape[1]:
            matrix = matrix.select(self.columns)
            shift = None if shift is None else shift[self.columns]
        if self.is_dense is None:
            return matrix.densified().recoded(shift, self.transform)
        return matrix.recoded(None if shift is None else shift[self.dense], self.transform)

    @property
    def dense(self) -> Indices:
        """Where the dense columns stand among those kept."""
        if self.is_dense is None:
            return np.arange(len(self.columns))
        return np.flatnonzero(self.is_dense[self.columns])

    def undo(self, coefficients: Array) -> Array:
        """Coefficients of leading recoded columns, as those of the user's kept columns."""
        out = coefficients.copy()
        if self.transform is not None:
            dense = self.dense[self.dense < len(out)]
            out[dense] = self.transform[: len(dense), : len(dense)] @ out[dense]
        if self.shift is not None and len(out) > 1:
            out[0] -= self.shift[self.columns[: len(out)]] @ out
        return out
