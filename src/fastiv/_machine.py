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


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """Keeps BLAS on the calling thread.

    NumPy and SciPy each bring a BLAS whose idle threads spin, so alternating between them on
    small matrices is many times slower than using no threads at all. The setting belongs to the
    whole process: the first thread to ask changes and restores it, and others leave it alone.
    """

    def __init__(self) -> None:
        self.owner, self.allowed = threading.Lock(), 1

    @contextlib.contextmanager
    def __call__(self) -> Iterator[int]:
        """Gives how many threads BLAS was allowed, so that one setting limits ours too."""
        if not self.owner.acquire(blocking=False):
            yield self.allowed
            return
        try:
            counts = [pool.num_threads or 1 for pool in _blas().lib_controllers]
            self.allowed = min(counts) if counts else os.cpu_count() or 1
            with (
                _blas().limit(limits=1) if max(counts, default=1) > 1 else contextlib.nullcontext()
            ):
                yield self.allowed
        finally:
            self.owner.release()


one_blas_thread = _OneBlasThread()


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Use no threads at all, as each worker of a simulation should."""
    is_owner = _threads_in_use.acquire(blocking=False)
    try:
        with one_blas_thread():
            yield
    finally:
        if is_owner:
            _threads_in_use.release()


def split(work: Callable[[int, int], T], size: int, operations: float) -> list[T]:
    """Call ``work(start, stop)`` on ranges that cover ``range(size)``, in parallel if it pays."""
    if operations < WORTH_THREADS or not _threads_in_use.acquire(blocking=False):
        return [work(0, size)]
    try:
        with one_blas_thread() as allowed:
            count = min(allowed, size)
            if count < 2:
                return [work(0, size)]
            edges = [size * part // count for part in range(count + 1)]
            with ThreadPoolExecutor(count - 1) as pool:
                others = pool.map(work, edges[1:-1], edges[2:])
                return [work(0, edges[1]), *others]
    finally:
        _threads_in_use.release()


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


def require_memory(numbers: float, purpose: str, advice: str) -> None:
    """Refuse a job that needs this many float64 values at once, if they cannot fit."""
    if 8 * numbers > 0.8 * total_memory():
        raise TooLargeError(
            f"{purpose} needs about {8 * numbers / 2**30:,.1f} GiB of memory, and this machine "
            f"has {total_memory() / 2**30:,.1f} GiB. {advice}"
        )
