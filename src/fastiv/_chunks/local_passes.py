"""Passes in this process, which parse the source only once if a scratch file can keep it."""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

from fastiv._chunks.notes import ChunkNotes, Narrowed
from fastiv._chunks.passes import BarOptions, Merge, Passes, Work, changed_data_error
from fastiv._chunks.scratch import Scratch, scratch_opener
from fastiv._chunks.sources import Batches, as_batches
from fastiv._errors import InputError
from fastiv._progress import bar_class
from fastiv._read.frames import FrameReader, is_dask, is_frame
from fastiv._read.no_rows import NoRowsError

_TRIAL = 2**26  # bytes, after which it is known whether the source is quicker than a scratch file


class LocalPasses(Passes):
    """Passes over a list of data frames, a callable that yields them, or a known kind of source."""

    has_started = False  # has the source ever been read?

    def __init__(self, data: object, progress: bool | None, scratch: object) -> None:
        self._new_scratch = scratch_opener(scratch)
        data = as_batches(data) or data
        if not callable(data) and not isinstance(data, (list, tuple)):
            raise InputError(
                "chunks must be a function that yields data frames, since they may be read "
                f"in each pass. A {type(data).__name__} cannot be read like that. A Parquet file "
                "or folder, a polars LazyFrame, a DuckDB relation or an Arrow data set will do too."
            )
        super().__init__(data, progress)
        self._is_insisted = isinstance(data, Batches) or not isinstance(scratch, bool | None)
        self._keeps = False  # is a scratch file worth having?
        self._opened: tuple[list[object], Generator[object]] | None = None  # for the header
        self._narrowed: Callable[[object], Narrowed] | None = None
        self._stored: list[Callable[[], Narrowed]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"data": None, "progress": self.progress, "count": self.count}

    def header(self) -> FrameReader:
        if isinstance(self.data, Batches):
            return FrameReader(self.data.header())
        self._opened = seen, frames = self._opened or ([], self._frames())
        while not seen or not len(FrameReader(seen[-1])):
            if (frame := next(frames, frames)) is frames:
                raise NoRowsError()
            seen.append(frame)
        return FrameReader(seen[-1])

    def close(self) -> None:
        if self._opened is not None:
            self._opened[1].close()
        self._opened = None

    def narrow(self, columns: list[str], needs_index: bool, has_effects: bool) -> None:
        if isinstance(self.data, Batches):
            self.data.columns = columns
        self._is_insisted |= has_effects
        self._keeps = self._is_insisted or callable(self.data)
        self._narrowed = functools.partial(Narrowed.of, columns=columns, needs_index=needs_index)

    def new_scratch(self) -> Scratch | None:
        return self._new_scratch() if self._keeps else None

    def _chunks(self) -> Generator[object]:
        """The chunks, from the scratch file if it has them. The first pass fills that."""
        if self._stored is not None:
            yield from (fetch() for fetch in self._stored)
            return
        seen, frames = self._opened or ([], self._frames())
        self._opened = None
        with contextlib.closing(frames):
            every = itertools.chain((seen.pop(0) for _ in range(len(seen))), frames)
            narrowed, self._narrowed = self._narrowed, None
            scratch = self.new_scratch() if narrowed and callable(self.data) else None
            yield from (
                self._storing(map(narrowed, every), scratch) if narrowed and scratch else every
            )

    def _storing(self, chunks: Iterator[Narrowed], scratch: Scratch | None) -> Iterator[Narrowed]:
        """Pass the chunks on, and keep them unless the disk fills or the source is quicker."""
        stored, reading, writing = list[Callable[[], Narrowed]](), 0.0, 0.0
        while True:
            began = time.perf_counter()
            if (chunk := next(chunks, None)) is None:
                break
            if scratch is not None:
                read = time.perf_counter()
                fetch = scratch.put(chunk._replace(is_stored=True))
                reading, writing = reading + read - began, writing + time.perf_counter() - read
                is_quicker = scratch.size > _TRIAL and reading < writing / 2
                if fetch is None or (is_quicker and not self._is_insisted):
                    scratch, stored, self._keeps = None, [], False
                else:
                    stored.append(fetch)
            yield chunk
            del chunk  # before the next one is made
        self._stored = None if scratch is None else stored

    def _frames(self) -> Generator[object]:
        """The chunks, from a new call of the source."""
        # A reader that is left part of the way through would keep its file open.
        with contextlib.ExitStack() as stack:
            try:
                source: object = self.data() if callable(self.data) else self.data
                if not isinstance(source, Iterable) or is_frame(source) or is_dask(source):
                    kind = type(source).__name__
                    raise InputError(f"chunks must yield data frames, not return {kind}.")
                stack.callback(getattr(source, "close", lambda: None))
                frames = iter(source)
                first = list(itertools.islice(frames, 1))
            except ValueError as error:  # as from a file that is closed or at its end
                if not self.has_started:
                    raise
                raise changed_data_error(
                    f"the first chunk cannot be read again ({error})"
                ) from error
            self.has_started = True
            if first:
                yield first.pop()
                yield from frames

    def _results[T](self, work: Work[T], notes: Sequence[ChunkNotes] | None) -> Iterator[T | None]:
        """The result of ``work`` on each chunk, with one chunk in memory at a time."""
        count = 0
        with contextlib.closing(self._chunks()) as frames:
            for frame in frames:
                if notes is not None and count == len(notes):
                    raise changed_data_error(f"there are now more than {len(notes):,} chunks")
                result = work(frame, None if notes is None else notes[count])
                del frame  # before the next one is made
                count += 1
                yield result
        if notes is not None and count < len(notes):
            raise changed_data_error(
                f"there were {len(notes):,} chunks, and now there are {count:,}"
            )

    def _reduce[T](
        self,
        work: Work[T],
        merge: Merge[T | None],
        notes: Sequence[ChunkNotes] | None,
        bar: BarOptions,
    ) -> T | None:
        with bar_class()(self._results(work, notes), total=notes and len(notes), **bar) as results:
            return functools.reduce(merge, results, None)

    def each[T](self, work: Work[T], notes: Sequence[ChunkNotes]) -> Iterator[T | None]:
        with bar_class()(
            self._results(work, notes), total=len(notes), **self._bar_options()
        ) as bar:
            yield from bar

    def _first[T](self, work: Work[T], notes: Sequence[ChunkNotes]) -> T | None:
        return next((found for found in self._results(work, notes) if found is not None), None)
