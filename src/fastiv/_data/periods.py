"""Turning labels of time into whole numbers of steps, so that gaps keep their length."""

import numpy as np
import pandas as pd

from fastiv._errors import DependenceWarning, InputError
from fastiv._types import Indices

_DAY = np.timedelta64(1, "D")


def time_steps(distinct: np.ndarray | pd.Index, name: str) -> tuple[Indices, list[Warning]]:
    """The step at which each distinct label lies, and a warning if the steps look wrong."""
    labels = pd.Index(distinct)
    if len(labels) < 2:
        return np.zeros(len(labels), dtype=np.intp), []
    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered and labels.categories.inferred_type == "string":
            return labels.codes.astype(np.intp), []
        labels = labels.astype(labels.categories.dtype)
    if labels.dtype.kind in "OMm" and not isinstance(labels, (pd.DatetimeIndex, pd.PeriodIndex)):
        labels = pd.Index(labels.tolist())  # Python's objects and Arrow's types
    if labels.inferred_type == "date":
        labels = pd.DatetimeIndex(labels)

    if isinstance(labels, pd.PeriodIndex):
        steps = labels.asi8 // labels.freq.n
    elif isinstance(labels, pd.DatetimeIndex):
        steps = _date_steps(labels, name)
    elif isinstance(labels, pd.TimedeltaIndex):
        steps = _common_steps(labels.asi8)
    else:
        steps = _whole_numbers(labels, name)
    return steps, _cautions(steps, name, are_numbers=labels.dtype.kind in "iuf")


def _whole_numbers(labels: pd.Index, name: str) -> Indices:
    """The labels as integers. Fractions and text are an error."""
    if labels.dtype.kind in "iuf" or labels.inferred_type == "decimal":
        values = labels.to_numpy(dtype=float)
        is_whole = (np.abs(values) < 2.0**62) & (values == np.floor(values))
        if is_whole.all():
            return labels.to_numpy(dtype=np.intp)
        labels = labels[~is_whole]
    raise InputError(
        f"The time {name!r} must hold whole numbers, dates or Periods, not values such as "
        f"{labels[-1:].tolist()[0]!r}. Convert it with pd.to_datetime, or number the periods."
    )


def _common_steps(ticks: Indices) -> Indices:
    """The ticks counted from the first, in the longest step that reaches all of them."""
    ticks = ticks - ticks.min()
    return ticks // np.gcd.reduce(ticks)


def _date_steps(dates: pd.DatetimeIndex, name: str) -> Indices:
    """The dates as steps of their frequency, which may be months or weekdays."""
    local = dates.tz_localize(None)  # days are of equal length only on the local clock
    days = local.to_numpy().astype("datetime64[D]")
    months = days.astype("datetime64[M]").astype(np.intp)
    are_months = len(np.unique(months)) == len(dates)
    if are_months and (local.is_month_end.all() or local.day.nunique() == 1):
        return _common_steps(months)
    shortest = np.diff(np.sort(days)).min()
    if shortest == _DAY and np.is_busday(days).all():
        return np.busday_count(days.min(), days)
    steps = _common_steps(days.astype(np.intp) if shortest >= _DAY else dates.asi8)
    if np.diff(np.sort(steps)).min() == 1:
        return steps
    if are_months and shortest >= 25 * _DAY:  # such as each month's last trading day
        return _common_steps(months)
    raise InputError(
        f"The dates in {name!r} have no regular frequency. Say which is meant, as with "
        ".dt.to_period('D'), or number the periods."
    )


def _cautions(steps: Indices, name: str, are_numbers: bool) -> list[Warning]:
    """A warning if most steps are gaps, or if the numbers seem to spell dates."""
    gaps = np.sort(np.diff(np.sort(steps)))
    if are_numbers and gaps.max() > 1 and _spell_dates(steps):
        text = "seems to spell dates, as 199012 does, so each new year or month counts as a gap"
    elif (gaps == 1).mean() < 0.25:
        text = f"mostly moves by about {gaps[len(gaps) // 2]} steps, and lags count single steps"
    else:
        return []
    return [
        DependenceWarning(
            f"The time {name!r} {text}. If those are not gaps, give Periods or number the periods "
            "1, 2, 3."
        )
    ]


def _spell_dates(numbers: Indices) -> bool:
    """Do the numbers all read as a year and then a quarter, a month, or a month and a day?"""
    return any(
        ((numbers // size >= 1800) & (numbers // size <= 2200)).all()
        and ((numbers % size >= least) & (numbers % size <= most)).all()
        for size, least, most in ((10, 1, 4), (100, 1, 12), (10_000, 101, 1231))
    )
