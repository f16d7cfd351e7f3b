"""Guards around Numba's disk cache. They rest on a few of its private names, all used here.

Numba judges a cached kernel by that kernel's own file, though the code holds its callees and their
constants too. It also trusts whatever it reads, and lets a failed write end the call.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Hashable
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher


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


class _CheckedFiles:
    """Stores each entry with its key and a checksum, and gives back only entries that match.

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
    marker = folder / f"fastiv-{_DIGEST}.sources"
    if marker.exists():
        return
    compiled = [path for path in folder.glob("*.nb[ic]*") if path.name.split(".")[0] in _MODULES]
    for path in [*compiled, *folder.glob("fastiv-*.sources")]:
        path.unlink(missing_ok=True)
    marker.touch()


def guard(dispatcher: "Dispatcher") -> None:
    """Key a kernel's cache on all the sources, and make its every failure a mere miss.

    Raises AttributeError or ImportError if this Numba is built differently.
    """
    cache = dispatcher._cache
    load, save, flush = cache.load_overload, cache.save_overload, cache.flush
    folder = Path(cache.cache_path)

    def load_overload(*arguments: object) -> object:
        try:
            return load(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                flush()  # a new index, or saving would stumble on the same one
            return None

    def save_overload(*arguments: object) -> None:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            _remove_stale(folder)
        with contextlib.suppress(Exception):
            save(*arguments)

    cache._cache_file = _CheckedFiles(cache._cache_file)
    cache.load_overload, cache.save_overload = load_overload, save_overload
