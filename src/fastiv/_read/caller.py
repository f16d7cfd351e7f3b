"""The variables of the code that calls fastiv, which a formula may use."""

import contextvars
import sys
from collections.abc import Callable, Iterator, Mapping
from types import FrameType

Variables = Mapping[str, object]

# A simulation's worker sets this. It takes the caller's variables and globals, and adds what the
# journey to the worker left out.
completion = contextvars.ContextVar[Callable[[Variables, Variables], Variables] | None](
    "completion", default=None
)


def callers_names() -> Variables:
    """The variables of the code that called a public method."""
    caller = sys._getframe(2)
    names = dict(caller.f_globals)
    for frame in reversed(list(_scopes(caller))):
        names.update(frame.f_locals)
    complete = completion.get()
    return names if complete is None else complete(names, caller.f_globals)


def _scopes(frame: FrameType) -> Iterator[FrameType]:
    """A frame and, if it is a generator expression, the running code in which that is written."""
    yield frame
    code, outer = frame.f_code, frame.f_back
    while outer is not None and code.co_name == "<genexpr>":
        # Any function may be the one that runs a generator expression.
        if any(constant is code for constant in outer.f_code.co_consts):
            yield outer
            code = outer.f_code
        outer = outer.f_back
