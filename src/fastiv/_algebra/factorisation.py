"""Choose a projection for a model's rows, and factorise them."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastiv._algebra.absorbing import absorb
from fastiv._algebra.block import Block
from fastiv._algebra.dense_projection import DenseProjection
from fastiv._algebra.projection import Projection
from fastiv._algebra.sparse_projection import SparseProjection, Unreliable
from fastiv._algebra.triangle import Split, find_triangle, triangle_at_once
from fastiv._errors import TooLargeError
from fastiv._types import Array

NARROW = 650  # columns; up to here a dense triangle takes a few milliseconds
FEW_SPARSE = 30  # instruments; so many can be made dense
_MOST_ENTRIES = 30  # in a typical row of columns that count as sparse
DENSE_SHARE = 0.75  # of the columns: the most for which the sparse projection still pays


class Factorisation(NamedTuple):
    """A projection, with how the variables split on it."""

    block: Block  # the rows, with any effects taken out
    projection: Projection
    split: Split


def factorise(
    block: Block, nobs: int, intercept: bool, controls: int, rounding: Array | None
) -> Factorisation:
    """The sparse projection where it pays and can be had, and otherwise the dense one."""
    if is_sparse(block, controls):
        with contextlib.suppress(Unreliable, TooLargeError):
            return _factorise_sparsely(block, nobs, intercept, controls, rounding)
    return factorise_densely(block, nobs, intercept, controls, rounding)


def is_sparse(block: Block, controls: int) -> bool:
    """Is the model wide, and mostly because of its sparse instruments or its effects?"""
    if not block.is_whole or block.columns.shape[0] <= 3 * NARROW:
        return False
    width, levels = block.columns.shape[1], sorted(groups.count for groups in block.effects)
    whole = width + sum(levels[:-1])
    if whole <= NARROW:
        return False
    instruments = width - controls - int((block.columns.dense_columns >= controls).sum())
    return (
        instruments > FEW_SPARSE
        and width - instruments < DENSE_SHARE * whole
        and block.columns.sparse_entries <= _MOST_ENTRIES
    )


def factorise_densely(
    block: Block, nobs: int, intercept: bool, controls: int, rounding: Array | None
) -> Factorisation:
    block = absorb(block) if block.effects else block
    found = triangle_at_once(block, intercept) if block.is_whole and rounding is None else None
    triangle, split = found or find_triangle(block, nobs, intercept, rounding)
    return Factorisation(block, DenseProjection(block, triangle, controls), split)


def _factorise_sparsely(
    block: Block, nobs: int, intercept: bool, controls: int, rounding: Array | None
) -> Factorisation:
    own = replace(block, columns=block.columns.select(np.arange(controls)), recoded=None)
    instruments = np.arange(controls, block.columns.shape[1])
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
    projection = SparseProjection(block, on_controls, rounding)
    return Factorisation(absorbed, projection, projection.completed(absorbed, split))
