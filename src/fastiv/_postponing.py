"""Putting off a model's factorisation while a simulation draws it, to do it in a batch."""

import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class _Drawing(threading.local):
    """The frame of the `draw` that this thread is inside, if any."""

    frame: FrameType | None = None


_drawing = _Drawing()


def draw(design: Callable[[np.random.Generator], T], rng: np.random.Generator) -> T:
    """Call a design, whose model may put off its checks. The caller must run them later."""
    before, _drawing.frame = _drawing.frame, sys._getframe()
    try:
        return design(rng)
    finally:
        _drawing.frame = before


def can_wait() -> bool:
    """May the model that is being built put off its checks?

    It may inside `draw`, unless the design has a ``try``, which may count on the model's error.
    """
    if _drawing.frame is None:
        return False
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame is not _drawing.frame:
        if frame.f_code.co_exceptiontable and not frame.f_globals.get("__name__", "").startswith(
            "fastiv."
        ):
            return False
        frame = frame.f_back
    return True
