"""The machine's threads and memory.

Long loops are cut into ranges that run on plain threads, each with a one-thread BLAS or a kernel
that releases the GIL. That is faster than a threaded BLAS on small tiles, and unlike Numba's
threading layers it is safe after a fork and when callers bring threads of their own.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from fastiv._errors import TooLargeError

T = TypeVar("T")

WORTH_THREADS = 2e7  # operations; starting threads costs about as much as a million
_threads_in_use = threading.Lock()
_UNCHANGED = contextlib.nullcontext()


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """Keeps BLAS on the calling thread.

    NumPy and SciPy each bring a BLAS whose idle threads spin, so alternating between them on
    small matrices, or with our own threads, is slower than giving them none. The setting belongs to
    the whole process: the first thread to ask changes and restores it, and others leave it alone.
    """

    def __init__(self) -> None:
        self.owner, self.allowed = threading.Lock(), 1
        self.limit: Any = None
        self.holder = 0  # the thread that set the limit

    @contextlib.contextmanager
    def __call__(self) -> Iterator[int]:
        """Gives how many threads BLAS was allowed, so that one setting limits ours too."""
        with _if_free(self.owner) as is_owner:
            if not is_owner:
                yield self.allowed
                return
            # The most, since some solvers bring a BLAS of their own that has one thread.
            counts = [pool.num_threads or 1 for pool in _blas().lib_controllers]
            self.allowed = max(counts) if counts else os.cpu_count() or 1
            self.limit = _blas().limit(limits=1) if self.allowed > 1 else None
            self.holder = threading.get_ident()
            try:
                with self.limit or contextlib.nullcontext():
                    yield self.allowed
            finally:
                self.limit = None

    def given(self, is_wanted: bool) -> contextlib.AbstractContextManager[object]:
        return self() if is_wanted else _UNCHANGED

    def lifted(self, operations: float) -> contextlib.AbstractContextManager[None]:
        """Give BLAS its threads back for dense algebra of this cost, if that is worth it."""
        if operations < 50 * WORTH_THREADS or self.limit is None or _threads_in_use.locked():
            return _UNCHANGED
        return self._lifted() if self.holder == threading.get_ident() else _UNCHANGED

    @contextlib.contextmanager
    def _lifted(self) -> Iterator[None]:
        self.limit.restore_original_limits()
        try:
            yield
        finally:
            _blas().limit(limits=1)


one_blas_thread = _OneBlasThread()


@contextlib.contextmanager
def _if_free(lock: Any) -> Iterator[bool]:
    is_taken = lock.acquire(blocking=False)
    try:
        yield is_taken
    finally:
        if is_taken:
            lock.release()


def _after_fork() -> None:
    """The thread that held the locks and limited BLAS does not exist in the child."""
    global _threads_in_use
    _threads_in_use, one_blas_thread.owner = threading.Lock(), threading.Lock()
    limit, one_blas_thread.limit = one_blas_thread.limit, None
    if limit is not None:
        limit.restore_original_limits()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Use no threads at all, as each worker of a simulation should."""
    with _if_free(_threads_in_use), one_blas_thread():
        yield


def split(work: Callable[[int, int], T], size: int, operations: float) -> list[T]:
    """Call ``work(start, stop)`` on ranges that cover ``range(size)``, in parallel if it pays."""
    if operations < WORTH_THREADS:
        return [work(0, size)]
    with _if_free(_threads_in_use) as is_free, one_blas_thread() as allowed:
        count = min(allowed, size) if is_free else 1
        if count < 2:
            return [work(0, size)]
        edges = [size * part // count for part in range(count + 1)]
        with ThreadPoolExecutor(count - 1) as pool:
            others = pool.map(work, edges[1:-1], edges[2:])
            return [work(0, edges[1]), *others]


def in_tiles(work: Callable[[slice], None], size: int, width: int) -> None:
    """Call ``work`` on ranges of rows so short that its temporary arrays stay in the cache."""
    height = max(40_000 // width, 1)
    if size <= height:
        return work(slice(None))

    def run(start: int, stop: int) -> None:
        for first in range(start, stop, height):
            work(slice(first, min(first + height, stop)))

    split(run, size, 20.0 * size * width)


@functools.cache
def total_memory() -> float:
    """Bytes of physical memory, or the container's limit if that is lower."""
    try:
        total = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return total


def fits_in_memory(numbers: float) -> bool:
    """Is there room for this many float64 values at once?"""
    return 8 * numbers <= 0.8 * total_memory()


def require_memory(numbers: float, purpose: str, advice: str) -> None:
    """Refuse a job that needs this many float64 values at once, if they cannot fit."""
    if not fits_in_memory(numbers):
        raise TooLargeError(
            f"{purpose} needs about {8 * numbers / 2**30:,.1f} GiB of memory, and this machine "
            f"has {total_memory() / 2**30:,.1f} GiB. {advice}"
        )
