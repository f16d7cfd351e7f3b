"""The rows that a user adds to the foot of a table."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from fastiv._errors import InputError, InputWarning, listing, warn

type Entries = Sequence[object] | Mapping[str, object] | pd.Series

# The ways in which an entry's label may equal a column's, from the strictest.
_READINGS: tuple[Callable[[Hashable], Hashable], ...] = (
    lambda label: label,
    str,
    lambda label: str(label).lower(),
)


def own_rows(rows: Mapping[str, Entries], labels: Sequence[str], digits: int) -> list[list[str]]:
    """The user's rows as text, with each entry under its column. ``labels`` head the columns."""

    def text(entry: object) -> str:
        if isinstance(entry, (float, np.floating)):
            return "" if math.isnan(entry) else f"{entry:.{digits}f}"
        return "" if entry is None else str(entry)

    if not isinstance(rows, Mapping):
        raise InputError("rows must be a dict from each row's name to its entries.")
    return [[str(name), *map(text, _in_order(name, row, labels))] for name, row in rows.items()]


def _in_order(name: str, entries: Entries, labels: Sequence[str]) -> Sequence[object]:
    """A row's entries in the order of the columns: by their labels, if they have the columns'."""
    if not isinstance(entries, (Mapping, pd.Series)):
        if np.shape(np.array(entries, dtype=object)) != (len(labels),):
            raise InputError(
                f"The row {name!r} needs a list of {len(labels)} entries, one a column."
            )
        return entries
    keys, values = list(entries.keys()), [value for _, value in entries.items()]
    places = _places(keys, labels)
    by_label = [None if place is None else values[place] for place in places]
    strays = [key for place, key in enumerate(keys) if place not in places]
    if None not in places or not strays:
        return by_label
    mismatch = (
        f"The row {name!r} has the labels {listing(keys)}, and the columns {listing(labels)}."
    )
    if isinstance(entries, Mapping) or len(keys) != len(labels):
        raise InputError(f"{mismatch} Label it like them, or give a list of {len(labels)} entries.")
    if entries.index.equals(pd.RangeIndex(len(keys))):  # mere positions
        return values
    is_unrelated = len(strays) == len(keys)
    done = "Its entries are shown in order" if is_unrelated else f"It loses {listing(strays)}"
    warn(InputWarning(f"{mismatch} {done}. Label it like them, or give a list."))
    return values if is_unrelated else by_label


def _places(keys: Sequence[Hashable], labels: Sequence[str]) -> list[int | None]:
    """For each column, the position of the one key that names it, or None."""
    found: list[list[int | None]] = [[None] * len(labels)]
    for read in _READINGS:
        places = {read(key): place for place, key in enumerate(keys)}
        if len(places) == len(keys) and len(set(map(read, labels))) == len(labels):
            found.append([places.get(read(label)) for label in labels])
    return min(found, key=lambda places: places.count(None))
