"""Warnings about a HAC whose lags reach too far, or not far enough, for the times of its rows."""

import numpy as np

from fastiv._algebra.storage.timeline import Timeline
from fastiv._errors import DependenceWarning
from fastiv._read.periods import FEW, TimeScale
from fastiv._sample.hac import HAC, lag_count
from fastiv._types import Indices

_RENUMBER = "If those are not gaps, number the periods 1, 2, 3."


def series_cautions(hac: HAC, nobs: int) -> list[Warning]:
    """The warning about the lags, if there is one, for rows that are consecutive periods."""
    lags = hac.lags or 0
    return [DependenceWarning(_beyond_series(lags, nobs))] if lags >= nobs else []


def timeline_cautions(hac: HAC, timeline: Timeline, scale: TimeScale) -> list[Warning]:
    """The warnings about the lags and the steps of time, for a HAC that was given ``time``."""
    if timeline.periods.count < 2:  # which is an error
        return []
    found = (
        spelt_dates(scale),
        _too_short(hac, timeline, scale) or _long_moves(scale),
        _too_long(hac.lags or 0, timeline, scale),
    )
    return [DependenceWarning(text) for text in found if text]


def _has_units(timeline: Timeline) -> bool:
    return timeline.units is not None and timeline.units.count > 1


def _typical(gaps: Indices) -> int:
    """The middle one of the gaps."""
    return int(np.partition(gaps, len(gaps) // 2)[len(gaps) // 2])


def spelt_dates(scale: TimeScale) -> str | None:
    """The message if the labels of time are dates written as numbers."""
    if not scale.spells_dates:
        return None
    return (
        f"The time {scale.name!r} seems to spell dates, as 199012 does, so each new year or month "
        f"counts as a gap. {_RENUMBER}"
    )


def _long_moves(scale: TimeScale) -> str | None:
    """The message if most steps are gaps, for no reason that is known."""
    gaps = np.ediff1d(np.sort(scale.steps))
    if scale.spells_dates or not scale.is_inferred or (gaps == 1).mean() >= FEW:
        return None
    return (
        f"The time {scale.name!r} mostly moves by about {_typical(gaps)} steps, and lags count "
        f"single steps of {scale.step}. {_RENUMBER}"
    )


def _too_short(hac: HAC, timeline: Timeline, scale: TimeScale) -> str | None:
    """The message if the lags link few rows to the next in their series."""
    lags, gaps = lag_count(hac, timeline.periods.count), timeline.gaps
    # Beyond half its bandwidth, a tapering kernel gives less weight than lags=1 gives a neighbour.
    reach = lags if hac.kernel == "truncated" else (lags + 1) // 2
    if not lags or (len(gaps) and (gaps <= reach).mean() >= FEW):
        return None
    counted = f"Lags count steps of {scale.step} in the time {scale.name!r}"
    if not len(gaps):
        return (
            f"{counted}, but no unit has two rows, so they link no rows and allow for no "
            "autocorrelation. Give unit= the labels that repeat over time, or leave it out."
        )
    linked = "no" if gaps.min() > lags and hac.kernel != "quadratic-spectral" else "few"
    weight = "" if linked == "no" else " with much weight"
    if _has_units(timeline):
        where, what = "within a unit ", "rows"
        remedy = "give a time that rises by one from a unit's period to its next, such as the year"
    else:
        where, what, remedy = "", "periods", "number the periods 1, 2, 3"
    return (
        f"{counted}, which {where}mostly moves by about {_typical(gaps):,} steps. So lags={lags} "
        f"links {linked} {what}{weight}, and autocorrelation is missed. Use more lags or, if those "
        f"are not gaps, {remedy}."
    )


def _too_long(lags: int, timeline: Timeline, scale: TimeScale) -> str | None:
    """The message if the lags that the user chose reach past the data."""
    if not _has_units(timeline):
        # One long gap stretches the span, but the periods on each side are still all linked.
        periods = timeline.periods.count
        length = min(timeline.span, periods * _typical(timeline.gaps))
        return _beyond_series(lags, periods) if lags >= length else None
    if not 1 < timeline.span <= lags:
        return None
    return (
        f"lags={lags} is beyond the {timeline.span:,} periods of {scale.name!r} that the longest "
        "unit covers, so all the rows of a unit are linked. With more lags the covariance tends "
        "to that of clustering by unit, which clusters= gives with its own small-sample factor."
    )


def _beyond_series(lags: int, periods: int) -> str:
    return (
        f"lags={lags} is too many for {periods:,} periods. As the lags grow, the covariance "
        "shrinks towards zero, so standard errors are too small. Use far fewer lags than periods, "
        "or leave lags out for the default."
    )
