"""What a design is, and grids of designs."""

import annotationlib
import dataclasses
import inspect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, TypeGuard, cast, overload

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
    """A fault of the whole study and not of one replication, such as a design without a sample."""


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
        The true value of the first coefficient. A subclass may give a dict of several by name.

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


@dataclasses.dataclass(frozen=True, eq=False)  # so that it can be a key, whatever its options
class Settings:
    """The name and the options of a design, which are also its attributes."""

    settings: Mapping[str, object]

    def __getattr__(self, name: str) -> object:
        if name in (own := vars(self).get("settings", {})):  # which is absent while unpickling
            return own[name]
        raise AttributeError(f"The design has no setting {name!r}.")


@dataclasses.dataclass(frozen=True, eq=False)
class FunctionDesign(Settings):
    """The user's function of a generator, with the values of its other arguments."""

    function: Callable[..., Drawn]
    arguments: Mapping[str, object]

    def __call__(self, rng: np.random.Generator) -> Drawn:
        return self.function(rng, **self.arguments)


@overload
def grid[DrawT: Draw](design: Callable[..., DrawT], **options: object) -> list[DrawT]: ...
@overload
def grid(design: Callable[..., Drawn], **options: object) -> list[Draw]: ...
def grid(design: Callable[..., Draw] | Callable[..., Drawn], **options: object) -> Sequence[object]:
    """Make a list of designs, one for every combination of some options.

    Parameters
    ----------
    design : callable
        A design class, such as `HMLNLinear`, or a function ``design(rng, **options)`` that draws a
        sample.
    **options
        Each is one value, or a list of values to cross with the others. For a function, an option
        named ``truth`` is also each design's truth.

    Returns
    -------
    list
        The designs, to pass to `fastiv.simulate`. Their options are their attributes.

    Examples
    --------
    >>> import fastiv as iv
    >>> designs = iv.designs.grid(iv.designs.HNWCS, concentration=[8, 32], moments=[10, 30], n=400)
    >>> [(design.concentration, design.moments) for design in designs]
    [(8, 10), (8, 30), (32, 10), (32, 30)]
    >>> def draw(rng, n, truth):
    ...     z, v, e = rng.standard_normal((3, n))
    ...     return truth * (z + v) + v + e, z + v, z
    >>> [(design.n, design.truth) for design in iv.designs.grid(draw, n=100, truth=[0, 1])]
    [(100, 0), (100, 1)]
    """
    axes = {name: one_or_several(value) for name, value in options.items()}
    try:
        return [design(**each) for each in _crossed(axes)]
    except TypeError:  # only a call shows whether a decorator supplies the missing argument
        if (taken := _options_after_generator(design, options)) is None:
            raise
    axes |= {name: (value,) for name, value in options.items() if isinstance(value, Mapping)}
    name, function = settings(design)["design"], cast("Callable[..., Drawn]", design)
    return [
        FunctionDesign({"design": name, **each}, function, {own: each[own] for own in taken})
        for each in _crossed(axes)
    ]


def _crossed(axes: Mapping[str, Sequence[object]]) -> list[dict[str, object]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _options_after_generator(design: object, options: Mapping[str, object]) -> list[str] | None:
    """The options that a function takes, if it also needs a generator; or else None."""
    if isinstance(design, type) or (signature := signature_of(design, looks_inside=True)) is None:
        return None

    def takes(count: int, names: Collection[str]) -> bool:
        try:
            signature.bind(*[None] * count, **dict.fromkeys(names))
        except TypeError:
            return False
        return True

    if takes(0, options):  # it makes a design
        return None
    for names in (list(options), [name for name in options if name != "truth"]):
        if takes(1, names):
            return names
    return None


def signature_of(function: object, looks_inside: bool) -> inspect.Signature | None:
    """The parameters of the user's function, if Python knows them.

    If it ``looks_inside``, a decorator's wrapper of ``*args`` has those of the function it wraps.
    """
    if not callable(function):
        return None
    lazily = annotationlib.Format.FORWARDREF  # an annotation may name what is never imported
    try:
        outer = inspect.signature(function, follow_wrapped=False, annotation_format=lazily)
        is_open = any(each.kind is each.VAR_POSITIONAL for each in outer.parameters.values())
        if looks_inside and is_open:
            return inspect.signature(function, annotation_format=lazily)
        return outer
    except TypeError, ValueError:
        return None


def settings(design: object) -> dict[str, object]:
    """The columns that identify a design in a tidy frame."""
    if isinstance(design, Settings):
        return dict(design.settings)
    if dataclasses.is_dataclass(design):
        options = {
            f.name: getattr(design, f.name, None) for f in dataclasses.fields(design) if f.repr
        }
        return {"design": type(design).__name__, **options}
    return {"design": getattr(design, "__name__", type(design).__name__)}
