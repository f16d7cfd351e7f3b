"""Putting off a model's factorisation while a simulation draws it, to do it in a batch.

The design then misses any error of the model, which it might have caught. So if the check fails
later, the replication is drawn again, and the design meets the error where it would have.
"""

import threading
from collections.abc import Callable
from typing import NoReturn, Protocol


class _Checked(Protocol):
    """A model, whose checks raise if its data cannot be used."""

    def _check_data(self) -> None: ...


class Missed(Exception):
    """A check failed that a design went on without. Its error is the cause of this one."""


class _Drawing(threading.local):
    """What takes the place of the next check on this thread, if anything."""

    instead: Callable[[_Checked], None] | None = None


_drawing = _Drawing()


def is_waiting() -> bool:
    """Whether the next model's check will be put off."""
    return _drawing.instead is not None


def check(model: _Checked) -> None:
    """Check a model that is being built, unless it is the first of a simulation's draw."""
    # Later ones do not wait, since a design may build models until one of them fails.
    instead, _drawing.instead = _drawing.instead, None
    if instead is None:
        model._check_data()
    else:
        instead(model)


def check_late(model: _Checked) -> None:
    """Make a check that was put off. It raises `Missed` if it fails."""
    late(type(model)._check_data, model)


def late[T, R](work: Callable[[R], T], given: R) -> T:
    """Do work that may build or check a model late. It raises `Missed` if that fails."""
    try:
        return work(given)
    except Exception as error:
        raise Missed from error


def draw[T, R](design: Callable[[R], T], rng: R) -> T:
    """Call a design. The caller must `check_late` the model that it returns."""
    waiting: list[_Checked] = []
    try:
        drawn = _call(design, rng, waiting.append)
    except Exception:
        if waiting:  # its error is the one that the design would have met first
            check_late(waiting[0])
        raise
    if waiting and waiting[0] is not drawn:
        check_late(waiting[0])
    return drawn


def draw_again[T, R](design: Callable[[R], T], rng: R, missed: Missed) -> T:
    """Call a design with nothing put off, so that its first model raises the error it missed.

    That error is reused, since a design with a generator of its own now draws another sample.
    """

    def fail(_: _Checked) -> NoReturn:
        raise missed.__cause__ or missed

    return _call(design, rng, fail)


def _call[T, R](design: Callable[[R], T], rng: R, instead: Callable[[_Checked], None]) -> T:
    before, _drawing.instead = _drawing.instead, instead
    try:
        return design(rng)
    finally:
        _drawing.instead = before
