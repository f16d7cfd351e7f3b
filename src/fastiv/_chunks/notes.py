"""What the first passes learn of each chunk, and later passes are given with it."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from fastiv._chunks.row_hashes import Hashes, former_places
from fastiv._read.formula.factors import EvaluatedFactor
from fastiv._read.formula.terms import Expression
from fastiv._types import Mask


@dataclass
class Precomputed:
    """A chunk's share of the transforms that were evaluated on whole columns."""

    hashes: Hashes  # of its rows, in the order that they had then
    factors: dict[Expression, EvaluatedFactor] = field(default_factory=dict)
    missing: Mask | None = None

    def in_order_of(self, hashes: Hashes) -> Precomputed:
        """The same values, for the same rows in the order that they have now."""
        places = former_places(hashes, self.hashes)
        if places is None:
            return self
        factors = {key: factor.take(places) for key, factor in self.factors.items()}
        return Precomputed(hashes, factors, None if self.missing is None else self.missing[places])


@dataclass
class ChunkNotes:
    """What the first pass learnt of one chunk."""

    size: int  # its rows
    names: frozenset[Hashable]  # of all its columns
    checksum: int = 0  # of its values, whatever the order of the rows
    nobs: int = 0  # its usable rows, with their copies
    precomputed: Precomputed | None = None
