"""Running loops on threads, and refusing jobs that do not fit in memory.

Long loops are cut into ranges that run on plain threads, each with a one-thread BLAS or a kernel
that releases the GIL. That is faster than a threaded BLAS on small tiles, and unlike Numba's
threading layers it is safe after a fork and when callers bring threads of their own.
"""

import collections

# joblib and Dask need these, and they cannot be imported once the main thread has ended.
import concurrent.futures.process
import concurrent.futures.thread
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from fastiv import _limits
from fastiv._errors import TooLargeError

WORTH_THREADS = 2e7  # operations; starting threads costs about as much as a million
_threads_in_use = threading.Lock()
_UNCHANGED = contextlib.nullcontext()


@functools.cache
def _blas() -> ThreadpoolController:
    """The controller of the BLAS libraries that are loaded."""
    return ThreadpoolController().select(user_api="blas")


class _Limit(Protocol):
    """A limit on BLAS's threads that threadpoolctl has set, and can undo."""

    def restore_original_limits(self) -> None: ...


class _OneBlasThread:
    """A context manager, when called, that keeps BLAS on the calling thread.

    NumPy and SciPy each bring a BLAS whose idle threads spin, so alternating between them on
    small matrices, or with our own threads, is slower than giving them none.

    Some builds have one setting for the process, and others (MKL, OpenMP) one for each thread. So
    every thread lowers just the libraries in which it finds several threads, and restores those.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()  # for reading and changing the settings in one step
        self.holder = 0  # the first of the threads that are inside, which saw the user's settings
        self.allowed = 0
        self.limit: _Limit | None = None  # the holder's

    @contextlib.contextmanager
    def __call__(self) -> Iterator[int]:
        """Limit BLAS to one thread, and yield how many it had, or 0 if no library says."""
        thread = threading.get_ident()
        if self.holder == thread:
            yield self.allowed
            return
        undo = contextlib.ExitStack()
        try:
            with self.lock:
                counts = {pool.filepath: pool.num_threads or 1 for pool in _blas().lib_controllers}
                limit = None
                if threaded := [path for path, count in counts.items() if count > 1]:
                    limit = undo.enter_context(_blas().select(filepath=threaded).limit(limits=1))
                if not self.holder:
                    # The most, since some solvers bring a BLAS of their own that has one thread.
                    self.allowed = max(counts.values(), default=0)
                    self.holder, self.limit = thread, limit
            yield self.allowed
        finally:
            with self.lock, undo:
                if self.holder == thread:
                    self.holder, self.limit = 0, None

    def only_if(self, is_wanted: bool) -> contextlib.AbstractContextManager[object]:
        """The limit if it is wanted, and otherwise a context that does nothing."""
        return self() if is_wanted else _UNCHANGED

    def lifted(self, operations: float) -> contextlib.AbstractContextManager[None]:
        """Give BLAS its threads back for dense algebra of this cost, if that is worth it."""
        if operations < 50 * WORTH_THREADS or self.limit is None or _threads_in_use.locked():
            return _UNCHANGED
        return self._lifted(self.limit) if self.holder == threading.get_ident() else _UNCHANGED

    @contextlib.contextmanager
    def _lifted(self, limit: _Limit) -> Iterator[None]:
        limit.restore_original_limits()
        try:
            yield
        finally:
            with self.lock:
                _blas().limit(limits=1)


one_blas_thread = _OneBlasThread()


@contextlib.contextmanager
def _if_free(lock: threading.Lock) -> Iterator[bool]:
    """Hold the lock if nobody else does, without waiting, and yield whether that worked."""
    is_taken = lock.acquire(blocking=False)
    try:
        yield is_taken
    finally:
        if is_taken:
            lock.release()


def _after_fork() -> None:
    """Reset the locks and BLAS in a child process, which lacks the thread that held them."""
    global _threads_in_use
    _threads_in_use, one_blas_thread.lock = threading.Lock(), threading.Lock()
    limit, one_blas_thread.limit, one_blas_thread.holder = one_blas_thread.limit, None, 0
    if limit is not None:
        limit.restore_original_limits()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Use no threads at all, as each worker of a simulation should."""
    with _if_free(_threads_in_use), one_blas_thread():
        yield


def split[T](work: Callable[[int, int], T], size: int, operations: float) -> list[T]:
    """Call ``work(start, stop)`` on ranges that cover ``range(size)``, in parallel if it pays."""
    if operations < WORTH_THREADS:
        return [work(0, size)]
    with _if_free(_threads_in_use) as is_free, one_blas_thread() as allowed:
        count = min(allowed or _limits.cores(), size) if is_free else 1
        if count < 2:
            return [work(0, size)]
        edges = [size * part // count for part in range(count + 1)]
        with contextlib.ExitStack() as joins:
            others = [
                _beside(functools.partial(work, start, stop), joins)
                for start, stop in itertools.pairwise(edges[1:])
            ]
            return [work(0, edges[1]), *(other.result() for other in others)]


def _beside[T](work: Callable[[], T], joins: contextlib.ExitStack) -> concurrent.futures.Future[T]:
    """Start ``work`` on a thread that ``joins`` waits for, or do it now if there can be none.

    An executor would refuse it once the main thread has ended.
    """
    outcome = concurrent.futures.Future[T]()

    def run() -> None:
        try:
            with one_blas_thread():
                found = work()
            outcome.set_result(found)
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run, name="fastiv loop")
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down, or the system allows no more threads
        outcome.set_result(work())
    else:
        joins.callback(thread.join)
    return outcome


def map_range[T](work: Callable[[int], T], count: int, operations: float) -> list[T]:
    """Call ``work`` on each number below ``count``, in parallel if it pays.

    A free thread takes the next number, so the jobs may differ in size.
    """
    # Threads may share a deque even without the GIL, which is not so of an iterator.
    waiting, found = collections.deque(range(count)), {}

    def run(start: int, stop: int) -> None:
        try:
            while True:
                try:
                    number = waiting.popleft()
                except IndexError:
                    return
                found[number] = work(number)
        finally:  # after an error or Ctrl-C, leave the other threads nothing
            waiting.clear()

    split(run, count, operations)
    return [found[number] for number in range(count)]


def in_tiles(work: Callable[[slice], None], size: int, width: int) -> None:
    """Call ``work`` on ranges of rows so short that its temporary arrays stay in the cache."""
    height = max(40_000 // width, 1)
    if size <= height:
        return work(slice(None))

    def run(start: int, stop: int) -> None:
        for first in range(start, stop, height):
            work(slice(first, min(first + height, stop)))

    split(run, size, 20.0 * size * width)


def keep_freed_memory() -> None:
    """Have glibc reuse freed blocks of a few megabytes, and not return each to the system.

    It raises its thresholds to the largest block that was ever freed. Without this, page faults
    take a third of a simulation's time.
    """
    np.empty(2**21)


total_memory = functools.cache(_limits.memory)


def fits_in_memory(numbers: float) -> bool:
    """Is there room for this many float64 values at once?"""
    return 8 * numbers <= 0.8 * total_memory()


def require_memory(numbers: float, purpose: str, advice: str) -> None:
    """Refuse a job that needs this many float64 values at once, if they cannot fit."""
    if not fits_in_memory(numbers):
        # An absurd count may be too large for a float.
        needed = f"about {8 * numbers / 2**30:,.1f} GiB" if numbers < 2**57 else "over an exabyte"
        raise TooLargeError(
            f"{purpose} needs {needed} of memory, and this process may use "
            f"{total_memory() / 2**30:,.1f} GiB. {advice}"
        )
