"""The ``lag`` of a formula, and a record of the shifts that a formula's code makes."""

import contextlib
import contextvars
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._algebra.storage.groups import Groups
from fastiv._errors import InputError
from fastiv._read.frames import one_per_row
from fastiv._read.labels import read_labels, whole_as_int
from fastiv._read.periods import TimeScale, time_scale
from fastiv._read.reach import spelt_dates
from fastiv._types import Array, Indices, Mask


class Shift(NamedTuple):
    """One call that moved rows: down the column, within groups, or by time."""

    gaps: Mask  # of its result
    groups: Callable[[], Indices] | None = None  # gives each row's code, if it ran within groups
    follows_time: bool = False
    again: Callable[[Array], pd.Series] | None = None  # moves other values in the same way
    doubt: str | None = None  # about how time was read


_shifts: contextvars.ContextVar[list[Shift] | None] = contextvars.ContextVar("shifts", default=None)


@contextlib.contextmanager
def recording(shifts: list[Shift]) -> Iterator[None]:
    """Append to ``shifts`` those that this thread makes, also inside the user's own functions."""
    token = _shifts.set(shifts)
    try:
        yield
    finally:
        _shifts.reset(token)


def noted(
    moved: pd.Series,
    again: Callable[[Array], pd.Series] | None = None,
    groups: Callable[[], Indices] | None = None,
    scale: TimeScale | None = None,
) -> pd.Series:
    """Record that a column is the result of a shift, and pass it on."""
    if (shifts := _shifts.get()) is not None:
        doubt = scale and spelt_dates(scale)
        shifts.append(Shift(np.asarray(pd.isna(moved)), groups, bool(scale), again, doubt))
    return moved


def lag(
    data: pd.Series | np.ndarray,
    offset: int = 1,
    *,
    time: pd.Series | None = None,
    unit: pd.Series | None = None,
    _states: Iterable[dict[str, object]] = (),
) -> pd.Series | np.ndarray:
    """A column's value ``offset`` periods earlier in the same unit, or a gap if there is none.

    Without ``time`` the rows are consecutive periods. The next of ``_states`` keeps the model's
    periods, so that new rows have the same step.
    """
    if time is None:
        if unit is not None:
            raise InputError("lag needs time= with unit=, as in lag(x, 1, time=year, unit=firm).")
        if isinstance(data, pd.Series):
            return data.shift(offset)
        shifted = noted(pd.DataFrame(data).shift(offset), lambda v: pd.Series(v).shift(offset))
        return shifted.to_numpy().reshape(np.shape(data))
    if isinstance(offset, bool) or not isinstance(offset, numbers.Real) or offset % 1:
        raise InputError(f"lag takes a whole number of periods, not {offset!r}.")
    if any(np.shape(each) != (len(data),) for each in (data, time, *[unit] * (unit is not None))):
        raise InputError(
            "lag takes single columns, without quotes, as in lag(x, 1, time=year, unit=firm)."
        )
    index = time.index if isinstance(time, pd.Series) else pd.Series(data).index
    column = one_per_row("The first argument of lag", data, index)  # grouping may have sorted it
    unit = None if unit is None else one_per_row("The unit of lag", unit, index)
    rows, scale = _earlier_rows(int(offset), time, unit, next(iter(_states), {}))

    def moved(values: pd.Series | Array) -> pd.Series:
        return pd.Series(values).reset_index(drop=True).reindex(rows).set_axis(index)

    kind = type(data) if isinstance(data, pd.Series) else pd.Series
    return noted(kind(moved(column)), moved, scale=scale)


def _earlier_rows(
    offset: int, time: pd.Series, unit: pd.Series | None, state: dict[str, object]
) -> tuple[Indices, TimeScale]:
    """For each row, the position of its unit's row so many steps before, or -1; and the steps."""
    name, is_first = str(getattr(time, "name", None) or "time"), "periods" not in state
    periods = read_labels(time, name)
    own = pd.Index(periods.distinct)
    every = own.append(state.setdefault("periods", own)).unique()  # these rows' come first
    scale = time_scale(every, name)
    units = None if unit is None else read_labels(unit, "unit")
    codes = np.zeros(len(time), dtype=np.intp) if units is None else units.codes
    known = np.flatnonzero((periods.codes >= 0) & (codes >= 0))

    earlier = pd.Index(scale.steps).get_indexer(scale.steps - offset)[periods.codes[known]]
    cells = pd.Index(Groups(codes[known], 0).pair_codes(Groups(periods.codes[known], len(every))))
    if not cells.is_unique:
        row = known[cells.duplicated().argmax()]
        whose = "" if units is None else f" for unit {whole_as_int(units.distinct[codes[row]])}"
        raise InputError(
            f"lag needs one row in each period{' of a unit' * bool(whose)}, but {name!r} repeats "
            f"{whole_as_int(own[periods.codes[row]])}{whose}." + " Give unit= too." * (not whose)
        )
    found = cells.get_indexer(np.where(earlier < 0, -1, codes[known] * len(every) + earlier))
    if is_first and (found < 0).all():
        raise InputError(
            f"No row has another {offset} steps before it, since lag counts {name!r} in steps of "
            f"{scale.step}. Give the number of those steps, or number the periods 1, 2, 3."
        )
    rows = np.full(len(time), -1)
    rows[known] = np.where(found < 0, -1, known[found])
    return rows, scale
