"""The change from the user's columns to well-conditioned ones with the same nested spans."""

from dataclasses import dataclass, replace

import numpy as np

from fastiv._algebra.space.block import Block
from fastiv._algebra.storage.matrix import DenseMatrix, Matrix
from fastiv._types import Array, Indices, Mask


@dataclass(eq=False)
class Recoding:
    """A change of columns that can be applied to any block, by calling it.

    It keeps some columns, centres the dense ones, perhaps mixes those, and perhaps replaces a few
    by their residuals.
    """

    columns: Indices  # those kept
    is_dense: Mask | None  # for each of the user's columns: is it read densely? None for all
    shift: Array | None  # for each of the user's columns: a multiple of the intercept to remove
    transform: Array | None = None  # mixes the dense columns that are kept
    residuals: tuple[Indices, Array] | None = None  # columns to replace, and the mix for each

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
        matrix = matrix.recoded(None if shift is None else shift[self.dense], self.transform)
        return matrix if self.residuals is None else matrix.recombined(*self.residuals)

    def as_shift(self, block: Block, most: int) -> tuple[Array, Array] | None:
        """A small dense block's columns and their shifts, if subtracting those is all it does."""
        matrix = block.columns
        if type(matrix) is not DenseMatrix or self.transform is not None or self.residuals:
            return None
        values, width = matrix.values, len(self.columns)
        if values.shape[1] > width or values.size > most or not values.flags.c_contiguous:
            return None
        return values, np.zeros(width) if self.shift is None else self.shift

    @property
    def is_plain(self) -> bool:
        """Whether it leaves the columns that it keeps as they are."""
        return self.shift is None and self.transform is None and self.residuals is None

    @property
    def dense(self) -> Indices:
        """Where the user's dense columns stand among those kept."""
        if self.is_dense is None:
            return np.arange(len(self.columns))
        return np.flatnonzero(self.is_dense[self.columns])

    @property
    def stays_sparse(self) -> Mask:
        """Whether each kept column is still sparse after the recoding."""
        replaced = () if self.residuals is None else self.residuals[0]
        return ~np.isin(np.arange(len(self.columns)), [*self.dense, *replaced])

    def leading(self, count: int) -> Recoding:
        """The recoding of the first kept columns alone."""
        first = replace(self, columns=self.columns[:count], residuals=None)
        if self.transform is not None:
            first.transform = self.transform[: len(first.dense), : len(first.dense)]
        if self.residuals is not None and self.residuals[0][0] < count:
            places, recipes = self.residuals
            first.residuals = places[places < count], recipes[:count, places < count]
        return first

    def undo(self, coefficients: Array) -> Array:
        """Convert coefficients of leading recoded columns to those of the user's kept ones."""
        out = coefficients.copy()
        first = (
            self if self.transform is None and self.residuals is None else self.leading(len(out))
        )
        if first.residuals is not None:
            places, recipes = first.residuals
            out[places] = 0.0
            out += recipes @ coefficients[places]
        if first.transform is not None:
            out[first.dense] = first.transform @ out[first.dense]
        if self.shift is not None and len(out) > 1:
            out[0] -= self.shift[self.columns[: len(out)]] @ out
        return out
