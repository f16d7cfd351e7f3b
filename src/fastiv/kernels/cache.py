"""Guards around Numba's disk cache. They rest on a few of its private names, all used here.

Numba judges a cached kernel by that kernel's own file, though the code holds its callees and their
constants too. It also trusts whatever it reads, and lets a failed write end the call.
"""

import contextlib
import functools
import hashlib
import os
import pickle
from collections.abc import Hashable
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from filelock import BaseFileLock
    from numba.core.dispatcher import Dispatcher

LONGEST_WAIT = 120.0  # seconds, for another process that is compiling


class _Files(Protocol):
    """What we use of Numba's index and data files for one kernel."""

    def load(self, key: Hashable) -> tuple[bytes, bytes] | None: ...
    def save(self, key: Hashable, data: tuple[bytes, bytes]) -> None: ...
    def flush(self) -> None: ...


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()


def _read_sources() -> tuple[frozenset[str], str]:
    """The names of the kernels' modules, and a digest of all their text."""
    files = resources.files("fastiv.kernels").iterdir()
    texts = {
        file.name.removesuffix(".py"): file.read_bytes()
        for file in files
        if file.name.endswith(".py") and file.is_file()
    }
    return frozenset(texts), _checksum(b"\0".join(map(texts.__getitem__, sorted(texts)))).hex()[:16]


# Read at import, since the files may be replaced while this process goes on with the old code.
_MODULES, _DIGEST = _read_sources()
_MARKER = f"fastiv-{_DIGEST}.sources"


class _CheckedFiles:
    """A store of cache entries that gives back only those whose key and checksum match.

    Damaged machine code would crash the process. And the index is written before the data, so a
    failed write, or two processes that write at once, can leave it pointing at another entry.
    """

    def __init__(self, files: _Files) -> None:
        from numba.core.serialize import dumps

        self._dumps = dumps
        self._load, self._save, self.flush = files.load, files.save, files.flush

    def load(self, key: Hashable) -> object:
        checksum, content = self._load((_DIGEST, key)) or (b"", b"")
        if checksum != _checksum(content):
            return None
        digest, own_key, data = pickle.loads(content)
        return data if (digest, own_key) == (_DIGEST, key) else None

    def save(self, key: Hashable, data: object) -> None:
        content = self._dumps((_DIGEST, key, data))
        self._save((_DIGEST, key), (_checksum(content), content))


def _remove_stale(folder: Path) -> None:
    """Delete what was compiled from other sources. An empty file names the folder's sources."""
    marker = folder / _MARKER
    if marker.exists():
        return
    compiled = [path for path in folder.glob("*.nb[ic]*") if path.name.split(".")[0] in _MODULES]
    for path in [*compiled, *folder.glob("fastiv-*.sources")]:
        path.unlink(missing_ok=True)
    marker.touch()


@functools.cache
def _stored(folder: str) -> frozenset[str]:
    """The kernels, as "module.name", that a folder held for these sources when first asked."""
    with contextlib.suppress(OSError):
        if (Path(folder) / _MARKER).exists():
            return frozenset(path.name.partition("-")[0] for path in Path(folder).glob("*.nbi"))
    return frozenset()


def is_ready(dispatcher: "Dispatcher") -> bool:
    """Whether this kernel has been compiled before, by this process or another."""
    function, folder = dispatcher.py_func, dispatcher.stats.cache_path
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    return bool(dispatcher.signatures) or (folder is not None and name in _stored(folder))


@functools.cache
def _lock(folder: Path, process: int) -> "BaseFileLock":
    """The lock that lets one process at a time compile into a folder.

    The operating system frees it if its holder dies. A forked process needs its own.
    """
    from filelock import FileLock

    return FileLock(folder / "fastiv.lock", LONGEST_WAIT)


def guard(dispatcher: "Dispatcher") -> None:
    """Key a kernel's cache on all the sources, and make its every failure a mere miss.

    Processes that miss take turns, so that one compiles and the others load its code.
    Raises AttributeError or ImportError if this Numba is built differently.
    """
    from numba.core.compiler_lock import global_compiler_lock

    cache, compile_signature, turn = dispatcher._cache, dispatcher.compile, contextlib.ExitStack()
    load, save, flush = cache.load_overload, cache.save_overload, cache.flush
    folder = Path(cache.cache_path)

    def try_loading(*arguments: object) -> object:
        try:
            return load(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                flush()  # a new index, or saving would stumble on the same one
            return None

    def load_overload(*arguments: object) -> object:
        if (found := try_loading(*arguments)) is not None:
            return found
        with contextlib.suppress(OSError, NotImplementedError):  # no locks here, or a timeout
            turn.enter_context(_lock(folder, os.getpid()))
        return try_loading(*arguments)

    def compile_in_turn(signature: object) -> object:
        with global_compiler_lock, turn:
            return compile_signature(signature)

    def save_overload(*arguments: object) -> None:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            _remove_stale(folder)
        with contextlib.suppress(Exception):
            save(*arguments)

    cache._cache_file = _CheckedFiles(cache._cache_file)
    cache.load_overload, cache.save_overload = load_overload, save_overload
    dispatcher.compile = compile_in_turn
