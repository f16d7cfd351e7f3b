"""What the index and the columns of the data say about the order of the rows in time."""

import contextlib
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from fastiv._algebra.storage.groups import Groups
from fastiv._errors import DependenceWarning, InputError
from fastiv._read.frames import FrameReader, holds_dates
from fastiv._read.labels import read_labels
from fastiv._read.periods import time_scale
from fastiv._read.values import as_numbers
from fastiv._types import Array, Indices

_DATES = {"date", "time", "year"}  # names that make any column a measure of time
_PERIODS = _DATES | {"t", "yr", "period", "wave", "quarter", "qtr", "month", "week", "day"}
_PERIODS |= {"season", "weekday", "dow", "hour"}  # the same, among effects and index levels
_ISO_DATE = re.compile(r"\d{4}(-\d\d|Q\d|$)")


class TimeOrder:
    """A guess at which columns are time and which are units, for warnings about row order.

    It looks at the levels of the index, the absorbed factors and the frame's columns of dates,
    unless the ``time`` is given.
    """

    def __init__(
        self,
        index: pd.Index | None,
        effects: Mapping[str, object],
        frame: FrameReader | None = None,
        time: object = None,
    ) -> None:
        self.index, self.effects, self.frame, self.time = index, effects, frame, time

    def __len__(self) -> int:
        return 0 if self.frame is None else len(self.frame)

    @cached_property
    def labels(self) -> dict[str, object]:
        """The absorbed factors and the levels of the index, by name."""
        labels, index = dict(self.effects), self.index
        if index is not None and (index.nlevels > 1 or index.name or holds_dates(index)):
            for j, name in enumerate(index.names):
                labels[str(name or f"index level {j}")] = index.get_level_values(j)
        return labels

    def _is_time(self, name: str) -> bool:
        words = re.split(r"[\W_]+", name.lower())
        return holds_dates(self.labels[name]) or not _PERIODS.isdisjoint(words)

    @cached_property
    def unit(self) -> tuple[str, Groups] | None:
        """The name and groups of the factor that most likely marks a panel's units.

        It is the one with the most levels that is not a time, and does not just number the rows.
        """
        factors = [
            (name, read_labels(labels, name).groups)
            for name, labels in self.labels.items()
            if not self._is_time(name)
        ]
        repeating = [each for each in factors if 1 < each[1].count < len(each[1].codes)]
        return max(repeating, key=lambda each: each[1].count, default=None)

    @cached_property
    def times(self) -> dict[str, object]:
        """Each measure of time, by name."""
        if self.time is not None:
            return {str(getattr(self.time, "name", None) or "time"): self.time}
        times = {name: labels for name, labels in self.labels.items() if self._is_time(name)}
        if (frame := self.frame) is not None:
            for name, are_dates in frame.are_dates().items():
                is_candidate = frame.names[name] == 1 and (are_dates or str(name).lower() in _DATES)
                if is_candidate and (are_dates or _may_count_time(frame[name])):
                    times[str(name)] = frame[name]
        return times

    @cached_property
    def steps(self) -> dict[str, Indices]:
        """For each measure of time, whether it falls, stays or rises from one row to the next."""
        steps = {}
        for name, labels in self.times.items():
            with contextlib.suppress(InputError):  # mixed types have no order to check
                steps[name] = _steps(labels, name)
        return steps

    @property
    def _is_one_series(self) -> bool:
        """Does some measure of time rise on every row, or fall on every row?"""
        return any(abs(steps.sum()) == len(steps) for steps in self.steps.values())

    @property
    def is_panel(self) -> bool:
        """Do the data look like a panel, with units or with a date that starts again?"""
        if self._is_one_series:
            return False
        restarts = [steps for name, steps in self.steps.items() if name.lower() in _DATES]
        return self.unit is not None or any(
            (s < 0).any() and (s > 0).mean() >= 0.5 for s in restarts
        )

    def fault(self, groups: Indices | None) -> str:
        """What is wrong with taking the rows of each group for consecutive periods, or ""."""
        order = np.arange(len(self)) if groups is None else np.argsort(groups, kind="stable")
        within = slice(None) if groups is None else np.diff(groups[order]) == 0
        moves = {}
        for name in self.steps:
            places = _places(self.times[name], name)
            move = np.diff(places[order])[within]
            is_cycle = self.time is None and not (
                name.lower() in _DATES or holds_dates(self.times[name])
            )
            is_turn = is_cycle & (move == np.nanmin(places) - np.nanmax(places))
            moves[name] = np.where(is_turn & (move < -1), 1.0, move)  # as from December to January
        is_next = np.any([move == 1 for move in moves.values()], axis=0)
        for said, is_wrong in (("runs backwards", np.less), ("has gaps", np.greater)):
            for name, move in moves.items():
                if count := np.count_nonzero(is_wrong(move, 0) & ~is_next):
                    return (
                        f"goes by the order of the rows, in which {name!r} {said} {count:,} times"
                    )
        return ""

    def hac_cautions(self) -> list[Warning]:
        """A warning if neighbouring rows do not seem to be neighbouring periods."""
        if self._is_one_series:
            return []
        advice = "hac takes neighbouring rows for neighbouring periods"
        within: np.ndarray | slice = slice(None)
        if self.unit is not None:
            name, groups = self.unit
            within = np.diff(groups.codes) == 0
            if within.mean() < 1 / 3:
                return [
                    DependenceWarning(
                        f"{advice}, but in this panel the rows of one {name!r} are not together. "
                        f"Give HAC time= and unit={name!r}, or time= alone for Driscoll-Kraay; or "
                        f"cluster by {name!r}."
                    )
                ]
        shares = [min((s[within] < 0).mean(), (s[within] > 0).mean()) for s in self.steps.values()]
        if (
            min(shares, default=0) < 0.3
        ):  # in order, the quarter of the year falls a fourth of the time
            return []
        name = next(iter(self.steps))
        return [
            DependenceWarning(
                f"{advice}, but the rows are not in the order of {name!r}. Give HAC time=, and "
                "unit= for lags within the units of a panel."
            )
        ]


def _may_count_time(column: pd.Series) -> bool:
    """Does the column hold whole numbers, dates, or text that sorts as dates do?

    Fractions are mostly durations.
    """
    some = column.iloc[:: len(column) // 100 + 1].dropna()
    if some.dtype.kind in "iuf":
        return bool((np.floor(as_numbers(some, "")) == as_numbers(some, "")).all())
    return all(_ISO_DATE.match(str(each)) for each in some)


def _places(labels: object, name: str) -> Array:
    """Each row's time in steps, or its rank if the times have no regular step. A gap is NaN."""
    codes, distinct = read_labels(labels, name, sort=True)
    try:
        steps = time_scale(distinct, name).steps
        steps = (steps - steps.min()) // max(np.gcd.reduce(steps - steps.min()), 1)
    except InputError, ValueError:
        steps = np.arange(len(distinct))
    return np.append(steps, np.nan)[codes]


def _steps(labels: object, name: str) -> Indices:
    """Whether time falls, stays or rises from row to row. A gap keeps the time before it."""
    codes = read_labels(labels, name, sort=True).codes
    known = np.where(codes >= 0, np.arange(len(codes)), (codes >= 0).argmax())
    return np.sign(np.diff(codes[np.maximum.accumulate(known)]))
