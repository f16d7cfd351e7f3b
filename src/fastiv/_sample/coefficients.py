"""Reading one number for each coefficient, matched by name when the numbers have labels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._errors import InputError, InputWarning, finite_vector, listing, warn
from fastiv._types import Array

type CoefficientsLike = ArrayLike | Mapping[str, float]


class Labelled(tuple[float, ...]):
    """Numbers from a Series or a dict, with their labels, in the form that an estimator holds."""

    labels: tuple[str, ...]

    @classmethod
    def of(cls, labels: Iterable[str], values: Iterable[float]) -> Self:
        made = cls(values)
        made.labels = tuple(labels)
        return made

    def __eq__(self, other: object) -> bool:
        return self.labels == labels_of(other) and super().__eq__(other) is True

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return repr(dict(zip(self.labels, self, strict=True)))


def labels_of(given: object) -> tuple[str, ...]:
    """The text labels of a vector's entries or of a frame's columns, or () if it has none."""
    if isinstance(given, Labelled):
        return given.labels
    keys = given.keys() if isinstance(given, (Mapping, pd.Series, pd.DataFrame)) else ()
    return tuple(keys) if all(isinstance(key, str) for key in keys) else ()


def without_labels(given: CoefficientsLike) -> ArrayLike:
    """A dict's values, or anything else as it is."""
    return list(given.values()) if isinstance(given, Mapping) else given


def read_coefficients(what: str, given: CoefficientsLike) -> tuple[float, ...]:
    """Finite numbers as a tuple, which keeps any labels until the model's names are known."""
    labels, values = labels_of(given), finite_vector(what, without_labels(given))
    if isinstance(given, Mapping) and not labels:
        raise InputError(f"The keys of {what} must be the names of coefficients.")
    return Labelled.of(labels, values) if labels else values


def in_order(what: str, values: ArrayLike, labels: Sequence[str], names: Sequence[str]) -> Array:
    """The values, with their last axis in the order of ``names``, which are as many.

    Labels that are not among the names, such as another package's "const", take the places that
    are left, in their own order.
    """
    array = np.array(values, dtype=float)
    if not labels or tuple(labels) == tuple(names):
        return array
    places = {name: labels.index(name) for name in names if name in labels}
    others = [j for j in range(len(labels)) if j not in places.values()]
    if unplaced := [name for name in names if name not in places]:
        taken = listing(labels[j] for j in others)
        warn(InputWarning(f"In {what}, {taken} was taken to mean {listing(unplaced)}."))
    places |= dict(zip(unplaced, others, strict=True))
    return array[..., [places[name] for name in names]]
