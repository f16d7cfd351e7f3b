"""Finding the usable rows of a model, from its weights, labels and variables."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from fastiv._algebra.space.block import Block
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix, scale_rows
from fastiv._algebra.storage.timeline import Timeline
from fastiv._algebra.storage.ways import MOST_WAYS, intersected
from fastiv._errors import InputError, InputWarning
from fastiv._read.frames import FrameReader, as_series, is_frame
from fastiv._read.labels import (
    Corrections,
    Labels,
    read_labels,
    review_labels,
    rounded_ids,
    whole_as_int,
)
from fastiv._read.no_rows import NoRowsError
from fastiv._read.periods import TimeScale, time_scale
from fastiv._read.reach import series_cautions, timeline_cautions
from fastiv._read.values import as_numbers, missing_rows
from fastiv._sample.hac import HAC
from fastiv._sample.named_columns import NamedColumns
from fastiv._sample.sample import Names, Sample
from fastiv._types import Array, Indices, Mask


def label_columns(labels: object) -> list[object]:
    """One or several columns of labels, given in any usual way, as a list of columns."""
    if labels is None:
        return []
    if is_frame(labels):
        frame = FrameReader(labels)
        return [frame[name] for name in frame.column_names]
    if isinstance(labels, np.ndarray) and labels.ndim == 2:
        return list(labels.T)
    if (
        isinstance(labels, (list, tuple))
        and 0 < len(labels) <= MOST_WAYS
        and all(hasattr(each, "__len__") for each in labels)  # names or columns
    ):
        return [as_series(each) for each in labels]
    return [as_series(labels)]


def cluster_roles(columns: Sequence[object]) -> dict[str, object]:
    """Columns of clusters, under the names that an error gives them."""
    return {f"clusters column {j}" if j else "clusters": each for j, each in enumerate(columns)}


def name_of(column: object, default: str) -> str:
    """The name of a Series, or the default for a column that has none."""
    return str(getattr(column, "name", None) or default)


class RowMask:
    """A collector of the unusable rows and the warnings, while a model's columns are read.

    It also reads and holds the weights, clusters, effects and time, and finally builds the
    `Sample`.

    A chunk cannot judge its labels alone, and is given the ``corrections`` for each column.
    ``ways`` says which columns of ``clusters`` each way crosses; by default each is a way.
    """

    def __init__(
        self,
        size: int,
        weights: object,
        clusters: Sequence[object],
        hac: HAC | None,
        corrections: Mapping[str, Corrections] | None = None,
        frequencies: object = None,
        ways: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.ways = [(j,) for j in range(len(clusters))] if ways is None else ways
        if len(self.ways) > MOST_WAYS:
            raise InputError(f"clusters takes at most {MOST_WAYS} columns, not {len(self.ways):,}.")
        if clusters and hac is not None:
            raise InputError("A model takes clusters or hac, not both.")
        self.size, self.corrections = size, corrections
        self.hac = hac and HAC(hac.lags, hac.kernel)  # without the user's arrays
        self.missing: Mask | None = None  # replaced whenever it grows
        self.gaps: dict[str, int] = {}  # how many rows each column lacks
        self.causes: list[tuple[str, Mask]] = []  # and which
        self.corrected: dict[str, Corrections] = {}  # what its own review found in each column
        self.cautions: dict[str, Warning] = {}  # by their text
        self._read: dict[int, tuple[Labels, object]] = {}  # the column keeps its id in use
        self.weights = None if weights is None else self._read_weights(weights, "weights")
        self.is_weighted = weights is not None
        self.copies: Array | None = None
        if frequencies is not None:
            self._read_frequencies(frequencies)
        self.clusters = [self.grouping(each, name_of(each, "clusters")) for each in clusters]
        self.effects: list[Groups] = []
        # A chunk has no effects here, and is told the factors that are constant within each.
        self.constant_within: Sequence[Collection[object]] = ()
        self._time = None if hac is None or hac.time is None else self._read_time(hac.time)
        unit = hac and hac.unit
        self.units = None if unit is None else self.labels(unit, name_of(unit, "unit"))

    def _read_time(self, time: object) -> tuple[Labels, TimeScale]:
        """The labels of time, and the step at which each distinct one lies."""
        name = name_of(time, "time")
        labels = self.labels(time, name)
        return labels, time_scale(labels.distinct, name)

    def _read_weights(self, weights: object, role: str) -> Array:
        """Read and check a column of weights or frequencies. Its gaps join the mask."""
        name = name_of(weights, role)
        values = np.array(as_numbers(weights, name), dtype=float)
        if values.size != self.size:
            raise InputError(f"{role} must be a single column.")
        self.exclude(missing_rows(values.reshape(-1, 1), [name]), name)
        if (values < 0).any():
            raise InputError(f"The {role} must not be negative, but some in {name!r} are.")
        return values.ravel()

    def _read_frequencies(self, frequencies: object) -> None:
        """Store the frequencies as ``copies``, and multiply the weights by them."""
        if self.hac is not None:
            raise InputError("hac cannot take frequencies: copies of a row have no order in time.")
        copies = np.nan_to_num(self._read_weights(frequencies, "frequencies"), nan=1.0)
        if (copies % 1).any():
            raise InputError(
                f"The frequencies in {name_of(frequencies, 'frequencies')!r} must be whole "
                "numbers. For other weights, use weights=."
            )
        self.copies, self.weights = copies, scale_rows(copies, self.weights)

    def labels(
        self, column: object, name: str, sort: bool = False, as_given: bool = False
    ) -> Labels:
        """Read and check a column of labels. Its gaps join the mask."""
        if not sort and id(column) in self._read:  # clusters are often an absorbed factor too
            return self._read[id(column)][0]
        labels = read_labels(column, name, sort)
        if self.corrections is not None:
            self.caution(rounded_ids(labels.distinct, name))  # other chunks may hold integers
            labels = labels.corrected(self.corrections.get(name, {}))
        elif not as_given:
            self.corrected[name], cautions = review_labels(labels.distinct, name)
            labels = labels.corrected(self.corrected[name])
            self.caution(cautions)
        self.exclude(labels.codes < 0, name)
        if not sort:
            self._read[id(column)] = labels, column
        return labels

    def grouping(self, column: object, name: str) -> Labels:
        """Read a column of clusters or effects, where a MultiIndex has two meanings."""
        if isinstance(column, pd.MultiIndex) and column.nlevels > 1:
            doubt = (
                f"The groups in {name!r} are the combinations of the levels of a MultiIndex. Pass "
                "index.to_frame() for each level by itself, or index.to_flat_index() to confirm."
            )
            self.caution([InputWarning(doubt)])
        return self.labels(column, name)

    def caution(self, warnings: Iterable[Warning]) -> None:
        """Keep warnings for the model to announce, each text once."""
        self.cautions |= {str(warning): warning for warning in warnings}

    def exclude(self, missing: Mask | None, name: str) -> None:
        """Mark these rows as missing, on account of the column with this name."""
        if missing is None or not (count := np.count_nonzero(missing)):
            return
        self.causes.append((name, missing))
        self.gaps[name] = max(self.gaps.get(name, 0), int(count))
        if self.missing is None:
            self.missing = missing
        elif (missing > self.missing).any():
            self.missing = self.missing | missing

    def missing_in(self, names: Collection[str]) -> Mask:
        """The rows that were excluded on account of the columns with these names."""
        own = (missing for name, missing in self.causes if name in names)
        return functools.reduce(np.logical_or, own, np.zeros(self.size, dtype=bool))

    def fork(self) -> RowMask:
        """A mask that goes on from this one's present state, and leaves it as it is."""
        other = object.__new__(RowMask)
        vars(other).update(vars(self), causes=[], _read={}, effects=list(self.effects))
        other.gaps, other.corrected = dict(self.gaps), dict(self.corrected)
        other.cautions = dict(self.cautions)
        return other

    def exclude_gaps(self, piece: NamedColumns) -> None:
        """Exclude the rows on which any of these columns is missing."""
        missing = missing_rows(*piece)
        if missing is not None:
            values, names = piece
            is_dense = isinstance(values, np.ndarray)
            worst = np.isnan(values[:: len(missing) // 1000 + 1]).sum(0).argmax() if is_dense else 0
            self.exclude(missing, names[int(worst)])

    def unusable(self) -> Mask:
        """The rows so far that have a missing value or a zero weight."""
        missing = np.zeros(self.size, dtype=bool) if self.missing is None else self.missing
        return missing if self.weights is None else missing | (self.weights == 0)

    def kept(self) -> Indices | None:
        """The positions of the usable rows so far, or None if all rows are usable."""
        if self.size and self.missing is None and (self.weights is None or self.weights.all()):
            return None
        rows = np.flatnonzero(~self.unusable())
        if not len(rows):
            raise NoRowsError(self.gaps)
        return rows

    def sample(
        self,
        columns: Matrix,
        variables: Array,
        names: Names,
        intercept: bool,
        index: pd.Index | None,
    ) -> Sample:
        """The sample of the usable rows, from columns and variables that have all rows."""
        block, kept = Block(columns, variables, self.weights, (), tuple(self.effects)), self.kept()
        block.copies, block.names = self.copies, names.columns
        if kept is not None:
            block = block.take(kept)
        block.clusters = self.kept_clusters()
        timeline = self.checked_timeline(block.nobs)
        facts = tuple(self.cautions.values()), self.is_weighted, self.copies is not None
        sample = Sample(
            block, block.nobs, names, intercept, self.hac, self.dropped(), index, kept, *facts
        )
        sample.timeline = timeline
        return sample

    def count(self, rows: Mask) -> int:
        """How many rows the marked ones stand for, with their frequencies."""
        return int(rows.sum() if self.copies is None else self.copies @ rows)

    def kept_clusters(self) -> tuple[Groups, ...]:
        """The ways of clustering and then their intersections, on the usable rows."""
        if not self.clusters:
            return ()
        kept, columns = self.kept(), [labels.groups for labels in self.clusters]
        columns = columns if kept is None else [groups.take(kept) for groups in columns]
        return intersected(columns, self.ways)

    def checked_timeline(self, nobs: int) -> Timeline | None:
        """The periods and units of the usable rows, or None if there is no HAC with ``time``.

        Warnings about lags that do not suit those rows join the cautions.
        """
        if self.hac is None:
            return None
        if self._time is None:
            self.caution(series_cautions(self.hac, nobs))
            return None
        (time, scale), units, kept = self._time, self.units, self.kept()
        timeline = Timeline(time.groups, scale.steps, None if units is None else units.groups)
        timeline = timeline if kept is None else timeline.take(kept)
        if units is not None and len(repeats := timeline.repeats):
            row = repeats[0] if kept is None else kept[repeats[0]]
            unit, period = (whole_as_int(each.distinct[each.codes[row]]) for each in (units, time))
            raise InputError(
                f"A unit can have one row in each period, but {len(repeats):,} rows repeat the "
                f"unit and time of another, as for unit {unit} at time {period}. Remove the "
                "duplicates, leave out unit= for Driscoll-Kraay, or cluster by the unit."
            )
        self.caution(timeline_cautions(self.hac, timeline, scale))
        return timeline

    def dropped(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        if self.missing is None and self.weights is None:
            return {}
        missing = 0 if self.missing is None else self.count(self.missing)
        counts = {"missing": missing, "zero weight": self.count(self.unusable()) - missing}
        return {reason: count for reason, count in counts.items() if count}
