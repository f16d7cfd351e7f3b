"""Names for the array types, and two ways to compute a value once."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[np.float64]
Indices = NDArray[np.signedinteger]
Mask = NDArray[np.bool_]
Sparse: TypeAlias = csr_array

T = TypeVar("T")


class lazy(Generic[T]):
    """An attribute computed on first use.

    In Python 3.11 ``functools.cached_property`` holds one lock for all instances, which would
    make threads that fit different models wait for each other.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.name] = self.compute(instance)
        return value


class Shared:
    """Keeps values that several fits need, so that each is computed once."""

    def __init__(self) -> None:
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        try:
            return self._shared[key]
        except KeyError:
            pass
        value = self._shared[key] = compute()
        return value

    def forget(self) -> None:
        self._shared = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shared": {}}
