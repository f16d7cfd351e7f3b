"""Putting off a model's factorisation while a simulation draws it, to do it in a batch."""

import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Protocol, TypeVar

import numpy as np

T = TypeVar("T")


class _Checked(Protocol):
    """A model, whose checks raise if its data cannot be used."""

    def _check_data(self) -> None: ...


class _Drawing(threading.local):
    """The frame of the `draw` that this thread is inside, if any, and the models that wait."""

    frame: FrameType | None = None
    waiting: list[_Checked] | None = None


_drawing = _Drawing()


def draw(design: Callable[[np.random.Generator], T], rng: np.random.Generator) -> T:
    """Call a design. The caller must check the model that it returns; any others are checked."""
    before, waiting = (_drawing.frame, _drawing.waiting), list[_Checked]()
    _drawing.frame, _drawing.waiting = sys._getframe(), waiting
    try:
        drawn = design(rng)
    except Exception:
        _check_all(waiting)  # an earlier model's error is the one that the design would have met
        raise
    finally:
        _drawing.frame, _drawing.waiting = before
    _check_all([model for model in waiting if model is not drawn])
    return drawn


def _check_all(models: list[_Checked]) -> None:
    for model in models:
        model._check_data()


def check(model: _Checked) -> None:
    """Check a model that is being built, or put that off if a simulation is drawing it."""
    if _drawing.waiting is None or _may_be_caught():
        model._check_data()
    else:
        _drawing.waiting.append(model)


def _may_be_caught() -> bool:
    """Is the design inside a function with a ``try``, which may count on the model's error?"""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and frame is not _drawing.frame:
        if frame.f_code.co_exceptiontable and not frame.f_globals.get("__name__", "").startswith(
            "fastiv."
        ):
            return True
        frame = frame.f_back
    return False
