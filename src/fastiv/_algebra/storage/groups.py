"""Partitions of the rows into groups, such as clusters or the levels of a factor."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from fastiv._algebra.storage.sparse_products import from_parts
from fastiv._types import Array, Indices, Sparse
from fastiv.kernels import groups as kernels

MANY_LABELS = 100_000


def code_labels(
    labels: np.ndarray | pd.Series, sort: bool = False
) -> tuple[Indices, np.ndarray | pd.Index]:
    """Each label's code and the distinct labels, as `pandas.factorize` gives them.

    Many whole numbers in a narrow range are looked up instead of hashed, which is faster.
    """
    if len(labels) < MANY_LABELS or not (
        isinstance(labels.dtype, np.dtype) and labels.dtype.kind == "i"
    ):
        return pd.factorize(labels, sort=sort)
    values = np.ascontiguousarray(labels, dtype=np.int64).view()
    values.flags.writeable = False  # like pandas' own, so that the kernel is compiled once
    least, most = int(values.min()), int(values.max())
    if most - least > 2 * len(values):
        return pd.factorize(labels, sort=sort)
    table, codes = np.full(most - least + 1, -1), np.empty(len(values), dtype=np.intp)
    if sort:
        present = np.flatnonzero(np.bincount(values - least if least else values))
        table[present] = np.arange(len(present))
    kernels.code_integers(values, least, table, codes)
    present = np.flatnonzero(table >= 0)
    distinct = np.empty(len(present), dtype=np.int64)
    distinct[table[present]] = present + least
    return codes, distinct


@dataclass(frozen=True)
class Groups:
    """A partition of the rows: each row's group, coded from 0 to ``count`` - 1."""

    codes: Indices
    count: int

    @classmethod
    def of(cls, labels: np.ndarray | pd.Series) -> Groups:
        """The groups of equal labels, coded in order of appearance."""
        codes, distinct = code_labels(labels)
        return cls(codes, len(distinct))

    def pair_codes(self, other: Groups) -> Indices:
        """For each row, a code for its pair of groups."""
        return self.codes * other.count + other.codes

    def crossed(self, other: Groups) -> Groups:
        """The intersections of these groups with the other's."""
        return Groups.of(self.pair_codes(other))

    def is_nested_in(self, other: Groups) -> bool:
        """Whether each of these groups lies within one of the other's."""
        if self.count < other.count:
            return False
        if self.count == other.count and (
            self.codes is other.codes or np.array_equal(self.codes, other.codes)
        ):
            return True
        owners = np.empty(self.count, dtype=np.min_scalar_type(other.count))  # to stay in the cache
        for rows in (slice(MANY_LABELS), slice(None)):  # the first rows mostly show that it is not
            codes, others = self.codes[rows], other.codes[rows].astype(owners.dtype)
            owners[codes] = others
            if not np.array_equal(owners[codes], others):
                return False
        return True

    def take(self, rows: Indices) -> Groups:
        """The groups of some rows, coded afresh so that none is empty."""
        return Groups.of(self.codes[rows])

    def cut(self, rows: slice) -> Groups:
        """The groups of a range of rows, with the same codes."""
        return Groups(self.codes[rows], self.count)

    def sums(self, values: Array | None) -> Array:
        """Group totals of a vector or of each column. None stands for a vector of ones."""
        if values is not None and self._suits_columns(values):
            sums = np.zeros((values.size // len(values), self.count))
            kernels.add_column_sums(self.codes, values.T.reshape(len(sums), -1), sums)
            return sums[0] if values.ndim == 1 else sums.T.copy()
        if values is None or values.ndim == 1:
            return np.bincount(self.codes, values, self.count).astype(float, copy=False)
        sums = np.zeros((self.count, values.shape[1]))
        if sums.size:
            kernels.add_group_sums(self.codes, values, sums)
        return sums

    def _suits_columns(self, values: Array) -> bool:
        """Whether these are long columns, with totals so few that they stay in the cache."""
        is_long = len(values) == len(self.codes) > max(50_000, 20 * self.count) and values.size > 0
        return is_long and values.flags.f_contiguous and values.dtype == np.float64

    def examples(self, among: Indices | None = None) -> Indices:
        """The position of one row of each group: the last of its rows in ``among``."""
        among = np.arange(len(self.codes)) if among is None else among
        rows = np.empty(self.count, dtype=np.intp)
        rows[self.codes[among]] = among
        return rows

    def summing(self, weights: Array | None) -> sparse.csc_array:
        """The sparse matrix that takes weighted group totals."""
        size = len(self.codes)
        entries = np.ones(size) if weights is None else weights
        return sparse.csc_array((entries, self.codes, np.arange(size + 1)), (self.count, size))

    def dummies(self) -> Sparse:
        """The sparse matrix with a dummy column for each group."""
        size = len(self.codes)
        return from_parts(np.arange(size + 1), self.codes, np.ones(size), self.count)
