"""While a simulation draws a sample, its model may wait to be factorised with a whole batch."""

import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class _Drawing(threading.local):
    frame: FrameType | None = None


_drawing = _Drawing()


def draw(design: Callable[[np.random.Generator], T], rng: np.random.Generator) -> T:
    """Call a design. The caller must see to it that the model is checked."""
    before, _drawing.frame = _drawing.frame, sys._getframe()
    try:
        return design(rng)
    finally:
        _drawing.frame = before


def can_wait() -> bool:
    """Is this a draw? A design with a ``try`` may count on a model's error, so it gets that now."""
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
