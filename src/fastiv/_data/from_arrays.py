"""A sample from arrays."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fastiv._algebra.storage import ones, side_by_side
from fastiv._data.frames import FrameReader, as_series, check_aligned, is_frame
from fastiv._data.hac import HAC
from fastiv._data.named_columns import NamedColumns, dense_values, piece_names
from fastiv._data.sample import Names, RowMask, Sample, label_columns
from fastiv._data.values import as_numbers, missing_rows
from fastiv._errors import IdentificationError, InputError, check_flag

_OPTIONAL = ("controls", "weights", "clusters", "the second clusters")
_ADVICE = "Convert it to numbers, or use a formula with C() to make dummies."


def sample_from_arrays(
    y: Any,
    endog: Any,
    instruments: Any,
    controls: Any,
    intercept: bool,
    absorb: Any,
    weights: Any,
    clusters: Any,
    hac: HAC | None,
) -> Sample:
    check_flag("intercept", intercept)
    given = {"y": y, "endog": endog, "instruments": instruments}
    labels = label_columns(clusters)
    for role, value in zip(_OPTIONAL, (controls, weights, *labels), strict=False):
        if value is not None:
            given[role] = value
    effects = label_columns(absorb)
    if effects:
        given |= {f"absorb column {j}": labels for j, labels in enumerate(effects)}
        intercept = False
    index = check_aligned(given)

    outcome, regressors = read_pieces(y, "y", "y"), read_pieces(endog, "endog", "x")
    included = [] if controls is None else read_pieces(controls, "controls", "w")
    excluded = read_pieces(instruments, "instruments", "z")
    if len(piece_names(outcome)) != 1:
        raise InputError(f"y must be one column, not {len(piece_names(outcome))}.")
    if not regressors:
        raise InputError("endog has no columns.")

    size = outcome[0].values.shape[0]
    mask = RowMask(size, None if weights is None else as_series(weights), labels, hac)
    mask.effects = [mask.read_labels(labels) for labels in effects]
    names = Names(
        piece_names(regressors + outcome),
        ("Intercept",) * bool(intercept) + piece_names(included),
        piece_names(excluded),
        effects=[
            str(getattr(each, "name", None) or f"effect{j}") for j, each in enumerate(effects)
        ],
    )
    if not excluded:
        raise IdentificationError("Too few instruments: there are none.")
    variables = dense_values(regressors + outcome)
    for piece in (NamedColumns(variables, names.variables), *included, *excluded):
        mask.exclude(missing_rows(*piece))
    columns = [ones(size)] * bool(intercept) + [piece.values for piece in included + excluded]
    sample = mask.sample(side_by_side(columns), variables, names, bool(intercept), index)
    if index is not None:
        given_columns = (
            each for each in (instruments, controls) if isinstance(each, (pd.Series, pd.DataFrame))
        )
        sample.views = [each.copy(deep=False) for each in given_columns]
    return sample


def read_pieces(value: Any, role: str, prefix: str) -> list[NamedColumns]:
    """Two-dimensional numeric pieces that share the input's memory where they can."""
    if type(value) is not np.ndarray or value.dtype.kind not in "biuf":
        if is_frame(value):
            return _frame_pieces(value)
        if sparse.issparse(value):
            return _sparse_pieces(value, role, prefix)
        value = as_series(value)
        name = getattr(value, "name", None)
        value = as_numbers(value, role if name is None else str(name), _ADVICE)
        if name is not None:
            return [NamedColumns(value[:, None], (str(name),))]
    if value.ndim == 1:
        value = value[:, None]
    if value.ndim != 2:
        raise InputError(f"{role} must have one or two dimensions, not {value.ndim}.")
    return [NamedColumns(value, _numbered(prefix, value.shape[1]))] if value.shape[1] else []


def _frame_pieces(data: Any) -> list[NamedColumns]:
    if isinstance(data, pd.DataFrame):
        columns = list(data.items())
    else:
        frame = FrameReader(data)
        columns = [(name, frame[name]) for name in frame.names]
    pieces = []
    for name, column in columns:
        if isinstance(column.dtype, pd.SparseDtype) and column.dtype.fill_value == 0:
            stored = column.array
            entries = (stored.sp_values, stored.sp_index.indices, [0, stored.npoints])
            values = sparse.csc_array(entries, (len(column), 1), dtype=float)
        else:
            values = as_numbers(column, str(name), _ADVICE)[:, None]
        pieces.append(NamedColumns(values, (str(name),)))
    return pieces


def _sparse_pieces(value: Any, role: str, prefix: str) -> list[NamedColumns]:
    if value.dtype.kind not in "biuf":
        raise InputError(f"{role} holds values of type {value.dtype}, not real numbers.")
    values = sparse.csr_array(value.reshape(-1, 1) if value.ndim == 1 else value, dtype=float)
    if not values.has_canonical_format:
        values = values.copy()
        values.sum_duplicates()
    return [NamedColumns(values, _numbered(prefix, values.shape[1]))] if values.shape[1] else []


@functools.lru_cache(maxsize=64)
def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return ("y",) if (prefix, count) == ("y", 1) else tuple(f"{prefix}{j}" for j in range(count))
