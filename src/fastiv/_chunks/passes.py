"""Passes over the chunks, in this process or on Dask's scheduler."""

import contextlib
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from fastiv import _machine
from fastiv._chunks.notes import ChunkNotes
from fastiv._errors import InputError, listing
from fastiv._progress import bar_class
from fastiv._read.frames import FrameReader, is_dask, is_frame
from fastiv._read.no_rows import NoRowsError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed

# From a data frame and that chunk's notes, if there are any yet. It gives None if it finds no rows.
type Work[T] = Callable[[object, ChunkNotes | None], T | None]
type Merge[T] = Callable[[T, T], T]
BarOptions = dict[str, object]  # for tqdm


def changed_data_error(how: str) -> InputError:
    """The error for a source that gave other data than in an earlier pass."""
    return InputError(
        f"The data changed between passes: {how}. The source must give the same chunks, in the "
        "same order, every time, so a function must open its file or reader anew at each call."
    )


def other_columns_error(names: Iterable[object]) -> InputError:
    """The error for a chunk that has, or lacks, these columns unlike the first."""
    return InputError(
        f"A chunk has other columns than the first: {listing(sorted(map(str, names)))}."
    )


def _merge_present[T](merge: Merge[T], first: T | None, second: T | None) -> T | None:
    """Merge two results, where None stands for chunks without rows."""
    return second if first is None else first if second is None else merge(first, second)


class Passes(ABC):
    """The user's chunks, with the means to run a function on each and merge the results."""

    def __init__(self, data: object, progress: bool | None) -> None:
        self.data, self.progress, self.count = data, progress, 0

    def __getstate__(self) -> dict[str, object]:
        """Tasks refer to the model that sends them, but must not carry all its data along."""
        return {**vars(self), "data": None}

    def reduce[T](
        self, work: Work[T], merge: Merge[T], notes: Sequence[ChunkNotes] | None
    ) -> T | None:
        """Make one pass: merge the results of ``work`` on the chunks, in order.

        ``notes`` has an entry for each chunk, or is None in the first pass. The result is None if
        no chunk has rows.
        """
        self._require_data()
        self.count += 1
        bar: BarOptions = {"desc": f"pass {self.count}", "unit": " chunks"}
        quiet = {"delay": 2, "leave": False, "disable": None if self.progress is None else True}
        settings = bar if self.progress else bar | quiet
        return self._reduce(work, functools.partial(_merge_present, merge), notes, settings)

    @abstractmethod
    def _reduce[T](
        self,
        work: Work[T],
        merge: Merge[T | None],
        notes: Sequence[ChunkNotes] | None,
        bar: BarOptions,
    ) -> T | None:
        """The pass itself, with a progress bar."""

    @abstractmethod
    def header(self) -> FrameReader:
        """A frame with the data's columns."""

    def narrow(self, columns: list[str]) -> None:  # noqa: B027
        """Read only these columns from now on, if the source can."""

    def first[T](self, work: Work[T], notes: Sequence[ChunkNotes]) -> T | None:
        """The result of ``work`` on the first chunk that has rows."""
        self._require_data()
        return self._first(work, notes)

    @abstractmethod
    def _first[T](self, work: Work[T], notes: Sequence[ChunkNotes]) -> T | None: ...

    def _require_data(self) -> None:
        if self.data is None:
            raise InputError("A model of chunked data cannot be pickled. Build it again instead.")


class LocalPasses(Passes):
    """Passes in this process, over a list of data frames or a callable that yields them."""

    has_started = False  # has the source ever been read?

    def __init__(self, data: object, progress: bool | None) -> None:
        if not callable(data) and not isinstance(data, (list, tuple)):
            raise InputError(
                "chunks must be a function that yields data frames, since they are read once for "
                f"each pass. A {type(data).__name__} cannot be read like that."
            )
        super().__init__(data, progress)

    def header(self) -> FrameReader:
        frames = self._results(lambda data, _: FrameReader(data), None)
        frame = next((each for each in frames if each is not None and len(each)), None)
        if frame is None:
            raise NoRowsError()
        return frame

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
        with contextlib.closing(self._frames()) as frames:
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

    def _first[T](self, work: Work[T], notes: Sequence[ChunkNotes]) -> T | None:
        return next((found for found in self._results(work, notes) if found is not None), None)


class _Opaque[T]:
    """A wrapper that hides a value from Dask, which would search it for tasks."""

    def __init__(self, value: T) -> None:
        self.value = value


def _task[T](
    work: _Opaque[Work[T]], frame: object, notes: _Opaque[ChunkNotes | None]
) -> _Opaque[T | None]:
    with _machine.serial():  # Dask brings the threads
        return _Opaque(work.value(frame, notes.value))


def _merge_task[T](merge: _Opaque[Merge[T | None]], *parts: _Opaque[T | None]) -> _Opaque[T | None]:
    with _machine.serial():
        return _Opaque(functools.reduce(merge.value, [part.value for part in parts], None))


def _tick(part: object) -> None:
    """A task that tells the client that a part is done, without keeping or sending the part."""


class DaskPasses(Passes):
    """Passes on Dask's scheduler, over the partitions of a Dask DataFrame."""

    data: DataFrame

    def header(self) -> FrameReader:
        return FrameReader(self.data._meta)

    def narrow(self, columns: list[str]) -> None:
        labels = map(self.header().labels.get, columns, columns, strict=True)
        self.data = self.data[[label for label in labels if label in self.data.columns]]

    def _tasks[T](self, work: Work[T], notes: Sequence[ChunkNotes] | None) -> list[Delayed]:
        """A task for each partition, which runs ``work`` on it."""
        import dask

        shared = dask.delayed(_Opaque(work), traverse=False)
        return [
            dask.delayed(_task)(shared, part, _Opaque(None if notes is None else notes[j]))
            for j, part in enumerate(self.data.to_delayed())
        ]

    def _reduce[T](
        self,
        work: Work[T],
        merge: Merge[T | None],
        notes: Sequence[ChunkNotes] | None,
        bar: BarOptions,
    ) -> T | None:
        import dask

        steps, merging = self._tasks(work, notes), _Opaque(merge)
        parts = steps
        while len(parts) > 1:  # a tree, so that few results wait at any time and one comes back
            parts = [
                dask.delayed(_merge_task)(merging, *parts[j : j + 4])
                for j in range(0, len(parts), 4)
            ]
        try:
            results: Sequence[_Opaque[T | None]] = _compute(parts, bar | {"unit": " tasks"}, steps)
        except KeyError as error:  # from Dask's own choice of the columns
            lacking = [name for name in self.data.columns if repr(name) in str(error)]
            if lacking:
                raise other_columns_error(lacking) from error
            raise
        return results[0].value

    def _first[T](self, work: Work[T], notes: Sequence[ChunkNotes]) -> T | None:
        tasks = (
            task for task, note in zip(self._tasks(work, notes), notes, strict=True) if note.nobs
        )
        return next((found for task in tasks if (found := task.compute().value) is not None), None)


def _compute[T](
    tasks: Sequence[Delayed], bar: BarOptions, steps: Sequence[Delayed] = ()
) -> Sequence[_Opaque[T]]:
    """The results of ``tasks``. On a cluster the bar also counts ``steps``, which they need."""
    import dask

    tqdm = bar_class()  # first, since the next line would import it less quietly
    from tqdm.dask import TqdmCallback

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        shown = (
            contextlib.nullcontext() if bar.get("disable") else TqdmCallback(tqdm_class=tqdm, **bar)
        )
        with _machine.serial(), shown:
            return dask.compute(*tasks)
    from distributed import as_completed

    assert client is not None
    with dask.annotate(priority=1):  # a step is kept in memory until its tick has run
        ticks = [] if bar.get("disable") else [dask.delayed(_tick)(step) for step in steps]
    futures = client.compute([*tasks, *ticks])
    for future in tqdm(as_completed(futures), total=len(futures), **bar):
        if future.status == "error":
            future.result()
    return client.gather(futures[: len(tasks)])
