"""Progress bars, and a status line for fits that take more than a few seconds.

A fit only records when it began. One watching thread draws the line, so a quick fit pays almost
nothing, and the clock keeps running through a long kernel or a compilation.
"""

import contextlib
import functools
import os
import sys
import threading
import time
import warnings
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY, INTERVAL = 3.0, 0.25  # seconds

_running: dict[int, "_Task"] = {}  # the outermost task of each thread
_lock = threading.Lock()
_stream: tuple[TextIO | None, bool] = None, False  # the latest stderr, and whether it is watched
_QUIET = contextlib.nullcontext()
_watcher: threading.Thread | None = None


@functools.cache
def bar_class() -> "type[tqdm]":
    """tqdm's bar: a widget in a notebook that has them, and otherwise text."""
    with warnings.catch_warnings():
        # The import complains of a notebook without widgets, even if no bar is ever shown.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    return tqdm


def _is_watched(stream: TextIO | None) -> bool:
    """Is this a terminal, or a notebook's output?"""
    try:
        return stream is not None and (stream.isatty() or "ipykernel" in type(stream).__module__)
    except (AttributeError, ValueError):  # a stand-in for a stream, or a closed one
        return False


def showing(label: object, progress: bool | None) -> contextlib.AbstractContextManager[None]:
    """Show ``label`` while the ``with`` block takes long. ``progress`` is as for `Model`."""
    global _stream
    if sys.stderr is not _stream[0]:  # asking is a system call
        _stream = sys.stderr, _is_watched(sys.stderr)
    is_shown = _stream[1] if progress is None else progress
    return _Task(label) if is_shown else _QUIET


class _Task:
    def __init__(self, label: object) -> None:
        self.label, self.step, self.began = label, "", time.monotonic()
        self.line: tqdm | None = None

    def __enter__(self) -> None:
        global _watcher
        with _lock:
            _running.setdefault(threading.get_ident(), self)
            if _watcher is None:
                _watcher = threading.Thread(target=_watch, name="fastiv progress", daemon=True)
                _watcher.start()

    def __exit__(self, *_: object) -> None:
        with _lock:
            if _running.get(threading.get_ident()) is self:
                del _running[threading.get_ident()]
            if self.line is not None:
                self.line.close()

    def draw(self) -> None:
        from tqdm import tqdm  # always text, since a widget would be an empty bar

        seconds = time.monotonic() - self.began
        text = f"{self.label}: {self.step or 'working'} [{tqdm.format_interval(seconds)}]"
        if self.line is None:
            self.line = tqdm(desc=text, bar_format="{desc}", leave=False)
        self.line.set_description_str(text)


def note(step: str) -> None:
    """Say what this thread's task is doing now."""
    if _running and (task := _running.get(threading.get_ident())):
        task.step = step


def _watch() -> None:
    global _watcher
    while True:
        time.sleep(INTERVAL)
        with _lock:
            if not _running:
                _watcher = None
                return
            for task in _running.values():
                if time.monotonic() - task.began > DELAY:
                    task.draw()


def _after_fork() -> None:
    global _lock, _watcher
    _lock, _watcher = threading.Lock(), None
    _running.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
