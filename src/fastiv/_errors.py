"""Errors and warnings, one class for each cause, and the checks that options share."""

import contextlib
import contextvars
import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from types import FrameType

import numpy as np


class InputError(ValueError):
    """The data, the formula or an option cannot be used. The message names the cause."""


class IdentificationError(InputError):
    """The data do not determine the coefficients."""


class TooLargeError(MemoryError):
    """The job is too large for this machine. The message says what to do instead."""


class SolverError(RuntimeError):
    """A numerical solver failed, so there is no estimate."""


class FastivWarning(UserWarning):
    """The base of every warning that fastiv gives."""


class DroppedRowsWarning(FastivWarning):
    """Rows were left out: missing values, zero weights or a leverage of one."""


class InputWarning(FastivWarning):
    """A column or a formula may not mean what it seems to. The message says how it was read."""


class CollinearityWarning(FastivWarning):
    """Columns that earlier columns span were left out."""


class DependenceWarning(FastivWarning):
    """The method assumes independent rows, and the model has clusters or autocorrelation."""


class VarianceWarning(FastivWarning):
    """An estimated variance is negative, infinite or unreliable."""


class ManyControlsWarning(FastivWarning):
    """The method is biased with this many controls."""


class ConvergenceWarning(FastivWarning):
    """A search did not end at a solution."""


class WeakInstrumentsWarning(FastivWarning):
    """The instruments are too weak for this estimator's interval to be trusted."""


class ThinWindowWarning(FastivWarning):
    """The windows of a conditional estimator hold few rows."""


class FailedFitWarning(FastivWarning):
    """One estimator of a comparison could not be fitted to these data."""


class InterruptedWarning(FastivWarning):
    """A simulation was stopped early."""


class UnusedOptionWarning(FastivWarning):
    """An option was given that has no effect here."""


_is_silent = contextvars.ContextVar("is_silent", default=False)


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """Give no warnings on this thread. Python's own filters are shared by all threads."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(warning: Warning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if _is_silent.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fastiv."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, quoted, and a count of the rest."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(what: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    by_lower = {str(option).lower(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.4)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choices: {listing(by_lower.values(), 30)}.")


def check_choice(what: str, name: object, valid: Collection[str]) -> None:
    if not isinstance(name, str) or name not in valid:
        raise unknown(what, name, valid)


def check_number(what: str, value: object, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    if value < least:
        raise InputError(f"{what} must be at least {least:g}, not {value!r}.")
    return float(value)


def check_positive(what: str, value: object) -> None:
    if check_number(what, value) <= 0:
        raise InputError(f"{what} must be positive, not {value!r}.")


def finite_vector(what: str, values: object) -> tuple[float, ...]:
    """A number or a sequence of numbers, as a tuple that a frozen estimator can hold."""
    try:
        vector = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {values!r}.") from None
    if (
        isinstance(values, bool)
        or vector.ndim != 1
        or not len(vector)
        or not np.isfinite(vector).all()
    ):
        raise InputError(f"{what} must be a vector of finite numbers, not {values!r}.")
    return tuple(vector.tolist())


def check_count(what: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")


def check_flag(what: str, value: object, optional: bool = False) -> None:
    if not (optional and value is None) and not isinstance(value, (bool, np.bool_)):
        raise InputError(f"{what} must be True or False, not {value!r}.")


def check_level(level: object) -> None:
    if not 0 < check_number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
