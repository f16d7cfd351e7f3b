"""What the first passes learn of each chunk, and later passes are given with it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from fastiv._chunks.row_hashes import Hashes, former_places
from fastiv._read.formula.factors import EvaluatedFactor
from fastiv._read.formula.terms import Expression
from fastiv._read.frames import FrameReader
from fastiv._types import Mask


class Narrowed(NamedTuple):
    """A chunk with only the columns that a model reads, as a scratch file keeps it."""

    frame: pd.DataFrame
    names: frozenset[Hashable]  # of all the columns that it had
    is_stored: bool = False  # so that it cannot have changed

    @classmethod
    def of(cls, data: object, columns: Sequence[str], needs_index: bool) -> Narrowed:
        frame = FrameReader(data, columns)
        found = [name for name in columns if len(frame) and name in frame.names]
        index = frame.row_index if needs_index else pd.RangeIndex(len(frame))
        series = {name: frame[name].set_axis(index) for name in found}
        return cls(pd.DataFrame(series, index, copy=False), frozenset(frame.names))


@dataclass
class Precomputed:
    """A chunk's share of the transforms that were evaluated on whole columns."""

    hashes: Hashes  # of its rows, in the order that they had then
    factors: dict[Expression, EvaluatedFactor] = field(default_factory=dict)
    missing: Mask | None = None

    def in_order_of(self, hashes: Hashes | None) -> Precomputed:
        """The same values, for the same rows in the order of these hashes, if there are any."""
        if hashes is None or (places := former_places(hashes, self.hashes)) is None:
            return self
        factors = {key: factor.take(places) for key, factor in self.factors.items()}
        return Precomputed(hashes, factors, None if self.missing is None else self.missing[places])


@dataclass
class ChunkNotes:
    """What the first pass learnt of one chunk."""

    size: int  # its rows
    names: frozenset[Hashable]  # of all its columns
    checksum: int = 0  # of its values, whatever the order of the rows
    finite: set[str] = field(default_factory=set)  # the columns that hold only finite floats
    nobs: int = 0  # its usable rows, with their copies
    precomputed: Precomputed | None = None
