"""What a design is, and grids of designs."""

import dataclasses
import inspect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeGuard

import numpy as np

from fastiv._base_model import BaseModel
from fastiv._errors import InputError, listing
from fastiv._estimators.base import one_or_several
from fastiv._model import Model
from fastiv._moment_model import MomentModel
from fastiv._read.from_arrays import Arrays
from fastiv._sample.input_types import MatrixLike
from fastiv._types import Array

_ARGUMENTS = set(inspect.signature(Model.from_arrays).parameters)
_FLOAT = np.dtype(np.float64)
_NEEDED = {"y", "endog", "instruments"}
_COMMON = _NEEDED | {"controls", "intercept", "weights", "clusters"}


class Variables(NamedTuple):
    """An outcome and regressors, and the function that sets them beside a model's own columns."""

    y: MatrixLike
    endog: MatrixLike
    model_of: Callable[[object, object], Model]


type Drawn = BaseModel | tuple[object, ...] | Mapping[str, object]
type Draw = Callable[[np.random.Generator], Drawn]  # a `Design`, or the user's own function


class Unusable(InputError):
    """A design returns something that is no sample, so it is not one replication that fails."""


def is_floats(value: object) -> TypeGuard[Array]:
    """Whether this is a plain NumPy array of float64."""
    return type(value) is np.ndarray and value.dtype == _FLOAT


def as_arrays(drawn: object) -> BaseModel | Arrays | Variables | Mapping[str, MatrixLike]:
    """What a design returned, as `Arrays` if it is no more than those."""
    if isinstance(drawn, (Variables, Arrays, Model, MomentModel)):
        return drawn
    if isinstance(drawn, tuple) and len(drawn) in (3, 4):
        return Arrays(*drawn)
    if isinstance(drawn, Mapping) and _NEEDED <= drawn.keys() <= _ARGUMENTS:
        return Arrays(**drawn) if drawn.keys() <= _COMMON else drawn
    given = f" with the keys {listing(drawn)}" if isinstance(drawn, Mapping) else ""
    raise Unusable(
        "A design must return a Model or MomentModel, or the arguments of Model.from_arrays as a "
        f"dict or as (y, endog, instruments[, controls]), not {type(drawn).__name__}{given}."
    )


def model_of(given: Arrays | Variables) -> Model:
    if isinstance(given, Variables):
        return given.model_of(given.y, given.endog)
    return Model.from_arrays(**given._asdict())


def as_model(drawn: object) -> BaseModel:
    """The model of what a design returned."""
    drawn = as_arrays(drawn)
    if isinstance(drawn, (Arrays, Variables)):
        return model_of(drawn)
    return drawn if isinstance(drawn, BaseModel) else Model.from_arrays(**drawn)  # type: ignore[arg-type]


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


class ArrayDesign(Design):
    """A design that can hand a simulation its arrays, which spares building a model of each."""

    @abstractmethod
    def _arrays(self, rng: np.random.Generator) -> Arrays | Variables:
        """Draw one sample."""

    def __call__(self, rng: np.random.Generator) -> Model:
        return model_of(self._arrays(rng))


def quickest(design: Draw) -> Draw:
    """The function that draws a design's samples with the least work."""
    is_plain = isinstance(design, ArrayDesign) and type(design).__call__ is ArrayDesign.__call__
    return design._arrays if isinstance(design, ArrayDesign) and is_plain else design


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
