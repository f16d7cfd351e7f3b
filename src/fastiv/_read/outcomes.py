"""The sample of another outcome, or of other endogenous regressors, beside a model's columns."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fastiv._errors import DroppedRowsWarning, InputError
from fastiv._read.frames import FrameReader, as_series, check_aligned
from fastiv._read.from_arrays import read_pieces
from fastiv._read.values import missing_rows, rounded_columns
from fastiv._sample.named_columns import NamedColumns, dense_values, piece_names
from fastiv._sample.sample import Sample, row_labels
from fastiv._types import Mask

_REBUILT = (
    "The gaps of these variables are not those of the model's own, so the rows differ, and the "
    "controls and instruments were factorised again."
)


def matched(sample: Sample, value: object, role: str) -> object:
    """The value on all the user's rows: by label if both have an index, or else by position.

    A row that a labelled value lacks is missing.
    """
    assert sample.origin is not None
    if isinstance(value, str):
        raise InputError(f"{role} must be an array or a column: a model keeps no data frame.")
    size = sample.origin.size
    if not isinstance(value, (pd.Series, pd.DataFrame)) or (
        sample.index is None and len(value) == size
    ):
        check_aligned({"the model's data": range(size), role: value})
        return value
    index = row_labels(sample.index, None, size)
    if value.index.equals(index):
        return value
    if not (index.is_unique and value.index.is_unique):
        raise InputError(
            f"{role} cannot be matched to the model's rows, since labels repeat. Give it the index "
            "of the data, or pass a NumPy array to match rows by position."
        )
    if not index.isin(value.index).any():
        raise InputError(f"The index of {role} has no label in common with the model's data.")
    return value.reindex(index)


def by_gaps(sample: Sample, data: object) -> tuple[list[str], list[list[pd.Series]]]:
    """The names of a frame's columns, and the columns on the user's rows, grouped by gaps."""
    if isinstance(data, Mapping):
        given = list(data.items())
    else:
        frame = FrameReader(data)
        columns = (frame[name] for name in frame.column_names)
        if frame.index is None:
            columns = (column.array for column in columns)
        given = list(zip(frame.column_names, columns, strict=True))
    names, groups = [str(name) for name, _ in given], defaultdict(list)
    if not 0 < len(set(names)) == len(names):
        raise InputError("The outcomes must be one or more columns with different names.")
    for name, (_, value) in zip(names, given, strict=True):
        column = pd.Series(as_series(matched(sample, value, repr(name))), name=name, copy=False)
        column.index = row_labels(sample.index, None, len(column))
        groups[np.packbits(column.isna()).tobytes()].append(column)
    return names, list(groups.values())


def _gaps_in(pieces: Sequence[NamedColumns], size: int) -> Mask:
    """The rows on which any of these columns is missing. Infinity is an error."""
    return _either((missing_rows(*piece) for piece in pieces), size)


def with_outcome(
    sample: Sample, y: object, endog: object, context: Mapping[str, object], called: Sequence[str]
) -> tuple[Sample, bool]:
    """The sample that reading the data afresh would give, and whether it has the same rows.

    ``context`` has the caller's names, for a formula that a pickle has parted from its functions.
    The variables may be ``called`` by other names than their own.
    """
    origin = sample.origin
    assert origin is not None
    outcome = read_pieces(matched(sample, y, "y"), "y", "y")
    if len(piece_names(outcome)) != 1:
        raise InputError(f"y must be one column, not {len(piece_names(outcome))}.")
    if endog is not None:
        given = read_pieces(matched(sample, endog, "endog"), "endog", "x")
        if not given:
            raise InputError("endog has no columns.")
        given = [NamedColumns(values.copy(), names) for values, names in given]
        if called:
            if (count := len(piece_names(given))) != len(called) - 1:
                raise InputError(f"X has {count} columns, and the model has {len(called) - 1}.")
            given = [NamedColumns(dense_values(given), called[:-1])]
            outcome = [NamedColumns(outcome[0].values, called[-1:])]
        origin = origin._replace(endogenous=given, endogenous_gaps=_gaps_in(given, origin.size))
    gaps = _either([_gaps_in(outcome, origin.size), origin.endogenous_gaps], origin.size)
    usable, before = ~_either([gaps, origin.unusable], origin.size), origin.kept
    is_same = bool(usable.all()) if before is None else np.array_equal(usable.nonzero()[0], before)
    if not is_same:
        fresh = origin.read(gaps, not origin.endogenous, context)
        cautions = {str(each): each for each in (*sample.cautions, *fresh.cautions)}
        cautions[_REBUILT] = DroppedRowsWarning(_REBUILT)
        sample = replace(fresh, cautions=tuple(cautions.values()), views=sample.views)
        origin = origin._replace(kept=fresh.kept)

    kept, names = sample.kept, sample.names
    new = [*origin.endogenous, *outcome]
    pieces = new if kept is None else [NamedColumns(values[kept], own) for values, own in new]
    rounded = rounded_columns(new)
    if not origin.endogenous:
        pieces = [NamedColumns(sample.block.variables[:, :-1], names.variables[:-1]), *pieces]
        rounded |= {n: names.rounded[n] for n in names.variables[:-1] if n in names.rounded}
    sample = sample.with_variables(
        dense_values(pieces), names.with_variables(piece_names(pieces), rounded)
    )
    sample.origin = origin
    if origin.endogenous and sample.recipe is not None:
        sample.recipe = sample.recipe.with_endogenous(piece_names(origin.endogenous))
    return sample, is_same


def _either(masks: Iterable[Mask | None], size: int) -> Mask:
    out = np.zeros(size, dtype=bool)
    for mask in masks:
        if mask is not None:
            out |= mask
    return out
