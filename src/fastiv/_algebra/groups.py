"""A partition of the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fastiv._types import Array, Indices, Mask
from fastiv.kernels.groups import bridges, group_sums


@dataclass(frozen=True)
class Groups:
    """Each row's group, coded from 0 to ``count`` - 1."""

    codes: Indices
    count: int

    @classmethod
    def of(cls, labels: Any) -> "Groups":
        """Code any labels in order of appearance."""
        codes, distinct = pd.factorize(labels)
        return cls(codes, len(distinct))

    def pair_codes(self, other: "Groups") -> Indices:
        """For each row, a code for its pair of groups."""
        return self.codes * other.count + other.codes

    def crossed(self, other: "Groups") -> "Groups":
        return Groups.of(self.pair_codes(other))

    def take(self, rows: Indices) -> "Groups":
        return Groups.of(self.codes[rows])

    def sums(self, values: Array | None) -> Array:
        """Group totals of a vector or of each column. None stands for a vector of ones."""
        if values is None or values.ndim == 1:
            return np.bincount(self.codes, values, self.count).astype(float, copy=False)
        return group_sums(self.codes, self.count, values)

    def examples(self, among: Indices | None = None) -> Indices:
        """One row of each group."""
        among = np.arange(len(self.codes)) if among is None else among
        rows = np.empty(self.count, dtype=np.intp)
        rows[self.codes[among]] = among
        return rows

    def sole_links(self, other: "Groups") -> Mask:
        """The rows that alone connect their two groups, singletons among them.

        The dummies of the two factors fit such a row exactly.
        """
        right = other.codes + self.count
        nodes = Groups(np.concatenate([self.codes, right]), self.count + other.count)
        ends = nodes.summing(None).tocsr()
        edges = ends.indices.astype(np.intp) % len(right)
        return bridges(self.codes, right, ends.indptr.astype(np.intp), edges)

    def summing(self, weights: Array | None) -> Any:
        """The sparse matrix that takes weighted group totals."""
        size = len(self.codes)
        entries = np.ones(size) if weights is None else weights
        return sparse.csc_array((entries, self.codes, np.arange(size + 1)), (self.count, size))
