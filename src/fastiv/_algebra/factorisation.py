"""The choice between the dense and the sparse projection for a model's rows."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastiv._algebra.absorbing import absorb
from fastiv._algebra.block import Block, Source, in_memory
from fastiv._algebra.dense_projection import DenseProjection
from fastiv._algebra.projection import Projection
from fastiv._algebra.sparse_projection import NearlyCollinear, SparseProjection
from fastiv._algebra.triangle import Split, find_triangle, triangle_at_once
from fastiv._errors import TooLargeError
from fastiv._types import Array

NARROW = 650  # columns; up to here a dense triangle takes a few milliseconds
FEW_SPARSE = 30  # instruments; so many can be made dense
_MOST_ENTRIES = 30  # in a typical row of columns that count as sparse
DENSE_SHARE = 0.75  # of the columns: the most for which the sparse projection still pays


class Factorisation(NamedTuple):
    """A projection, with how the variables split on it."""

    source: Source  # the rows, with any effects taken out
    projection: Projection
    split: Split

    @property
    def block(self) -> Block:
        """The rows, if they are in memory."""
        return in_memory(self.source)


def factorise(
    source: Source, nobs: int, intercept: bool, controls: int, rounding: Array | None
) -> Factorisation:
    """Factorise a model's columns: sparsely where that pays and works, and otherwise densely.

    The first ``controls`` columns are the controls. ``rounding`` is as for `find_triangle`.
    """
    if is_sparse(source, controls):
        with contextlib.suppress(NearlyCollinear, TooLargeError):
            return _factorise_sparsely(in_memory(source), nobs, intercept, controls, rounding)
    return factorise_densely(source, nobs, intercept, controls, rounding)


def is_sparse(source: Source, controls: int) -> bool:
    """Whether the model is wide, and mostly because of its sparse instruments or effects."""
    if not isinstance(source, Block) or not source.is_whole:
        return False
    columns = source.columns
    if columns.shape[0] <= 3 * NARROW:
        return False
    width, levels = columns.shape[1], sorted(groups.count for groups in source.effects)
    whole = width + sum(levels[:-1])
    if whole <= NARROW:
        return False
    instruments = width - controls - int((columns.dense_columns >= controls).sum())
    return (
        instruments > FEW_SPARSE
        and width - instruments < DENSE_SHARE * whole
        and columns.sparse_entries <= _MOST_ENTRIES
    )


def factorise_densely(
    source: Source, nobs: int, intercept: bool, controls: int, rounding: Array | None
) -> Factorisation:
    """Absorb any effects, and find an explicit basis of all the columns."""
    found, given = None, source
    if isinstance(source, Block):
        source = absorb(source) if source.effects else source
        if source.is_whole and rounding is None:
            found = triangle_at_once(source, intercept)
    triangle, split = found or find_triangle(source, nobs, intercept, rounding, given)
    return Factorisation(source, DenseProjection(source, triangle, controls), split)


def _factorise_sparsely(
    block: Block, nobs: int, intercept: bool, controls: int, rounding: Array | None
) -> Factorisation:
    """Find a basis of the controls, and a sparse factor for the instruments."""
    instruments = np.arange(controls, block.columns.shape[1])
    names = (*block.names[:controls], *block.names[block.columns.shape[1] :])
    own = replace(
        block, columns=block.columns.select(np.arange(controls)), recoded=None, names=names
    )
    absorbed, on_controls, split = factorise_densely(
        own,
        nobs,
        intercept,
        controls,
        None if rounding is None else np.delete(rounding, instruments),
    )
    assert isinstance(on_controls, DenseProjection)
    if not on_controls.has_cheap_leverages and block.columns.shape[1] <= NARROW / 4:
        # The effects would fill the factor in, and these instruments are few enough to iterate on.
        return factorise_densely(block, nobs, intercept, controls, rounding)
    projection = SparseProjection(block, on_controls, rounding, intercept)
    return Factorisation(absorbed, projection, projection.completed(on_controls.block, split))
