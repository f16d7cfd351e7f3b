"""Passes over the partitions of a Dask DataFrame, on Dask's scheduler."""

import contextlib
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from fastiv import _machine
from fastiv._chunks.notes import ChunkNotes
from fastiv._chunks.passes import BarOptions, Merge, Passes, Work, other_columns_error
from fastiv._progress import bar_class
from fastiv._read.frames import FrameReader

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed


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
    _looks_here = False  # at the first partition, rather than send a task for each look
    _head: object = None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_head": None}

    def header(self) -> FrameReader:
        return FrameReader(self.data._meta)

    def narrow(self, columns: list[str], needs_index: bool, has_effects: bool) -> None:
        labels = map(self.header().labels.get, columns, columns, strict=True)
        self.data = self.data[[label for label in labels if label in self.data.columns]]
        self._looks_here = has_effects  # whose tables would go with each task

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
        if self._looks_here:
            j = next(j for j, note in enumerate(notes) if note.nobs)
            if self._head is None:
                self._head = self.data.to_delayed()[j].compute()
            if (found := work(self._head, notes[j])) is not None:
                return found
        tasks = (
            task for task, note in zip(self._tasks(work, notes), notes, strict=True) if note.nobs
        )
        return next((found for task in tasks if (found := task.compute().value) is not None), None)


def _compute[T](
    tasks: Sequence[Delayed], bar: BarOptions, steps: Sequence[Delayed] = ()
) -> Sequence[_Opaque[T]]:
    """The results of ``tasks``. On a cluster the bar also counts ``steps``, which they need."""
    import dask

    bar_type = bar_class()  # first, since the next line would import it less quietly
    from tqdm.dask import TqdmCallback

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        shown = (
            contextlib.nullcontext()
            if bar.get("disable")
            else TqdmCallback(tqdm_class=bar_type, **bar)
        )
        with _machine.serial(), shown:
            return dask.compute(*tasks)
    from distributed import as_completed

    assert client is not None
    with dask.annotate(priority=1):  # a step is kept in memory until its tick has run
        ticks = [] if bar.get("disable") else [dask.delayed(_tick)(step) for step in steps]
    futures = client.compute([*tasks, *ticks])
    for future in bar_type(as_completed(futures), total=len(futures), **bar):
        if future.status == "error":
            future.result()
    return client.gather(futures[: len(tasks)])
