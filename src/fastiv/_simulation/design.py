"""What a design is, and grids of designs."""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fastiv._model import Model
from fastiv._moment_model import MomentModel


class Design(ABC):
    """The base of the built-in designs. Any callable from a generator to a model will also do.

    Attributes
    ----------
    truth : float
        The true value of the first coefficient.
    """

    truth: float

    @abstractmethod
    def __call__(self, rng: np.random.Generator) -> Model | MomentModel:
        """Draw one sample."""


def grid(design: Callable[..., Any], **options: Any) -> list[Any]:
    """A design for every combination of some options.

    Parameters
    ----------
    design : callable
        A design class, such as `HMLNLinear`.
    **options
        Each is one value, or a list of values to cross with the others.

    Returns
    -------
    list
        The designs, to pass to `fastiv.simulate`.
    """
    axes = [
        values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        for values in options.values()
    ]
    return [
        design(**dict(zip(options, values, strict=True))) for values in itertools.product(*axes)
    ]


def settings(design: Any) -> dict[str, Any]:
    """The columns that identify a design in a tidy frame."""
    if dataclasses.is_dataclass(design):
        options = {f.name: getattr(design, f.name) for f in dataclasses.fields(design) if f.repr}
        return {"design": type(design).__name__, **options}
    return {"design": getattr(design, "__name__", type(design).__name__)}
