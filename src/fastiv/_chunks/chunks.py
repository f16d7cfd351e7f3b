"""The rows of data that are not in memory, as a `Source` of blocks."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fastiv._algebra.space import tiles
from fastiv._algebra.space.block import Block, Place
from fastiv._algebra.storage.matrix import DenseMatrix
from fastiv._algebra.storage.totals import add
from fastiv._chunks.notes import ChunkNotes
from fastiv._chunks.passes import Passes, Work, merge_present
from fastiv._chunks.reading import ChunkReader
from fastiv._chunks.scratch import Scratch
from fastiv._equation.needs import ROWS
from fastiv._errors import InputError
from fastiv._sample.sample import Sample

type Step = Callable[[Sample], Sample | None]


class _NoRoom(Exception):
    """The scratch file could not take a block."""


@dataclass
class _Stored:
    """The coded blocks in a scratch file, after so many of the steps."""

    scratch: Scratch
    steps: int
    blocks: list[Callable[[], Block]]
    starts: list[int]  # of each block among the rows, and then their number
    example: Sample | None = None  # without its rows

    def add(self, sample: Sample) -> None:
        block = sample.block
        if self.example is None:
            none = Block(DenseMatrix(np.empty((0, 0))), np.empty((0, 0)), names=block.names)
            self.example = replace(sample, source=none, formula=None, kept=None)
        for rows in tiles.ranges(len(block.variables), tiles.HEIGHT):
            if (fetch := self.scratch.put(replace(block.cut(rows), names=(), place=None))) is None:
                raise _NoRoom
            self.blocks.append(fetch)
            self.starts.append(self.starts[-1] + rows.stop - rows.start)

    def sample(self, j: int) -> Sample:
        assert self.example is not None
        block = self.blocks[j]()
        block.names, block.place = self.example.block.names, Place(self.starts[j], self.scratch)
        return replace(self.example, source=block, nobs=block.nobs)


@dataclass
class Chunks:
    """The `Source` of data that are not in memory, which reads every chunk anew in each pass.

    Each chunk becomes a `Sample`. The ``steps`` then change that in turn, as by dropping rows or
    choosing instruments, and give None if no row is left.
    """

    passes: Passes
    reader: ChunkReader
    notes: list[ChunkNotes]
    effect_counts: tuple[int, ...]
    steps: tuple[Step, ...] = ()
    variable_count: int = 0
    stored: _Stored | None = None

    @property
    def equations(self) -> None:
        return None

    @property
    def span(self) -> None:
        return None

    @property
    def whole(self) -> Block:
        raise InputError(ROWS.of("This").complaint)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "notes": [], "stored": None}  # a task is sent its own chunk's notes

    def _after_steps[T](self, work: Callable[[Sample], T], sample: Sample | None) -> T | None:
        """The result of ``work`` on one chunk's sample, or None if it has no usable rows."""
        for step in self.steps[self.stored.steps if self.stored else 0 :]:
            sample = sample and step(sample)
        return None if sample is None else work(sample)

    def _on_data[T](
        self, work: Callable[[Sample], T], data: object, notes: ChunkNotes | None
    ) -> T | None:
        assert notes is not None
        return self._after_steps(work, self.reader.sample(data, notes))

    def _reduce[T](self, work: Callable[[Sample], T], merge: Callable[[T, T], T]) -> T | None:
        if (stored := self.stored) is None:
            task: Work[T] = functools.partial(self._on_data, work)
            return self.passes.reduce(task, merge, self.notes)
        with self.passes.next_bar(len(stored.blocks)) as bar:

            def counted(first: T | None, second: T | None) -> T | None:
                bar.update()
                return merge_present(merge, first, second)

            bar.update()
            return tiles.in_order(
                lambda j: self._after_steps(work, stored.sample(j)), len(stored.blocks), counted
            )

    def reduce[T](self, work: Callable[[Block], T], merge: Callable[[T, T], T] = add) -> T:
        found = self._reduce(lambda sample: work(sample.block), merge)
        assert found is not None  # the survey found rows
        return found

    def first_sample[T](self, work: Callable[[Sample], T]) -> T:
        """The result of ``work`` on the sample of the first chunk that has rows."""
        if (stored := self.stored) is None:
            task: Work[T] = functools.partial(self._on_data, work)
            found = self.passes.first(task, self.notes)
        else:
            every = (self._after_steps(work, stored.sample(j)) for j in range(len(stored.blocks)))
            found = next(each for each in every if each is not None)
        assert found is not None
        return found

    def first[T](self, work: Callable[[Block], T]) -> T:
        return self.first_sample(lambda sample: work(sample.block))

    def _samples(self) -> Iterator[Sample | None]:
        """Each chunk's sample, one at a time and in order."""
        if (stored := self.stored) is None:
            return self.passes.each(functools.partial(self._on_data, lambda own: own), self.notes)
        return (
            self._after_steps(lambda own: own, stored.sample(j)) for j in range(len(stored.blocks))
        )

    def kept(self) -> Chunks:
        """These chunks as they are now, in a scratch file if there is room for one."""
        if (scratch := self.passes.new_scratch()) is None:
            return self
        stored = _Stored(scratch, len(self.steps), [], [0])
        try:
            for sample in filter(None, self._samples()):
                stored.add(sample)
        except _NoRoom:
            return self
        return replace(self, stored=stored)
