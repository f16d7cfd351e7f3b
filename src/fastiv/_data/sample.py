"""One checked, named sample, and the row mask that all its parts share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastiv._algebra.block import Block
from fastiv._algebra.groups import Groups
from fastiv._data.frames import FrameReader, as_series, is_frame
from fastiv._data.hac import HAC
from fastiv._data.values import as_numbers, missing_rows
from fastiv._errors import IdentificationError, InputError
from fastiv._types import Array, Indices, Mask


class NoRows(InputError):
    def __init__(
        self, message: str = "No rows are left: every row has a missing value or a zero weight."
    ) -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Names:
    variables: Sequence[str]  # endogenous regressors, then the outcome
    controls: Sequence[str]
    instruments: Sequence[str]
    empty_terms: Sequence[str] = ()  # terms of a formula that add no column
    term_sizes: Sequence[int] | None = None  # columns of each instrument term of a formula
    effects: Sequence[str] = ()


@dataclass
class Sample:
    source: Block
    nobs: int
    names: Names
    intercept: bool  # is the first control a column of ones?
    hac: HAC | None
    dropped_rows: dict[str, int]
    index: pd.Index | None  # labels of the user's rows
    kept: Indices | None  # positions among the user's rows; None for all
    formula: Any = None  # the EvaluatedFormula, if there is one
    views: Any = None  # pandas objects on the same memory; while they live, pandas copies on write

    @property
    def cluster_counts(self) -> tuple[int, ...]:
        clusters = self.source.clusters[:2]
        return tuple(groups.count for groups in clusters) if clusters else ()

    @property
    def is_weighted(self) -> bool:
        return self.source.weights is not None

    @property
    def width(self) -> int:
        """The columns of the cross-product: all but the dummies of the largest absorbed factor."""
        levels = sorted([groups.count for groups in self.source.effects])[:-1]
        return len(self.names.controls) + len(self.names.instruments) + sum(levels)

    @property
    def row_labels(self) -> pd.Index:
        return row_labels(self.index, self.kept, self.nobs)

    def without(self, rows: Mask, reason: str) -> "Sample":
        rest = np.flatnonzero(~rows)
        if not len(rest):
            raise IdentificationError(f"No rows are left once those of {reason} are dropped.")
        return replace(
            self,
            source=self.source.take(rest),
            nobs=len(rest),
            dropped_rows={
                **self.dropped_rows,
                reason: self.dropped_rows.get(reason, 0) + self.nobs - len(rest),
            },
            kept=rest if self.kept is None else self.kept[rest],
        )


def row_labels(index: pd.Index | None, kept: Indices | None, nobs: int) -> pd.Index:
    if kept is None:
        return pd.RangeIndex(nobs) if index is None else index
    return pd.Index(kept) if index is None else index[kept]


def label_columns(labels: Any) -> list[Any]:
    """One or several columns of labels, given in any usual way, as a list of columns."""
    if labels is None:
        return []
    if is_frame(labels):
        frame = FrameReader(labels)
        return [frame[name] for name in frame.names]
    if isinstance(labels, np.ndarray) and labels.ndim == 2:
        return list(labels.T)
    is_short_list = isinstance(labels, (list, tuple)) and 0 < len(labels) <= 8
    if is_short_list and all(hasattr(each, "__len__") for each in labels):  # names or columns
        return [as_series(each) for each in labels]
    return [as_series(labels)]


class RowMask:
    """Weights, clusters, and the rows that they and the variables leave usable."""

    def __init__(self, size: int, weights: Any, clusters: Sequence[Any], hac: HAC | None) -> None:
        if hac is not None and not isinstance(hac, HAC):
            raise InputError(f"hac must be a fastiv.HAC, such as HAC(lags=4), not {hac!r}.")
        if len(clusters) > 2:
            raise InputError(f"clusters takes one or two columns, not {len(clusters)}.")
        if clusters and hac is not None:
            raise InputError("A model takes clusters or hac, not both.")
        self.size, self.hac = size, hac
        self.missing: Mask | None = None
        self._read: dict[int, tuple[Groups, object]] = {}  # the labels keep their id in use
        self.weights = None if weights is None else self._read_weights(weights)
        self.clusters = [self.read_labels(labels) for labels in clusters]
        self.effects: list[Groups] = []

    def _read_weights(self, weights: Any) -> Array:
        name = str(getattr(weights, "name", None) or "weights")
        values = np.array(as_numbers(weights, name), dtype=float)
        if values.size != self.size:
            raise InputError("weights must be a single column.")
        self.exclude(missing_rows(values.reshape(-1, 1), [name]))
        if (values < 0).any():
            raise InputError(f"The weights must not be negative, but some in {name!r} are.")
        return values.ravel()

    def read_labels(self, labels: Any) -> Groups:
        if id(labels) not in self._read:  # clusters are often an absorbed factor too
            groups = Groups.of(
                labels if type(labels) is np.ndarray else pd.Series(labels, copy=False)
            )
            self.exclude(groups.codes < 0)
            self._read[id(labels)] = groups, labels
        return self._read[id(labels)][0]

    def exclude(self, missing: Mask | None) -> None:
        if missing is not None and missing.any():
            self.missing = missing if self.missing is None else self.missing | missing

    def unusable(self) -> Mask:
        missing = np.zeros(self.size, dtype=bool) if self.missing is None else self.missing
        return missing if self.weights is None else missing | (self.weights == 0)

    def kept(self) -> Indices | None:
        """The usable rows so far, or None if they are all."""
        if self.size and self.missing is None and (self.weights is None or self.weights.all()):
            return None
        rows = np.flatnonzero(~self.unusable())
        if not len(rows):
            raise NoRows()
        return rows

    def sample(
        self, columns: Any, variables: Array, names: Names, intercept: bool, index: Any
    ) -> Sample:
        """The sample of the usable rows, from columns and variables that have all rows."""
        block, kept = Block(columns, variables, self.weights, (), tuple(self.effects)), self.kept()
        if kept is not None:
            block = block.take(kept)
        block.clusters = self.kept_clusters()
        nobs = len(block.variables)
        return Sample(block, nobs, names, intercept, self.hac, self.dropped(), index, kept)

    def kept_clusters(self) -> tuple[Groups, ...]:
        if not self.clusters:
            return ()
        kept = self.kept()
        ways = [groups if kept is None else groups.take(kept) for groups in self.clusters]
        return (*ways, ways[0].crossed(ways[1])) if len(ways) == 2 else tuple(ways)

    def dropped(self) -> dict[str, int]:
        if self.missing is None and self.weights is None:
            return {}
        missing = 0 if self.missing is None else int(self.missing.sum())
        counts = {"missing": missing, "zero weight": int(self.unusable().sum()) - missing}
        return {reason: count for reason, count in counts.items() if count}
