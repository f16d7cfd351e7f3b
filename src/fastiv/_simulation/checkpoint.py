"""A folder that keeps a run's finished replications, as saved studies called pieces.

A piece is written once, under a name that no other has, and says by itself which study it is of.
So jobs that share a folder need a lock only to decide which study an empty folder is for.
"""

import contextlib
import errno
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fastiv._errors import InputError, StorageWarning, listing, warn
from fastiv._simulation import agreement, storage
from fastiv._simulation.replication import Job
from fastiv._simulation.results import Stretch, overlap
from fastiv._simulation.storage import Saved

_LONGEST_WAIT = 3.0  # seconds between writes
_PATIENCE = 50  # a write is due once the work since the last has taken so many times as long
_MERGED, _DEEPEST = 16, 2  # so many pieces become one, and then so many of those
_ABANDONED = 3600  # seconds, after which an unfinished file is that of a killed job
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _pieces(folder: Path, mends: bool) -> Iterator[Saved]:
    """The folder's pieces that are whole, oldest first. If it ``mends``, the others are deleted."""
    seen: set[Path] = set()
    is_stale = True
    while is_stale:
        is_stale = False
        for path in sorted(set(folder.glob("piece-*.npz")) - seen):
            seen.add(path)
            try:
                yield storage.read(path)
            except FileNotFoundError:  # another job has merged it into a new one
                is_stale = True
            except storage.Damaged as error:
                fate = "computed again" if mends else "left out"
                warn(StorageWarning(f"{error}. Its replications are {fate}."))
                if mends:
                    with contextlib.suppress(OSError):
                        path.unlink()


def read_folder(folder: Path) -> Saved:
    """The replications that a checkpoint has for all the methods of its latest run."""
    if not (pieces := list(_pieces(folder, mends=False))):
        raise InputError(f"{folder} has no piece of a checkpoint.")
    for piece in pieces:
        if why := agreement.difference(piece, pieces[-1]):
            raise InputError(f"{folder} has pieces of two studies: {why}.")
    studies = []
    for parts in zip(*(piece.studies for piece in pieces), strict=True):
        asked = [span for part in parts if part.keys == parts[-1].keys for span in part.asked]
        whole = parts[-1].completed(each for part in parts for each in part.stretches)
        studies.append(replace(whole, asked=[*asked, *(each.span for each in whole.stretches)]))
    return pieces[-1]._replace(studies=studies)


class _Piece(NamedTuple):
    path: Path
    stretches: list[tuple[int, Stretch]]  # each with its design's position
    depth: int  # how often its contents have been merged


class Checkpoint:
    """One run's use of a folder. ``blank`` is its study without any replication."""

    def __init__(self, folder: Path, blank: Saved) -> None:
        self.folder, self.blank = folder, blank
        self._unsaved: list[tuple[int, Stretch]] = []
        self._own: list[_Piece] = []
        self._due, self._is_claimed, self._has_warned = 0.0, False, False

    def resume(self, jobs: Sequence[Job], span: range) -> list[list[Stretch]]:
        """What the folder has of each design in ``span``, once it is known to be this study's."""
        try:
            self._claim()
        except OSError as error:
            if error.errno not in _FULL:
                raise InputError(
                    f"The checkpoint {self.folder} cannot be used: {error}."
                ) from error
            self._warn(error)
        found: list[list[Stretch]] = [[] for _ in jobs]
        examples: list[list[Stretch]] = [[] for _ in jobs]
        for piece in _pieces(self.folder, mends=True):
            self._check(piece)
            for j, study in enumerate(piece.studies):
                examples[j] = agreement.witnesses([*examples[j], *study.stretches], jobs[j].methods)
                parts = ((each, overlap(each.span, span)) for each in study.stretches)
                found[j] += [each.cut(common) for each, common in parts if common]
        for job, own in zip(jobs, examples, strict=True):
            for known in own:
                self._check_figures(job, known)
        for path in self.folder.glob(f".*{storage.UNFINISHED}"):
            with contextlib.suppress(OSError):
                if path.stat().st_mtime < time.time() - _ABANDONED:
                    path.unlink()
        return found

    def _claim(self) -> None:
        """Make the folder this study's, unless it has a piece already."""
        import filelock

        self.folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(self.folder / ".lock"):
            if (piece := next(_pieces(self.folder, mends=True), None)) is None:
                self._write([], 0)
            else:
                self._check(piece)
        self._is_claimed = True

    def _check(self, piece: Saved) -> None:
        if why := agreement.difference(piece, self.blank):
            raise InputError(
                f"The checkpoint {self.folder} is of another study than this call: {why}. Use "
                "another folder, or read that one with Study.load."
            )

    def _check_figures(self, job: Job, known: Stretch) -> None:
        again = agreement.run_one(job.only(known.records), known.span.start).stretch
        if keys := agreement.changed(known, again):
            raise InputError(
                f"In replication {known.span.start}, {listing(key.label for key in keys)} now gave "
                f"other figures than the checkpoint {self.folder} has. If a method has changed, "
                "give it a new label. If the design has, use another folder. A function must draw "
                "only from the generator that it is given."
            )

    def add(self, position: int, stretch: Stretch) -> None:
        """Take finished replications, and write them if that is due."""
        self._unsaved += [(position, stretch)] * bool(stretch.span)
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write what is unsaved. If that fails, it stays in memory for the next attempt."""
        began = time.monotonic()
        try:
            if self._unsaved and not self._is_claimed:
                self._claim()
            if self._unsaved:
                self._write(self._unsaved, 0)
                self._unsaved = []
        except (OSError, InputError) as error:
            self._due = time.monotonic() + _LONGEST_WAIT
            return self._warn(error)
        self._due = began + min(_PATIENCE * (time.monotonic() - began), _LONGEST_WAIT)
        with contextlib.suppress(OSError):  # the pieces are as good unmerged
            self._merge()
        return None

    def _warn(self, error: Exception) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                StorageWarning(
                    f"The checkpoint {self.folder} could not be written: {error}. The run goes on "
                    "and tries again. Save the study that it returns."
                )
            )

    def _write(self, stretches: list[tuple[int, Stretch]], depth: int) -> None:
        studies = [
            replace(study, stretches=[each for own, each in stretches if own == position])
            for position, study in enumerate(self.blank.studies)
        ]
        path = self.folder / f"piece-{time.time_ns():020}-{uuid.uuid4().hex[:12]}.npz"
        storage.write(path, self.blank._replace(studies=studies))
        self._own.append(_Piece(path, stretches, depth))

    def _merge(self) -> None:
        """Join this run's latest pieces, so that a long run does not leave a million files."""
        for depth in range(_DEEPEST):
            if len(old := [piece for piece in self._own if piece.depth == depth]) >= _MERGED:
                self._write([each for piece in old for each in piece.stretches], depth + 1)
                self._own = [piece for piece in self._own if piece.depth != depth]
                for piece in old:
                    piece.path.unlink(missing_ok=True)
