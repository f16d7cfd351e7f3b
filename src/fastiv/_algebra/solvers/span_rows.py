"""One block of S = [the dummies of some factors, the largest first; other sparse columns]."""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.sparse_products import csr_parts, from_parts
from fastiv._algebra.storage.totals import NO_WEIGHTS, Totals
from fastiv._types import Array, Sparse
from fastiv.kernels import levels as kernels


class SpanRows:
    """The sparse columns S on some rows, with the rows' weights.

    Values are (rows, p) and stored by columns. Coefficients and totals are (columns of S, p).
    """

    def __init__(
        self, factors: Sequence[Groups], others: Sparse | None, weights: Array | None
    ) -> None:
        self.factors = sorted(factors, key=lambda groups: -groups.count)
        self.others, self.weights = others, weights
        self.starts = [0, *itertools.accumulate([groups.count for groups in self.factors])]
        self.width: int = self.starts[-1] + (0 if others is None else others.shape[1])

    @cached_property
    def columns(self) -> Sparse:
        """The matrix S."""
        others, count = self.others, len(self.factors)
        if not count:
            return others
        size = len(self.factors[0].codes)
        places = np.empty((size, count), dtype=np.int32)
        for j, groups in enumerate(self.factors):
            np.add(groups.codes, self.starts[j], out=places[:, j], casting="unsafe")
        starts = np.arange(size + 1) * count
        dummies = from_parts(starts, places.ravel(), np.ones(count * size), self.starts[-1])
        if others is None:
            return dummies
        both = sparse.hstack([dummies, others], format="csr")
        if not others.data.all():
            both.eliminate_zeros()
        return both

    def subtract(self, coefficients: Array, values: Array) -> None:
        """Overwrite the values with values - S coefficients."""
        for groups, start in zip(self.factors, self.starts, strict=False):
            kernels.subtract_levels(groups.codes, coefficients[start:], values.T)
        if self.others is not None:
            own = coefficients[self.starts[-1] :]
            kernels.subtract_entries(csr_parts(self.others), own, values.T)

    def totals(self, values: Array) -> Totals:
        """The product S' D(weights) values."""
        bare = SpanRows(self.factors, self.others, self.weights)  # which may go to another process
        return Totals(
            (self.width, values.shape[1]), [functools.partial(bare.add, values)], len(values)
        )

    def add(self, values: Array, sums: Array) -> Array:
        """Add the `totals` to ``sums``, and return those."""
        weights = NO_WEIGHTS if self.weights is None else self.weights
        for groups, start in zip(self.factors, self.starts, strict=False):
            kernels.add_levels(groups.codes, weights, values.T, sums[start:])
        if self.others is not None:
            kernels.add_entries(csr_parts(self.others), weights, values.T, sums[self.starts[-1] :])
        return sums


class SpanPass(Protocol):
    """A pass over all the rows of S, which adds up ``work`` on each block."""

    def __call__[T](self, work: Callable[[SpanRows], T], /) -> T: ...
