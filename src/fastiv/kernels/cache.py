"""Guards around Numba's disk cache. They rest on a few of its private names, all used here.

Numba judges a cached kernel by that kernel's own file, though the code holds its callees and their
constants too. It also trusts whatever it reads, lets a failed write end the call, and does not read
a folder that it cannot write to.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pickle
from collections.abc import Callable, Hashable
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from filelock import BaseFileLock
    from numba.core.caching import FunctionCache
    from numba.core.dispatcher import Dispatcher

LONGEST_WAIT = 120.0  # seconds, for another process that is compiling
_given_up: set[Path] = set()  # the folders whose lock was waited for in vain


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
    """A kernel's entries in some folders, of which only the last is written to.

    It gives back only an entry whose key and checksum match. Damaged machine code would crash the
    process. And the index is written before the data, so a failed write, or two processes that
    write at once, can leave it pointing at another entry.
    """

    def __init__(self, folders: list[Path], name: str) -> None:
        from numba.core.caching import IndexDataCacheFile
        from numba.core.serialize import dumps

        # Stamped with the digest, since an image or a copy may not keep the sources' file times.
        files: list[_Files] = [IndexDataCacheFile(str(each), name, _DIGEST) for each in folders]
        self._dumps, self._loads = dumps, [each.load for each in files]
        self._save, self.flush = files[-1].save, files[-1].flush

    def load(self, key: Hashable) -> object:
        for load in self._loads:
            with contextlib.suppress(Exception):  # unpickling a damaged file can raise anything
                checksum, content = load(key) or (b"", b"")
                if checksum == _checksum(content):
                    digest, own_key, data = pickle.loads(content)
                    if (digest, own_key) == (_DIGEST, key):
                        return data
        return None

    def save(self, key: Hashable, data: object) -> None:
        content = self._dumps((_DIGEST, key, data))
        entry = _checksum(content), content
        try:
            self._save(key, entry)
        except Exception:  # as on a damaged index, which is then replaced
            self.flush()
            self._save(key, entry)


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
def _stored(folder: Path) -> frozenset[str]:
    """The kernels, as "module.name", that a folder held for these sources when first asked."""
    with contextlib.suppress(OSError):
        if (folder / _MARKER).exists():
            return frozenset(path.name.partition("-")[0] for path in folder.glob("*.nbi"))
    return frozenset()


def is_ready(dispatcher: Dispatcher) -> bool:
    """Whether this kernel has been compiled before, by this process or another."""
    function, folders = dispatcher.py_func, vars(dispatcher).get("cache_folders", ())
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    return bool(dispatcher.signatures) or any(name in _stored(folder) for folder in folders)


@functools.cache
def _lock(folder: Path, process: int) -> BaseFileLock:
    """The lock that lets one process at a time compile into a folder.

    The operating system frees it if its holder dies. A forked process needs its own.
    """
    from filelock import FileLock

    return FileLock(folder / "fastiv.lock", LONGEST_WAIT)


def _take_turn(folder: Path, turn: contextlib.ExitStack) -> None:
    """Hold a folder's lock until ``turn`` ends, if it can be had. It only saves work."""
    if folder in _given_up:
        return
    with contextlib.suppress(OSError, NotImplementedError):  # no locks here
        lock = _lock(folder, os.getpid())
        try:
            turn.enter_context(lock)
        except TimeoutError:
            # Its holder is suspended, or died where a lock is a mere file. Spare later processes.
            _given_up.add(folder)
            os.unlink(lock.lock_file)


@functools.cache
def _reading_cache() -> type[FunctionCache]:
    """Numba's class of caches, changed to accept a folder that is not writable."""
    from numba.core.caching import FunctionCache

    def changed(base: type, **members: object) -> type:
        return type(base.__name__, (base,), members)

    inner = FunctionCache._impl_class
    locators = [changed(each, ensure_cache_path=lambda _: None) for each in inner._locator_classes]
    return changed(FunctionCache, _impl_class=changed(inner, _locator_classes=locators))


def _folders(function: Callable[..., object]) -> list[Path]:
    """The folders that Numba considers for a function's code, in its order of preference."""
    kinds, source = _reading_cache()._impl_class._locator_classes, function.__code__.co_filename
    locators = (kind.from_function(function, source) for kind in kinds)
    return [Path(locator.get_cache_path()) for locator in locators if locator is not None]


def attach(dispatcher: Dispatcher) -> None:
    """Give a kernel a disk cache that is keyed on all the sources, and whose failures are misses.

    It writes to the first writable folder, and also reads those that come before it. Processes
    that miss take turns, so that one compiles and the others load its code.
    Raises AttributeError, ImportError or TypeError if this Numba is built differently.
    """
    from numba.core.caching import FunctionCache
    from numba.core.compiler_lock import global_compiler_lock

    function, folders = dispatcher.py_func, _folders(dispatcher.py_func)
    try:
        cache = FunctionCache(function)
        writable = Path(cache.cache_path)
        folders = [*itertools.takewhile(lambda folder: folder != writable, folders), writable]
    except RuntimeError:
        cache, writable = _reading_cache()(function), None
    load, save = cache.load_overload, cache.save_overload
    compile_signature, turn = dispatcher.compile, contextlib.ExitStack()

    def try_loading(*arguments: object) -> object:
        with contextlib.suppress(Exception):
            return load(*arguments)
        return None

    def load_overload(*arguments: object) -> object:
        if (found := try_loading(*arguments)) is not None or writable is None:
            return found
        _take_turn(writable, turn)
        return try_loading(*arguments)

    def compile_in_turn(signature: object) -> object:
        with global_compiler_lock, turn:
            return compile_signature(signature)

    def save_overload(*arguments: object) -> None:
        if writable is None:
            return
        with contextlib.suppress(OSError):
            writable.mkdir(parents=True, exist_ok=True)
            _remove_stale(writable)
        with contextlib.suppress(Exception):
            save(*arguments)

    _ = cache._cache_file, dispatcher._cache  # or setting them would do nothing
    cache._cache_file = _CheckedFiles(folders, cache._impl.filename_base)
    cache.load_overload, cache.save_overload = load_overload, save_overload
    vars(dispatcher).update(_cache=cache, compile=compile_in_turn, cache_folders=folders)
