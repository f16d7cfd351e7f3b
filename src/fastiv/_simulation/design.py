"""What a design is, and grids of designs."""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fastiv._base_model import BaseModel
from fastiv._estimators.base import one_or_several
from fastiv._model import Model
from fastiv._moment_model import MomentModel

Draw = Callable[[np.random.Generator], BaseModel]  # a `Design`, or the user's own function


class Design(ABC):
    """A recipe for simulated samples, and the base class of the built-in designs.

    Calling it with a NumPy generator draws one model. `fastiv.simulate` also takes a plain
    function that does the same.

    Attributes
    ----------
    truth : float
        The true value of the first coefficient.

    Examples
    --------
    >>> import fastiv as iv
    >>> class OneInstrument(iv.designs.Design):
    ...     truth = 2.0
    ...
    ...     def __call__(self, rng):
    ...         z, v, e = rng.standard_normal((3, 200))
    ...         return iv.Model.from_arrays(self.truth * (z + v) + v + e, z + v, z)
    >>> study = iv.simulate(OneInstrument(), ["2sls"], reps=100, seed=2)
    >>> study.summary()[["median_bias", "coverage"]].round(2).T
    estimator    2sls
    median_bias  0.01
    coverage     0.94
    """

    truth: float

    @abstractmethod
    def __call__(self, rng: np.random.Generator) -> Model | MomentModel:
        """Draw one sample."""


def grid[DrawT: Draw](design: Callable[..., DrawT], **options: object) -> list[DrawT]:
    """Make a list of designs, one for every combination of some options.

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

    Examples
    --------
    >>> import fastiv as iv
    >>> designs = iv.designs.grid(iv.designs.HNWCS, concentration=[8, 32], moments=[10, 30], n=400)
    >>> [(design.concentration, design.moments) for design in designs]
    [(8, 10), (8, 30), (32, 10), (32, 30)]
    """
    axes = map(one_or_several, options.values())
    return [
        design(**dict(zip(options, values, strict=True))) for values in itertools.product(*axes)
    ]


def settings(design: object) -> dict[str, object]:
    """The columns that identify a design in a tidy frame."""
    if dataclasses.is_dataclass(design):
        options = {f.name: getattr(design, f.name) for f in dataclasses.fields(design) if f.repr}
        return {"design": type(design).__name__, **options}
    return {"design": getattr(design, "__name__", type(design).__name__)}
