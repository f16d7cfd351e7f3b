"""A temporary file for what was read from a source, so that later passes need not parse it again.

The data may be confidential. Only its owner can read the file, and it has no name in its folder, so
the system deletes it when it is closed or the process ends, however that happens.
"""

import functools
import io
import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fastiv._errors import InputError, check_flag
from fastiv._types import Indices

type ScratchOption = bool | str | os.PathLike[str]


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: object) -> object:  # type: ignore[override]
        if type(value) is np.ndarray and value.dtype == np.int64 and value.size > 1000:
            kind = np.min_scalar_type(min(int(value.min()), -int(value.max()) - 1))
            if kind.itemsize < 8:  # ids and codes mostly need few of their bytes
                return _widened, (value.astype(kind),)
        return NotImplemented


def _widened(values: np.ndarray) -> Indices:
    return values.astype(np.int64)


class Scratch:
    """One such file. It lives as long as it or any function that fetches from it is held."""

    def __init__(self, folder: Path | None) -> None:
        self._file = tempfile.TemporaryFile(buffering=0, prefix="fastiv-", dir=folder)  # noqa: SIM115
        self._owner, self._lock, self.size = os.getpid(), threading.Lock(), 0
        weakref.finalize(self, self._file.close)

    def put[T](self, value: T) -> Callable[[], T] | None:
        """Keep a value. Returns the function that fetches a copy, or None if it cannot be kept."""
        if os.getpid() != self._owner:  # a forked process would write where its parent does
            return None
        stream, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        try:
            _Pickler(stream, 5, buffer_callback=buffers.append).dump(value)
        except Exception:  # the user's labels may be any objects
            return None
        parts = [stream.getbuffer(), *(each.raw() for each in buffers)]
        with self._lock:
            start = self.size
            try:
                self._file.seek(start)
                for part in parts:
                    while len(part):
                        part = part[self._file.write(part) :]
            except OSError:  # the disk is full
                return None
            self.size += sum(map(len, parts))
        return functools.partial(self._fetch, start, [len(part) for part in parts])

    def _fetch[T](self, start: int, sizes: list[int]) -> T:  # type: ignore[type-var]
        parts = [np.empty(size, dtype=np.uint8) for size in sizes]
        for part in parts:
            rest = part.data
            while len(rest):
                if not (count := self._read(rest, start)):
                    raise OSError("The scratch file has been cut short.")
                rest, start = rest[count:], start + count
        return pickle.loads(parts[0].data, buffers=parts[1:])

    def _read(self, into: memoryview, start: int) -> int:
        if hasattr(os, "preadv"):  # which threads and forked processes can use at once
            return os.preadv(self._file.fileno(), [into], start)
        with self._lock:
            self._file.seek(start)
            return self._file.readinto(into) or 0


def scratch_opener(option: object) -> Callable[[], Scratch | None]:
    """From the user's ``scratch``, the function that opens a new file if there is to be one."""
    if not isinstance(option, (str, os.PathLike)):
        check_flag("scratch, unless it is a folder,", option, optional=True)
        is_wanted = option is None or bool(option)
        return functools.partial(_opened, None) if is_wanted else lambda: None
    folder = Path(option).expanduser().absolute()
    try:
        Scratch(folder)
    except OSError as error:
        if not folder.is_dir() or isinstance(error, PermissionError):
            raise InputError(f"scratch must be a folder that can be written: {error}.") from None
    return functools.partial(_opened, folder)


def _opened(folder: Path | None) -> Scratch | None:
    try:
        return Scratch(folder)
    except OSError:
        return None
