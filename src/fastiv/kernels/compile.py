"""The one decorator that compiles every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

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
    """Compile on first use, and cache on disk if any cache directory is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
