"""Names for the array types, and a cache for values that several fits need."""

from collections.abc import Callable, Hashable, Iterable
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[np.float64]
RealArray = NDArray[np.floating | np.integer | np.bool_]  # in whatever type the user stored it
Indices = NDArray[np.signedinteger]
Mask = NDArray[np.bool_]
type Sparse = csr_array


# What a model keeps of each kind of value that depends on an estimator's options.
MOST_RECENT = 64  # values
RECENT_NUMBERS = 2**22  # of eight bytes, 32 MiB


class Shared:
    """A base class with a cache for the values that several fits need.

    There is no lock. Threads that race compute a value twice, which does no harm. The cache is
    left out when the object is pickled.
    """

    def __init__(self) -> None:
        self._shared: dict[Hashable, object] = {}

    def shared[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """The value of ``compute()``, kept for good. The key must be one of a fixed few."""
        try:
            return cast("T", self._shared[key])
        except KeyError:
            pass
        value = self._shared[key] = compute()
        return value

    def keep(self, items: Iterable[tuple[Hashable, object]]) -> None:
        """Give `shared` the values of some keys."""
        self._shared.update(items)

    def has_shared(self, key: Hashable) -> bool:
        """Whether `shared` already has a value for this key."""
        return key in self._shared

    def recent[T](
        self,
        kind: str,
        key: Hashable,
        compute: Callable[[], T],
        size: Callable[[T], float] | None = None,
        least: int = 2,
    ) -> T:
        """The value of ``compute()``, kept only while it is among the latest of its kind.

        ``size`` gives about how many numbers a value will come to hold, unless they are few. The
        latest ``least`` values are kept however large they are.
        """
        if (entry := self._table(kind).get(key)) is not None:
            return cast("T", entry[0])
        value = compute()
        # A copy replaces the table, so that none changes while another thread reads it.
        kept = {**self._table(kind), key: (value, size(value) if size else 0)}
        while len(kept) > MOST_RECENT or (
            size and len(kept) > least and sum(held for _, held in kept.values()) > RECENT_NUMBERS
        ):
            del kept[next(iter(kept))]
        self._shared[kind] = kept
        return value

    def _table(self, kind: str) -> dict[Hashable, tuple[object, float]]:
        """The recent values of one kind with their sizes, the oldest first."""
        table = self._shared.get(kind)
        return table if isinstance(table, dict) else {}

    def forget(self) -> None:
        """Empty the cache."""
        self._shared = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_shared": {}}
