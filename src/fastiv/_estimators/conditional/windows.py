"""The kernel weights w_ij of a bandwidth, as operations on vectors. No n x n matrix is formed."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from fastiv import _machine
from fastiv._errors import InputError
from fastiv._sample.conditioning import Conditioning
from fastiv._types import Array, Indices, Mask, Sparse
from fastiv.kernels import windows as kernels


class Layout:
    """The rows sorted by cell and conditioning variables. All vectors here are in that order."""

    def __init__(self, conditioning: Conditioning) -> None:
        z, cells = conditioning.continuous, conditioning.cells
        self.names, self.dimension, self.nobs = conditioning.names, len(z), z.shape[1]
        keys = (*z[::-1], cells.codes) if cells.count > 1 or not len(z) else tuple(z[::-1])
        self.order = np.lexsort(keys) if len(keys) > 1 else np.argsort(keys[0])
        self.cells = cells.codes[self.order]
        self.z = np.take(z, self.order, axis=1) if len(z) else np.zeros((1, self.nobs))
        self.default_bandwidth = 2.34 * z.std(axis=1, ddof=1) * self.nobs ** (-1 / (4 + len(z)))

    @cached_property
    def distinct(self) -> tuple[Indices, Indices]:
        """The first row of each run of tied rows, which share a window, and the run's length."""
        is_new = (np.diff(self.z, axis=1) != 0).any(axis=0) | (np.diff(self.cells) != 0)
        firsts = np.flatnonzero(np.append(True, is_new))
        return firsts, np.diff(firsts, append=self.nobs)


class Windows:
    """Each row's neighbours at one bandwidth, with sums and means over them.

    The kernel weights are k_ij, and w_ij is k_ij over its window's total. The neighbours of row i
    lie among the rows from ``lo[i]`` up to ``hi[i]``.
    """

    def __init__(self, layout: Layout, bandwidths: Array) -> None:
        self.layout, self.z = layout, layout.z
        self.bandwidths = np.array(bandwidths if layout.dimension else [1.0], dtype=float)
        self.lo, self.hi = kernels.ranges(layout.cells, self.z[0], self.bandwidths[0])
        self.is_sliding = len(self.z) == 1

    @cached_property
    def pairs(self) -> float:
        """How many pairs of rows one visit of every distinct window looks at."""
        return float((self.hi - self.lo)[self.layout.distinct[0]].sum())

    @cached_property
    def _ones(self) -> Array:
        return np.ones((1, self.layout.nobs))

    @cached_property
    def totals(self) -> Array:
        """Each window's sum of kernel weights."""
        return self.sums(self._ones)[0]

    @cached_property
    def s(self) -> Array:
        """Each window's sum of w_ij^2, the reciprocal of its effective size."""
        return np.minimum(self.sums(self._ones, power=2)[0] / self.totals**2, 1.0)

    @cached_property
    def _members(self) -> Indices:
        """How many rows each window has."""
        return (
            self.hi - self.lo
            if self.is_sliding
            else self.sums(self._ones, power=0)[0].astype(np.intp)
        )

    @property
    def _most_stored(self) -> int:
        return 0 if self.is_sliding else min(1000 * self.layout.nobs, 10**7)

    def size(self) -> int:
        """About how many numbers it will hold at most, which is known before it holds them."""
        return 7 * self.layout.nobs + 2 * min(int((self.hi - self.lo).sum()), self._most_stored)

    @cached_property
    def _stored(self) -> Sparse | None:
        """The sparse matrix k, if it is small. Otherwise each sum finds its neighbours again."""
        starts = np.append(0, self._members.cumsum())
        if starts[-1] > self._most_stored:
            return None
        lists = kernels.neighbour_lists(self.z, self.bandwidths, self.lo, self.hi, starts)
        return sparse.csr_array((*lists, starts), shape=(self.layout.nobs,) * 2)

    @cached_property
    def has_neighbour(self) -> Mask:
        """Whether each window holds more than its own row. It refuses if none does."""
        members = self._members
        if not (members > 1).any():
            raise InputError(
                "No window holds more than its own row. Use a wider bandwidth, or fewer "
                "conditioning variables."
            )
        return members > 1

    def sums(self, values: Array, power: int = 1) -> Array:
        """Each window's sum over j of k_ij^power values_j, for each row of ``values``."""
        values = np.ascontiguousarray(values)
        if self.is_sliding:
            out = np.empty(values.shape)
            for row, target in zip(values, out, strict=True):
                kernels.sliding_sums(
                    self.z[0], self.bandwidths[0], self.lo, self.hi, row, power == 2, target
                )
            return out
        if power == 1 and self._stored is not None:
            return np.array([self._stored @ row for row in values])
        rows, counts = self.layout.distinct
        parts = self.split(
            lambda part: kernels.listed_sums(
                self.z, self.bandwidths, rows[part], self.lo, self.hi, values, power
            ),
            rows,
            len(values),
        )
        return np.repeat(np.hstack(parts), counts, axis=1)

    def means(self, values: Array) -> Array:
        """Each window's weighted mean, the sum over j of w_ij values_j."""
        return self.sums(values) / self.totals

    def means_of_others(self, values: Array) -> Array:
        """Each window's weighted mean without its own row."""
        return (self.sums(values) - values) / (self.totals - 1)

    def split[T](self, work: Callable[[slice], T], rows: Indices, visits: int) -> list[T]:
        """Run ``work`` on ranges of ``rows`` whose windows are about equal in total size."""
        operations = 30.0 * self.pairs * visits
        if operations < _machine.WORTH_THREADS:
            return [work(slice(None))]
        cost = np.cumsum((self.hi - self.lo)[rows])

        def run(start: int, stop: int) -> T:
            return work(slice(*cost.searchsorted([start, stop], side="right")))

        return _machine.split(run, int(cost[-1]), operations)

    def tile(self, start: int, stop: int) -> tuple[int, Array]:
        """The first column, and the dense weights, of a range of rows."""
        values = kernels.dense_tile(self.z, self.bandwidths, self.lo, self.hi, start, stop)
        return int(self.lo[start]), values / self.totals[start:stop, None]
