"""Codes for clusters and absorbed effects that all the chunks share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from fastiv import _machine
from fastiv._algebra.storage.groups import Groups, code_labels
from fastiv._algebra.storage.totals import SparseTotals, pair_table
from fastiv._algebra.storage.ways import intersected, ways_of
from fastiv._errors import listing
from fastiv._read.labels import Labels
from fastiv._types import Indices

type Grouping = tuple[str, ...]  # the names of some columns of labels

_LEAST_WAITING = 2**20  # labels, before their repeats are looked for
_NUMBERS_EACH = 12  # that a fit holds for each level, at the least


class Distinct:
    """The distinct combinations of some columns of labels, in the chunks that have been merged."""

    def __init__(self, names: Grouping, parts: list[pd.DataFrame]) -> None:
        self.names, self._parts = names, parts  # the first has no repeats

    @classmethod
    def of(cls, names: Grouping, columns: Sequence[Labels], kept: Indices | None) -> Distinct:
        """Those of one chunk's usable rows."""
        if len(columns) == 1 and kept is None:
            return cls(names, [pd.DataFrame({0: columns[0].distinct})])
        codes = [each.codes if kept is None else each.codes[kept] for each in columns]
        groups = [Groups(own, len(each.distinct)) for own, each in zip(codes, columns, strict=True)]
        cells = intersected(groups, [range(len(groups))])[0]
        rows = Groups.of(cells.codes).examples()
        labels = {j: each.distinct[codes[j][rows]] for j, each in enumerate(columns)}
        return cls(names, [pd.DataFrame(labels)])

    def merged(self, other: Distinct) -> Distinct:
        both = Distinct(self.names, self._parts + other._parts)
        if sum(map(len, both._parts[1:])) > max(len(both._parts[0]), _LEAST_WAITING):
            both.frame()
        return both

    def frame(self) -> pd.DataFrame:
        """A row for each combination."""
        if len(self._parts) > 1:
            whole = pd.DataFrame(
                {j: _end_to_end([p[j] for p in self._parts]) for j in self._parts[0]}
            )
            is_single = whole.shape[1] == 1
            self._parts = [
                pd.DataFrame({0: code_labels(whole[0])[1]})
                if is_single
                else whole.drop_duplicates()
            ]
        _machine.require_memory(
            _NUMBERS_EACH * (count := len(self._parts[0])),
            f"Keeping tables for {count:,} or more levels of {listing(self.names)}",
            "Check that those are not the rows' own ids, or use coarser groups.",
        )
        return self._parts[0]


def _end_to_end(parts: Sequence[pd.Series]) -> pd.Series:
    """The labels as one column. Signed and unsigned integers would otherwise round to floats."""
    whole = pd.concat(parts, ignore_index=True)
    if whole.dtype.kind == "f" and all(np.asarray(each).dtype.kind != "f" for each in parts):
        return pd.concat([each.astype(object) for each in parts], ignore_index=True)
    return whole


class _Dictionary:
    """The position of each label among the distinct ones of all the chunks."""

    def __init__(self, labels: pd.Index) -> None:
        self.labels = labels

    def __getstate__(self) -> dict[str, object]:
        return {"labels": self.labels}

    @cached_property
    def _table(self) -> tuple[int, Indices] | None:
        """For whole numbers in a narrow range, the least, and the position of each from there."""
        if self.labels.dtype != np.int64:
            return None
        least, most = int(self.labels.min()), int(self.labels.max())
        if most - least > 4 * len(self.labels):
            return None
        table = np.full(most - least + 1, -1, dtype=np.min_scalar_type(-len(self.labels)))
        table[self.labels.to_numpy() - least] = np.arange(len(self.labels))
        return least, table

    def groups(self, own: Labels, rows: Indices | slice) -> Groups:
        """The groups of a chunk's usable rows. Only other rows can have unknown labels."""
        if own.distinct.dtype == np.int64 and self._table is not None:
            least, table = self._table
            places = table.take(np.asarray(own.distinct) - least, mode="clip").astype(np.intp)
        else:
            places = self.labels.get_indexer(own.distinct)
        return Groups(places[own.codes[rows]], len(self.labels))


class GroupCodes:
    """A table from a row's labels in some columns to codes that are the same in every chunk.

    The labels lead to the row's cell, which is their combination. ``distinct`` has each cell's.
    """

    def __init__(self, distinct: pd.DataFrame) -> None:
        self.count, self._pairs = len(distinct), list[pd.Index]()
        if distinct.shape[1] == 1:
            self._dictionaries, self._of_cells = [_Dictionary(pd.Index(distinct[0]))], []
            return
        coded = [code_labels(column) for _, column in distinct.items()]
        self._dictionaries = [_Dictionary(pd.Index(labels)) for _, labels in coded]
        cells, *_ = columns = [Groups(codes, len(labels)) for codes, labels in coded]
        for groups in columns[1:]:  # one column at a time, so that the codes cannot overflow
            codes, pairs = pd.factorize(cells.pair_codes(groups))
            cells = Groups(codes, len(pairs))
            self._pairs.append(pd.Index(pairs))
        self._of_cells = [Groups(each.codes[cells.examples()], each.count) for each in columns]

    def cells(self, columns: Sequence[Labels], rows: Indices | slice) -> Groups:
        """The cells of a chunk's usable rows."""
        cells, *others = (
            each.groups(own, rows) for own, each in zip(columns, self._dictionaries, strict=True)
        )
        for groups, pairs in zip(others, self._pairs, strict=True):
            cells = Groups(pairs.get_indexer(cells.pair_codes(groups)), len(pairs))
        return cells


class ClusterCodes:
    """The clusters of each cell of the cluster columns, where ``ways`` has each way's columns."""

    def __init__(self, codes: GroupCodes, ways: Sequence[Sequence[int]]) -> None:
        self._of_cells = intersected(codes._of_cells, ways) if codes._of_cells else ()
        self.counts = tuple(each.count for each in ways_of(self._of_cells)) or (codes.count,)

    def of(self, cells: Groups) -> tuple[Groups, ...]:
        """A block's clusters, from the cells of its rows."""
        found = tuple(Groups(each.codes[cells.codes], each.count) for each in self._of_cells)
        return found or (cells,)


def shared_pairs(inner: Groups, outer: Groups) -> SparseTotals:
    """A block's part of the table that tells whether the inner groups lie within the outer."""
    table = pair_table(inner, outer, None, is_dense=False)
    assert isinstance(table, SparseTotals)
    return table


def is_nested(pairs: SparseTotals) -> bool:
    return bool(pairs.array().nnz == pairs.shape[0])
