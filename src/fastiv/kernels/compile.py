"""How every kernel is compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused so that loops vectorise.
_REORDER = {"reassoc", "contract", "nsz"}


def kernel(function: F) -> F:
    """Compile on first use. NaN and infinity keep their meaning."""
    return _compile(function, _REORDER)


def finite_kernel(function: F) -> F:
    """For code that never meets NaN, which lets minima and maxima vectorise too."""
    return _compile(function, _REORDER | {"nnan"})


def _compile(function: F, fastmath: set[str]) -> F:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache directory is writable
        return numba.njit(**options)(function)
