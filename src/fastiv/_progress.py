"""Progress bars, and a status line for fits that take more than a few seconds.

A fit only records when it began. One watching thread draws the line, so a quick fit pays almost
nothing, and the clock keeps running through a long kernel or a compilation.
"""

import contextlib
import contextvars
import functools
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, TextIO

from numba.core import event

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY, INTERVAL = 3.0, 0.25  # seconds before a status line appears, and between its updates
LONG_COMPILE = 2.0  # seconds of compiling before the notice
NOTICE = (
    "fastiv is compiling its kernels, once for this installation. iv.precompile() does them all."
)

_running: dict[int, _StatusLine] = {}  # the outermost task of each thread
_lock = threading.Lock()
_stream: tuple[TextIO | None, bool] = None, False  # the latest stderr, and whether it is watched
_is_announced = contextvars.ContextVar("is_announced", default=True)
_QUIET = contextlib.nullcontext()
_watcher: threading.Thread | None = None


@functools.cache
def bar_class() -> type[tqdm]:
    """The class of tqdm's bars: a widget in a notebook that has them, and otherwise text.

    With ``disable=None`` a bar is shown in a terminal or notebook, where tqdm's own text bars know
    only terminals. With nowhere to write, none is.
    """
    with warnings.catch_warnings():
        # The import complains of a notebook without widgets, even if no bar is ever shown.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm
    if any(kind.__module__ == "tqdm.notebook" for kind in tqdm.__mro__):
        return tqdm

    class TextBar(tqdm):
        def __init__(self, *given: object, disable: bool | None = False, **options: object) -> None:
            is_shown = _is_watched(sys.stderr) if disable is None else not disable
            super().__init__(*given, disable=not (is_shown and _is_open(sys.stderr)), **options)

    return TextBar


def _is_open(stream: TextIO | None) -> bool:
    """Can this stream be written to? Under pythonw, and in some services, there is none."""
    return stream is not None and not getattr(stream, "closed", False)


def _is_watched(stream: TextIO | None) -> bool:
    """Is this stream a terminal, or a notebook's output?"""
    is_notebook = any("ipykernel" in kind.__module__ for kind in type(stream).__mro__)
    try:
        return stream is not None and (stream.isatty() or is_notebook)
    except AttributeError, ValueError:  # a stand-in for a stream, or a closed one
        return False


def _start(thread: threading.Thread) -> threading.Thread | None:
    """Start a thread that only draws, and return it. The work goes on if there can be none."""
    thread.daemon = True
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down, or the system allows no more threads
        return None
    return thread


def showing(label: object, progress: bool | None) -> contextlib.AbstractContextManager[None]:
    """Show ``label`` while the ``with`` block takes long. ``progress`` is as for `Model`."""
    global _stream
    if sys.stderr is not _stream[0]:  # asking is a system call
        _stream = sys.stderr, _is_watched(sys.stderr)
    is_shown = _stream[1] if progress is None else progress
    return _StatusLine(label) if is_shown else _QUIET if progress is None else unannounced()


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """Give no notice of what this thread compiles."""
    token = _is_announced.set(False)
    try:
        yield
    finally:
        _is_announced.reset(token)


class _CompileNotice(event.Listener):
    """A listener to Numba that says once, on screen, that a long wait is for the compiler.

    Numba compiles one function at a time, so no lock is needed.
    """

    def __init__(self) -> None:
        self.depth, self.seconds, self.began, self.is_given = 0, 0.0, 0.0, False
        self.timer: threading.Timer | None = None

    def on_start(self, compiling: event.Event) -> None:
        self.depth += 1
        is_ours = (compiling.data["dispatcher"].__module__ or "").startswith("fastiv.")
        is_wanted = is_ours and _is_announced.get() and not self.is_given
        if self.depth == 1 and is_wanted and _is_watched(sys.stderr):
            self.began = time.monotonic()
            self.timer = threading.Timer(max(LONG_COMPILE - self.seconds, 0.0), self._print_notice)
            _start(self.timer)

    def on_end(self, compiling: event.Event) -> None:
        self.depth -= 1
        if self.depth == 0 and self.timer is not None:
            self.timer.cancel()
            self.timer, self.seconds = None, self.seconds + time.monotonic() - self.began

    def _print_notice(self) -> None:
        from tqdm import tqdm

        self.is_given = True
        tqdm.write(NOTICE, sys.stderr)  # above any bar or status line


_compile_notice = _CompileNotice()
event.register("numba:compile", _compile_notice)


class _StatusLine:
    """A context manager that registers a piece of work, whose line the watching thread draws."""

    def __init__(self, label: object) -> None:
        self.label, self.step, self.began = label, "", time.monotonic()
        self.bar: tqdm | None = None

    def __enter__(self) -> None:
        global _watcher
        with _lock:
            _running.setdefault(threading.get_ident(), self)
            if _watcher is None:
                _watcher = _start(threading.Thread(target=_watch, name="fastiv progress"))

    def __exit__(self, *_: object) -> None:
        with _lock:
            if _running.get(threading.get_ident()) is self:
                del _running[threading.get_ident()]
            if self.bar is not None:
                self.bar.close()

    def draw(self) -> None:
        """Show or refresh the line: the label, the current step and the time so far."""
        from tqdm import tqdm  # always text, since a widget would be an empty bar

        seconds = time.monotonic() - self.began
        text = f"{self.label}: {self.step or 'working'} [{tqdm.format_interval(seconds)}]"
        if self.bar is None:
            is_lost = not _is_open(sys.stderr)
            self.bar = tqdm(desc=text, bar_format="{desc}", leave=False, disable=is_lost)
        self.bar.set_description_str(text)


def set_step(step: str) -> None:
    """Name the step that this thread's status line shows, if it has one."""
    if _running and (task := _running.get(threading.get_ident())):
        task.step = step


def _watch() -> None:
    """Redraw the lines of long work until none is running. This is the watching thread."""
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
    """Reset the state in a child process, which has no watching thread."""
    global _lock, _watcher
    _lock, _watcher = threading.Lock(), None
    _running.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
