"""Rows that are changed a tile at a time as they are read, so that no changed copy is held."""

import contextvars
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fastiv import _machine
from fastiv._algebra.solvers.normal_equations import NormalEquations
from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.storage.totals import add
from fastiv._types import Array

HEIGHT = 2**17  # the most rows of a tile
_NUMBERS = 2**20  # in the dense columns of a tile, if that leaves it enough rows
_WAVE = 6  # blocks whose results wait for each other

type Change = Callable[[Block], Block]


def in_order[T](work: Callable[[int], T], count: int, merge: Callable[[T, T], T]) -> T:
    """Merge ``work`` on each number below ``count``, in order, though threads do the work."""
    total, context = work(0), contextvars.copy_context()  # the first fills what all of them share

    def run(first: int, j: int) -> T:
        return context.copy().run(work, first + j)

    for first in range(1, count, _WAVE):
        wave = _machine.map_range(functools.partial(run, first), min(_WAVE, count - first), np.inf)
        total = functools.reduce(merge, wave, total)
        del wave
    return total


def ranges(size: int, most: int) -> list[slice]:
    """The fewest ranges of equal length that cover so many rows, with at most ``most`` in each."""
    count = -(-size // most)
    return [slice(size * j // count, size * (j + 1) // count) for j in range(count)]


@dataclass(frozen=True, eq=False)
class Tiles:
    """The `Source` of another's rows in tiles, each after some ``changes``."""

    rows: Source
    changes: tuple[Change, ...] = ()
    height: int = field(default_factory=lambda: HEIGHT)
    equations: NormalEquations | None = None
    span_of: Callable[[Block], SparseSpan] | None = None  # on a block of the other source
    gram: Array | None = None  # the weighted cross-product of [columns, variables], if it is known

    def changed(self, block: Block) -> Block:
        """A block of the other source, as this one gives it."""
        return functools.reduce(lambda each, change: change(each), self.changes, block)

    def for_width(self, width: int) -> Tiles:
        """These rows in tiles that can hold so many dense columns."""
        return replace(self, height=min(max(_NUMBERS // max(width, 1), 4 * width), self.height))

    def reduce[T](self, work: Callable[[Block], T], merge: Callable[[T, T], T] = add) -> T:
        if "whole" in vars(self):
            return work(self.whole)

        def on_tiles(block: Block) -> T:
            _machine.keep_freed_memory()
            parts = ranges(len(block.variables), self.height)
            return in_order(lambda j: work(self.changed(block.cut(parts[j]))), len(parts), merge)

        return self.rows.reduce(on_tiles, merge)

    def first[T](self, work: Callable[[Block], T]) -> T:
        def on_tile(block: Block) -> T:
            return work(self.changed(block.cut(ranges(len(block.variables), self.height)[0])))

        return self.rows.first(on_tile)

    @cached_property
    def variable_count(self) -> int:
        return self.first(lambda block: block.variable_count)

    @property
    def effect_counts(self) -> tuple[int, ...]:
        return self.rows.effect_counts

    @cached_property
    def span(self) -> SparseSpan | None:
        return None if self.span_of is None else self.span_of(self.rows.whole)

    @cached_property
    def whole(self) -> Block:
        return self.changed(self.rows.whole)


def changed(source: Source, change: Change) -> Source:
    """The source with a change made to its rows: at once if they are one block."""
    if isinstance(source, Block):
        return change(source)
    tiles = source if isinstance(source, Tiles) else Tiles(source)
    return replace(tiles, changes=(*tiles.changes, change), gram=None)


class Kept:
    """A few values for each row, which are computed once for a block that has a place for them."""

    def __init__(self) -> None:
        self._whole: Array | None = None
        self._parts: dict[tuple[int, int], Array | Callable[[], Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {"_whole": self._whole, "_parts": {}}

    def of(self, block: Block, compute: Callable[[], Array]) -> Array:
        size = len(block.variables)
        if block.is_whole:
            if self._whole is None:
                parts, self._parts = self._parts, {}
                is_known = sum(stop - start for start, stop in parts) == size
                known = [_fetched(parts[key]).T for key in sorted(parts)]
                self._whole = np.concatenate(known, axis=-1).T if is_known else compute()
            return self._whole
        if block.place is None:
            return compute()
        start, shelf = block.place
        if (key := (start, start + size)) in self._parts:
            return _fetched(self._parts[key])
        values = compute()
        if (kept := values if shelf is None else shelf.put(values)) is not None:
            self._parts[key] = kept
        return values


def _fetched(kept: Array | Callable[[], Array]) -> Array:
    return kept if isinstance(kept, np.ndarray) else kept()
