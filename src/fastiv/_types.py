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

# What a model keeps of each kind of value that depends on an estimator's options.
MOST_RECENT = 64  # values
RECENT_NUMBERS = 2**22  # of eight bytes, 32 MiB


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
    """Keeps values that several fits need, so that each is computed once.

    There is no lock. Threads that race compute a value twice, which does no harm.
    """

    def __init__(self) -> None:
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A value that is kept for good, so its key must be one of a fixed few."""
        try:
            return self._shared[key]
        except KeyError:
            pass
        value = self._shared[key] = compute()
        return value

    def recent(
        self,
        kind: str,
        key: Hashable,
        compute: Callable[[], T],
        size: Callable[[T], float] | None = None,
        least: int = 2,
    ) -> T:
        """A value of a kind that has endless keys, of which only the latest are kept.

        ``size`` gives about how many numbers a value will come to hold, unless they are few. The
        latest ``least`` values are kept however large they are.
        """
        if (entry := self._shared.get(kind, {}).get(key)) is not None:
            return entry[0]
        value = compute()
        # A copy replaces the table, so that none changes while another thread reads it.
        kept = {**self._shared.get(kind, {}), key: (value, size(value) if size else 0)}
        while len(kept) > MOST_RECENT or (
            size and len(kept) > least and sum(held for _, held in kept.values()) > RECENT_NUMBERS
        ):
            del kept[next(iter(kept))]
        self._shared[kind] = kept
        return value

    def forget(self) -> None:
        self._shared = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shared": {}}
