"""The decorators that compile kernels, and the rule for when compiling is worth the wait."""

import contextlib
import functools
import gc
import inspect
import threading
import time
import typing
from collections.abc import Callable, Iterator
from operator import length_hint

import numba
import numpy as np
from numba.extending import register_jitable

from fastiv.kernels import cache

if typing.TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher


# A small kernel is interpreted until it passes one of these.
MOST_ENTRIES, MOST_ORDER = 100_000, 128  # of any matrix that it is given
MOST_SECONDS = 0.1  # of its own; compiling it takes a few times as long
MOST_CALLS = 64  # from outside other kernels

_EXACT = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # nothing calls a kernel from C, and it takes time to compile
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
}
_FAST = _EXACT | {
    # Sums may be reordered and fused so that loops vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    # Otherwise a call may link to either of two compiled copies of its callee, whichever was loaded
    # first. They order their sums differently, so processes would disagree in the last bit.
    "forceinline": True,
}
_LEAN = {"_nrt": False}


def kernel[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function on first use, and cache it on disk where possible.

    Its sums may be reordered. Call the result with positional arguments only.
    """
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # compiled code overflows quietly too
    compiled = _dispatcher(function, _FAST)
    return _standing_for(compiled, _interruptible(compiled))


def lean_kernel[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a `kernel` that allocates nothing, and so need not count references to its arrays.

    Counting them would take most of the time of a loop that hands arrays to `lean` functions.
    """
    if numba.config.DISABLE_JIT:
        return kernel(function)
    compiled = _dispatcher(function, _FAST | _LEAN)
    return _standing_for(compiled, _interruptible(compiled))


def lean[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a `portable` function that becomes part of a `lean_kernel`'s loop."""
    return typing.cast(Callable[P, R], register_jitable(**_FAST | _LEAN)(function))


def batch_kernel[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a `kernel` for a batch of samples, which keeps the order of its arithmetic.

    Within `reluctantly` it raises `NotCompiled` unless it has been compiled before.
    """
    if numba.config.DISABLE_JIT:
        return kernel(function)
    compiled = _dispatcher(function, _EXACT)
    guarded = _interruptible(compiled)

    @functools.wraps(compiled, updated=())
    def call(*arguments: object) -> R:
        if _interpreter.patience > 1 and not cache.is_ready(compiled):
            raise NotCompiled
        return guarded(*arguments)

    return _standing_for(compiled, call)


class NotCompiled(Exception):
    """A `batch_kernel` would have to be compiled, and the work is too short to be worth that."""


def small_kernel[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a kernel that runs as plain Python until compiling would pay, and reorders nothing.

    Both ways give the same bits, if it writes squares as products and takes `np.sqrt` and the
    like from NumPy. It may call only small kernels and `portable` functions.
    """
    return _tiered(function, function)


def kernel_like[**P, R](in_numpy: Callable[..., R]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a `small_kernel` for which one NumPy call, with the same bits, stands in at first."""
    return lambda function: _tiered(function, in_numpy)


def _tiered[**P, R](function: Callable[P, R], at_first: Callable[..., R]) -> Callable[P, R]:
    """A function that calls ``at_first`` for a while, and then the compiled ``function``."""
    if numba.config.DISABLE_JIT:
        return kernel(function)
    compiled = _dispatcher(function, _EXACT)
    tiers = _Tiers(at_first, compiled)

    @functools.wraps(compiled, updated=())
    def call(*arguments: object) -> R:
        return tiers.current(*arguments)

    return _standing_for(compiled, call)


def portable[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Leave a function as plain Python for Python's callers, and compile it inside kernels."""
    return typing.cast(Callable[P, R], register_jitable(**_EXACT)(function))


class _Interpreter(threading.local):
    """One thread's record of the small kernels that it is running as plain Python."""

    patience = 1.0  # a multiple of the limits, up to which they are run so
    depth = 0
    seconds = 0.0  # that kernels have already been charged with


_interpreter = _Interpreter()


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Compile each small kernel at once, when this thread calls it."""
    return _with_patience(0.0)


def reluctantly() -> contextlib.AbstractContextManager[None]:
    """Compile as little as possible, since this thread's work is known to end soon."""
    return _with_patience(10.0 if _interpreter.patience else 0.0)


@contextlib.contextmanager
def _with_patience(patience: float) -> Iterator[None]:
    before, _interpreter.patience = _interpreter.patience, patience
    try:
        yield
    finally:
        _interpreter.patience = before


class _Tiers[R]:
    """The interpreted and the compiled form of one kernel, and what the first has cost so far."""

    def __init__(self, function: Callable[..., R], compiled: Dispatcher) -> None:
        self.function, self.compiled = function, compiled
        self.current: Callable[..., R] = self._choose
        self.calls, self.seconds = 0, 0.0

    def _choose(self, *arguments: object) -> R:
        """Run one call as plain Python or, once that has cost enough, switch to compiled code."""
        if (
            self.calls < MOST_CALLS * _interpreter.patience**2
            and self.seconds < MOST_SECONDS * _interpreter.patience
            and all(map(_is_small, arguments))
            and not cache.is_ready(self.compiled)
        ):
            return self._interpret(arguments)
        self.current = _interruptible(self.compiled)
        return self._run_compiled(arguments)

    def _run_compiled(self, arguments: tuple[object, ...]) -> R:
        began = time.perf_counter()
        found = self.current(*arguments)
        _interpreter.seconds += time.perf_counter() - began  # so no caller pays for the compiling
        return found

    def _interpret(self, arguments: tuple[object, ...]) -> R:
        """Run one call as plain Python, and charge this kernel with its own time."""
        began, charged, depth = time.perf_counter(), _interpreter.seconds, _interpreter.depth
        self.calls += depth == 0
        try:
            _interpreter.depth = depth + 1
            with np.errstate(all="ignore"):  # NumPy's floats, like compiled ones, never raise
                found = self.function(
                    *[np.float64(x) if type(x) is float else x for x in arguments]
                )
        finally:
            _interpreter.depth = depth
        total = time.perf_counter() - began
        self.seconds += total - (_interpreter.seconds - charged)
        _interpreter.seconds = charged + total
        return found if depth else typing.cast(R, _as_python(found))


def _is_small(argument: object) -> bool:
    """Whether an argument is small enough for plain Python to loop over."""
    rows, columns = (1, 1, *getattr(argument, "shape", ()))[-2:]
    return rows * columns < MOST_ENTRIES and min(rows, columns) <= MOST_ORDER


def _as_python(value: object) -> object:
    """A result with Python's own numbers in place of NumPy's, as compiled code returns it."""
    if type(value) is tuple:
        return tuple(map(_as_python, value))
    return value.item() if isinstance(value, np.generic) else value


def _dispatcher(function: Callable[..., object], options: dict[str, object]) -> Dispatcher:
    """Numba's compiled form of a function, with a guarded disk cache if there can be one."""
    compiled = numba.njit(**options)(function)
    # There is no folder for it, or the cache cannot be guarded and might give stale code.
    with contextlib.suppress(RuntimeError, OSError, AttributeError, ImportError, TypeError):
        cache.attach(compiled)
    return compiled


def _standing_for[R](compiled: Dispatcher, wrapper: Callable[..., R]) -> Callable[..., R]:
    """The wrapper for Python's callers, marked so that kernels call the compiled form."""
    if wrapper is not compiled:
        vars(wrapper)["_numba_type_"] = numba.typeof(compiled)
    try:
        numba.typeof(wrapper)
    except ValueError:  # this Numba has no such hook
        return compiled
    return wrapper


def _interruptible[R](compiled: Callable[..., R]) -> Callable[..., R]:
    """Let Ctrl-C out of a kernel that returns a tuple. Other kernels pass it on by themselves.

    Python handles a signal as soon as it next runs, which is while Numba converts the first array
    of the result. Numba leaves that place in the tuple empty and carries on. The exception is then
    buried under SystemErrors, or on a kernel's first call lost, and using the tuple would crash.
    """
    if typing.get_origin(inspect.unwrap(compiled).__annotations__.get("return")) is not tuple:
        return compiled

    @functools.wraps(compiled, updated=())
    def call(*arguments: object) -> R:
        try:
            result = compiled(*arguments)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None
        # This is the safe way to see an empty place.
        if len(gc.get_referents(result)) < length_hint(result):
            raise KeyboardInterrupt
        return result

    return call
