"""The one decorator that compiles every kernel."""

import functools
import gc
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from fastiv.kernels import cache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # nothing calls a kernel from C, and it takes time to compile
    "error_model": "numpy",
    # Sums may be reordered and fused so that loops vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    # Otherwise a call may link to either of two compiled copies of its callee, whichever was loaded
    # first. They order their sums differently, so processes would disagree in the last bit.
    "forceinline": True,
}


def kernel(function: F) -> F:
    """Compile on first use, and cache on disk where possible. Call the result by position."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # compiled code overflows quietly too
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
        cache.guard(compiled)
    except (RuntimeError, OSError, AttributeError, ImportError):
        # No folder is writable, or the cache cannot be guarded and might give stale code.
        compiled = numba.njit(**_OPTIONS)(function)
    returns_tuple = typing.get_origin(function.__annotations__.get("return")) is tuple
    return _interruptible(compiled) if returns_tuple else compiled


def _interruptible(compiled: F) -> F:
    """Let Ctrl-C out of a kernel that returns a tuple. Other kernels pass it on by themselves.

    Python handles a signal as soon as it next runs, which is while Numba converts the first array
    of the result. Numba leaves that place in the tuple empty and carries on. The exception is then
    buried under SystemErrors, or on a kernel's first call lost, and using the tuple would crash.
    """

    @functools.wraps(compiled, updated=())
    def call(*arguments: object) -> tuple[object, ...]:
        try:
            result = compiled(*arguments)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None
        if len(gc.get_referents(result)) < len(result):  # the one safe way to see an empty place
            raise KeyboardInterrupt
        return result

    vars(call)["_numba_type_"] = numba.typeof(compiled)  # so other kernels call it directly
    try:
        numba.typeof(call)
    except ValueError:  # this Numba has no such hook
        return compiled
    return typing.cast(F, call)
