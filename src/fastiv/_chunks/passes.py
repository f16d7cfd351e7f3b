"""What a pass over the chunks is, wherever it runs."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from fastiv._chunks.notes import ChunkNotes
from fastiv._chunks.scratch import Scratch
from fastiv._errors import InputError, listing
from fastiv._progress import bar_class
from fastiv._read.frames import FrameReader

if TYPE_CHECKING:
    from tqdm import tqdm

# From a data frame and that chunk's notes, if there are any yet. It gives None if it finds no rows.
type Work[T] = Callable[[object, ChunkNotes | None], T | None]
type Merge[T] = Callable[[T, T], T]
BarOptions = dict[str, object]  # for tqdm


def changed_data_error(how: str) -> InputError:
    """The error for a source that gave other data than in an earlier pass."""
    return InputError(
        f"The data changed between passes: {how}. The source must give the same chunks, in the "
        "same order, every time, so a function must open its file or reader anew at each call. "
        "Model.from_chunks can do with one reading, given scratch= and a folder that has room."
    )


def other_columns_error(names: Iterable[object]) -> InputError:
    """The error for a chunk that has, or lacks, these columns unlike the first."""
    return InputError(
        f"A chunk has other columns than the first: {listing(sorted(map(str, names)))}."
    )


def merge_present[T](merge: Merge[T], first: T | None, second: T | None) -> T | None:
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
        return self._reduce(
            work, functools.partial(merge_present, merge), notes, self._bar_options()
        )

    def _bar_options(self) -> BarOptions:
        self.count += 1
        bar: BarOptions = {"desc": f"pass {self.count}", "unit": " chunks"}
        quiet = {"delay": 2, "leave": False, "disable": None if self.progress is None else True}
        return bar if self.progress else bar | quiet

    def next_bar(self, total: int) -> tqdm:
        """The progress bar of a pass over so many blocks, which the caller makes by itself."""
        return bar_class()(total=total, **self._bar_options())

    def each[T](self, work: Work[T], notes: Sequence[ChunkNotes]) -> Iterator[T | None]:
        """Make one pass that yields each chunk's result. It is only for filling a scratch file."""
        raise NotImplementedError

    def new_scratch(self) -> Scratch | None:
        """A new scratch file, if the chunks are to be kept in one."""
        return None

    def close(self) -> None:  # noqa: B027
        """Close a source that was opened for its header and then not read."""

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

    @abstractmethod
    def narrow(self, columns: list[str], needs_index: bool, has_effects: bool) -> None:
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
