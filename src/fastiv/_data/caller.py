"""The variables of the code that calls fastiv, which a formula may use."""

import contextvars
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from types import FrameType

Variables = Mapping[str, object]

# A simulation's worker sets this. It takes the caller's variables and globals, and adds what the
# journey to the worker left out.
completion = contextvars.ContextVar[Callable[[Variables, Variables], Variables] | None](
    "completion", default=None
)

_COMPREHENSIONS = ("<listcomp>", "<setcomp>", "<dictcomp>", "<genexpr>")


def callers_names() -> Variables:
    """The variables of the code that called a public method."""
    caller = sys._getframe(2)
    names = dict(caller.f_globals)
    for frame in reversed(list(_scopes(caller))):
        names |= _locals_of(frame)
    complete = completion.get()
    return names if complete is None else complete(names, caller.f_globals)


def _scopes(frame: FrameType) -> Iterator[FrameType]:
    """A frame and, if it is a comprehension, the running code in which that is written."""
    yield frame
    code, outer = frame.f_code, frame.f_back
    while outer is not None and code.co_name in _COMPREHENSIONS:
        # Any function may be the one that runs a generator expression.
        if any(constant is code for constant in outer.f_code.co_consts):
            yield outer
            code = outer.f_code
        outer = outer.f_back


def _locals_of(frame: FrameType) -> dict[str, object]:
    """A copy of a frame's variables.

    Before Python 3.13 a function keeps the dict in which it hands them over, and so all that it
    later deletes. They are taken out again, unless the dict is in use as somebody's ``locals()``.
    """
    code, shown = frame.f_code, frame.f_locals
    names = dict(shown)
    is_kept = sys.version_info < (3, 13) and code.co_flags & inspect.CO_OPTIMIZED
    if is_kept and sys.getrefcount(shown) == 3:  # the frame, this function and that call
        for name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
            shown.pop(name, None)
    return names
