"""Turning labels of time into whole numbers of steps, so that gaps keep their length."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._errors import InputError
from fastiv._types import Array, Indices

FEW = 0.25  # a share of the moves from one period to the next

_DAY = np.timedelta64(1, "D")
_JITTER = 0.1  # of a step; months written with two decimals, or by their days, stay within it
_NUMBER_THEM = "number the periods, with a different whole number for each"


class TimeScale(NamedTuple):
    """A column of time, read as whole numbers of one step."""

    name: str
    steps: Indices  # at which each distinct label lies
    step: str  # its length, as a message words it
    is_inferred: bool = True  # or did the user list the steps, as categories?
    spells_dates: bool = False


def time_scale(distinct: np.ndarray | pd.Index, name: str) -> TimeScale:
    """Infer the step of time from the distinct labels, and place each of them."""
    labels = pd.Index(distinct)
    if len(labels) < 2:
        return TimeScale(name, np.zeros(len(labels), dtype=np.intp), "1")
    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered and labels.categories.inferred_type == "string":
            return TimeScale(name, labels.codes.astype(np.intp), "1 category", is_inferred=False)
        labels = labels.astype(labels.categories.dtype)
    if labels.dtype.kind in "OMm" and not isinstance(labels, (pd.DatetimeIndex, pd.PeriodIndex)):
        labels = pd.Index(labels.tolist())  # Python's objects and Arrow's types
    if labels.inferred_type == "date":
        labels = pd.DatetimeIndex(labels)

    if isinstance(labels, pd.PeriodIndex):
        return TimeScale(name, labels.asi8 // labels.freq.n, f"1 period of {labels.freqstr!r}")
    if isinstance(labels, pd.DatetimeIndex):
        return TimeScale(name, *_date_steps(labels, name))
    if isinstance(labels, pd.TimedeltaIndex):
        return TimeScale(name, *_common_steps(labels.asi8, labels.unit))
    if labels.dtype.kind in "iuf" or labels.inferred_type == "decimal":
        return _number_scale(labels, name)
    raise InputError(
        f"The time {name!r} must hold numbers, dates or Periods, not values such as "
        f"{labels[-1:].tolist()[0]!r}. Convert text that spells dates with pd.to_datetime, or "
        f"{_NUMBER_THEM}."
    )


def _number_scale(labels: pd.Index, name: str) -> TimeScale:
    """The scale of whole numbers, or of fractions that lie on a regular grid."""
    values = labels.to_numpy(dtype=float)
    is_countable = np.abs(values) < 2.0**62
    is_whole = is_countable & (values == np.floor(values))
    if is_whole.all():
        steps = labels.to_numpy(dtype=np.intp)
        has_gaps = np.ptp(steps) >= len(steps)
        return TimeScale(name, steps, "1", spells_dates=bool(has_gaps) and _spell_dates(steps))
    if not is_countable.all() or (grid := _grid_steps(values)) is None:
        fault = "lies on no regular grid"
    elif _decimals_spell_dates(values):
        fault = "seems to spell a quarter or a month after the point"
    else:
        return TimeScale(name, *grid)
    raise InputError(
        f"The time {name!r} {fault}, with values such as {labels[~is_whole].tolist()[-1]!r}. Give "
        f"Periods, or {_NUMBER_THEM}."
    )


def _grid_steps(values: Array) -> tuple[Indices, str] | None:
    """The values in steps of their shortest gap, and that step. None if it is not their grid."""
    order = np.argsort(values)
    gaps = np.diff(values[order])
    is_single = gaps <= 1.5 * gaps.min()
    step = gaps[is_single].mean()  # which averages out the rounding of the labels
    # Any values lie on a grid that is fine enough, so single steps must be common.
    if is_single.mean() < FEW or step <= 1e-13 * np.abs(values).max():
        return None
    counts = np.rint(gaps / step)
    step = gaps.sum() / counts.sum()
    if np.abs(gaps / step - counts).max() > _JITTER:
        return None
    steps = np.empty(len(values), dtype=np.intp)
    steps[order] = np.append(0, counts.cumsum())
    return steps, f"{step:.3g}"


def _common_steps(ticks: Indices, tick: str) -> tuple[Indices, str]:
    """The ticks counted from the first, in the longest step that reaches all; and that step.

    ``tick`` is "month", "day", or a unit of pandas' durations.
    """
    ticks = ticks - ticks.min()
    size = int(np.gcd.reduce(ticks))
    if tick in ("month", "day"):
        return ticks // size, f"{size:,} {tick}{'s' * (size > 1)}"
    return ticks // size, str(pd.Timedelta(size, tick)).removeprefix("0 days ")


def _date_steps(dates: pd.DatetimeIndex, name: str) -> tuple[Indices, str]:
    """The dates as steps of their frequency, which may be months or weekdays; and that step."""
    local = dates.tz_localize(None)  # days are of equal length only on the local clock
    days = local.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.intp)
    are_months = len(np.unique(months)) == len(dates)
    if are_months and (local.is_month_end.all() or local.day.nunique() == 1):
        return _common_steps(months, "month")
    shortest = np.diff(np.sort(days)).min()
    if shortest == _DAY and np.is_busday(days).all():
        return np.busday_count(days.min(), days), "1 weekday"
    are_days = shortest >= _DAY
    ticks, tick = (days.astype(np.intp), "day") if are_days else (dates.asi8, dates.unit)
    steps, step = _common_steps(ticks, tick)
    if np.diff(np.sort(steps)).min() == 1:
        return steps, step
    if are_months and shortest >= 25 * _DAY:  # such as each month's last trading day
        return _common_steps(months, "month")
    # Days are offered only where they would not merge two of the dates.
    advice = "Say which is meant, as with .dt.to_period('D'), or" if are_days else "Instead,"
    raise InputError(f"The dates in {name!r} have no regular frequency. {advice} {_NUMBER_THEM}.")


def _spell_dates(numbers: Indices) -> bool:
    """Do the numbers all read as a year and then a quarter, a month, or a month and a day?"""
    return any(
        ((numbers // size >= 1800) & (numbers // size <= 2200)).all()
        and ((numbers % size >= least) & (numbers % size <= most)).all()
        for size, least, most in ((10, 1, 4), (100, 1, 12), (10_000, 101, 1231))
    )


def _decimals_spell_dates(values: Array) -> bool:
    """Do the values read as several years, each with a quarter or a month, as 1990.4 does?"""
    years, parts = np.divmod(values, 1)
    return bool(np.ptp(years)) and any(
        (np.abs(parts * size - np.rint(parts * size).clip(1, most)) < _JITTER).all()
        for size, most in ((10, 4), (100, 12))
    )
