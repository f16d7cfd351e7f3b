"""Codes for clusters that all the chunks share."""

from collections.abc import Sequence

import pandas as pd

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.ways import intersected, ways_of
from fastiv._read.labels import Labels
from fastiv._types import Indices


class ClusterCodes:
    """A table from a row's cluster labels to codes that are the same in every chunk.

    The labels lead to the row's cell, a combination of all the cluster columns, and the cell to its
    clusters. ``distinct`` has the labels of each cell, and ``ways`` the columns of each way.
    """

    def __init__(self, distinct: pd.DataFrame, ways: Sequence[Sequence[int]]) -> None:
        self.labels = [pd.Index(column.unique()) for _, column in distinct.items()]
        columns = [Groups.of(column) for _, column in distinct.items()]
        cells = columns[0]
        self.pairs: list[pd.Index] = []  # one column at a time, so that the codes cannot overflow
        for groups in columns[1:]:
            codes, pairs = pd.factorize(cells.pair_codes(groups))
            cells = Groups(codes, len(pairs))
            self.pairs.append(pd.Index(pairs))
        examples = cells.examples()
        self.of_cells = intersected([Groups(g.codes[examples], g.count) for g in columns], ways)

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of clusters in each way."""
        return tuple(groups.count for groups in ways_of(self.of_cells))

    def of_rows(self, columns: Sequence[Labels], rows: Indices | slice) -> tuple[Groups, ...]:
        """The clusters of a chunk's usable rows."""
        cells, *others = (
            Groups(labels.get_indexer(own.distinct)[own.codes[rows]], len(labels))
            for own, labels in zip(columns, self.labels, strict=True)
        )
        for groups, pairs in zip(others, self.pairs, strict=True):
            cells = Groups(pairs.get_indexer(cells.pair_codes(groups)), len(pairs))
        return tuple(Groups(each.codes[cells.codes], each.count) for each in self.of_cells)
