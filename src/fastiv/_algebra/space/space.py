"""The space of a model's columns, which serves any outcome and any endogenous regressors."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastiv import _machine
from fastiv._algebra.space.absorbing import absorb
from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.dense_projection import DenseProjection
from fastiv._algebra.space.projection import Projection
from fastiv._algebra.space.sparse_projection import NearlyCollinear, SparseProjection
from fastiv._algebra.space.tiles import Tiles, changed
from fastiv._algebra.space.triangle import Split, find_triangle, triangle_at_once
from fastiv._algebra.storage.matrix import Matrix
from fastiv._errors import TooLargeError
from fastiv._types import Array, Indices, Shared

NARROW = 650  # columns; up to here a dense triangle takes a few milliseconds
FEW_SPARSE = 30  # instruments; so many can be made dense
_MOST_ENTRIES = 30  # in a typical row of columns that count as sparse
DENSE_SHARE = 0.75  # of the columns: the most for which the sparse projection still pays
LONG = 500_000  # rows
ROOMY = 4  # times the memory that whole residuals take
_FEW_DENSE = 24  # columns


class Space(Shared):
    """A model's controls, instruments, effects and weights, and all that follows from them alone.

    Its `projection` gives ranks, leverages and pair sums, and its cache keeps the clusters' blocks.
    The first `split` factorises the columns, in the same pass. No rank is too high or too low here:
    whether it identifies anything is a matter for an equation.
    """

    def __init__(self, nobs: int, intercept: bool, controls: int, is_sparse: bool) -> None:
        super().__init__()
        self.nobs, self.intercept, self.controls = nobs, intercept, controls
        self.is_sparse = is_sparse  # has it no basis? Until it is factorised, this is the plan.
        self.known: Projection | None = None

    @property
    def projection(self) -> Projection:
        """The projections on the columns. Some variables must have been split."""
        assert self.known is not None
        return self.known

    @property
    def basis(self) -> DenseProjection:
        """The projection of a space that is not sparse, with its explicit basis."""
        assert isinstance(self.known, DenseProjection)
        return self.known

    @property
    def with_basis(self) -> Space:
        """The same columns with an explicit basis, however many and sparse they are."""
        if not self.is_sparse:
            return self
        return self.shared("basis", lambda: Space(self.nobs, self.intercept, self.controls, False))

    def split(self, source: Source, rounding: Array | None) -> tuple[Source, Split]:
        """Rows of these columns with the effects taken out, and the split of their variables.

        ``rounding`` is as for `find_triangle`. After the first time, the rows must be in memory.
        """
        if self.known is not None:
            return self.known.split(source.whole, self.intercept, rounding)
        found = None
        if self.is_sparse:
            with contextlib.suppress(NearlyCollinear, TooLargeError):
                found = self._sparsely(source, rounding)
        if found is None:
            dense, split = self._densely(source, rounding)
            self.known, self.is_sparse = dense, False
            return dense.source, split
        self.known, split = found
        return self.known.rows, split

    def _densely(self, source: Source, rounding: Array | None) -> tuple[DenseProjection, Split]:
        """Absorb any effects, and find an explicit basis of all the columns."""
        found, given = None, source
        source = absorb(source, self.nobs) if source.effect_counts else source
        if isinstance(source, Block) and source.is_whole and rounding is None:
            found = triangle_at_once(source, self.intercept)
        triangle, split = found or find_triangle(source, self.nobs, self.intercept, rounding, given)
        return DenseProjection(source, triangle, self.controls), split

    def _sparsely(
        self, source: Source, rounding: Array | None
    ) -> tuple[SparseProjection, Split] | None:
        """Find a basis of the controls and a sparse factor for the instruments, if that pays."""
        controls, width = self.controls, source.first(lambda block: block.columns.shape[1])
        own = changed(source, functools.partial(_controls_alone, controls))
        on_controls, split = self._densely(
            own, None if rounding is None else np.delete(rounding, np.arange(controls, width))
        )
        if not on_controls.has_cheap_leverages and width <= NARROW / 4:
            return None  # the effects would fill the factor in, and so few columns can iterate
        projection = SparseProjection(source, self.nobs, on_controls, rounding, self.intercept)
        return projection, projection.completed(projection.rows, split)


def _controls_alone(count: int, block: Block) -> Block:
    names = (*block.names[:count], *block.names[block.columns.shape[1] :])
    columns = block.columns.select(np.arange(count))
    return replace(block, columns=columns, recoded=None, names=names, given=block)


class Layout(NamedTuple):
    """How a model's columns are stored, which decides how to factorise them."""

    rows: int
    width: int
    dense_columns: Indices
    sparse_entries: float  # in a typical row

    @classmethod
    def of(cls, columns: Matrix) -> Layout:
        return cls(*columns.shape, columns.dense_columns, columns.sparse_entries)


def is_sparse(
    layout_of: Callable[[], Layout], whole: int, controls: int, narrow: int | None
) -> bool:
    """Whether the model is wide, and mostly because of its sparse instruments or effects.

    ``whole`` is the order of its cross-product, which is wide beyond ``narrow`` or else `NARROW`.
    """
    narrow = NARROW if narrow is None else narrow
    if whole <= narrow or (layout := layout_of()).rows <= 3 * narrow:
        return False
    instruments = layout.width - controls - int((layout.dense_columns >= controls).sum())
    return (
        instruments > FEW_SPARSE
        and layout.width - instruments < DENSE_SHARE * whole
        and layout.sparse_entries <= _MOST_ENTRIES
    )


def has_room_for(block: Block) -> bool:
    """Whether memory is ample for all that a fit would hold of these rows at once."""
    each = 3 * len(block.columns.dense_columns) + 25
    return _machine.fits_in_memory(ROOMY * each * len(block.variables))


def in_tiles(block: Block, space: Space) -> Source:
    """A long block with effects as tiles, so that its residuals are never held whole.

    That pays only if the columns that become residuals are few and dense already. Sparse
    instruments take many passes, so there it is slower, and is only done if memory is short.
    """
    if not block.effects or len(block.variables) < LONG:
        return block
    dense, needed = block.columns.dense_columns, block.columns.shape[1]
    if space.is_sparse:
        if has_room_for(block):
            return block
        needed = space.controls
    is_plain = needed <= len(dense) <= _FEW_DENSE and (dense[:needed] == np.arange(needed)).all()
    return Tiles(block) if is_plain else block
