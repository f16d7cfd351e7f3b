"""Building a `Sample` from arrays, for `Model.from_arrays`."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fastiv._algebra.space.block import Block
from fastiv._algebra.storage import matrix
from fastiv._algebra.storage.joining import ones, side_by_side
from fastiv._algebra.storage.matrix import DenseMatrix, Matrix
from fastiv._errors import IdentificationError, InputError, check_flag, listing, unknown
from fastiv._read.frames import FrameReader, as_series, check_aligned, is_frame, safe_from_edits
from fastiv._read.row_mask import RowMask, cluster_roles, label_columns, name_of
from fastiv._read.time_order import TimeOrder
from fastiv._read.values import as_numbers, is_finite, missing_rows, rounded_columns
from fastiv._sample.hac import HAC, with_read_columns
from fastiv._sample.input_types import ColumnLike, LabelsLike, MatrixLike
from fastiv._sample.named_columns import NamedColumns, dense_values, piece_names
from fastiv._sample.new_rows import NewRows
from fastiv._sample.sample import Names, Origin, Sample
from fastiv._types import Array, Mask, Sparse

_FLOAT = np.dtype(np.float64)
_ADVICE = "Convert it to numbers, or use a formula with C() to make dummies."


class Arrays(NamedTuple):
    """The commonest arguments of `Model.from_arrays`, before they are read."""

    y: MatrixLike
    endog: MatrixLike
    instruments: MatrixLike
    controls: MatrixLike | None = None
    intercept: bool = True
    weights: ColumnLike | None = None
    clusters: LabelsLike | None = None

    @classmethod
    def copied(cls, *given: object) -> Arrays | None:
        """A copy of these arguments, or None unless they are all small NumPy arrays."""
        copies = []
        for each in given:
            if type(each) is np.ndarray and each.size <= matrix.SMALL:
                each = each.copy("K")
            elif each is not None and type(each) is not bool:
                return None
            copies.append(each)
        return cls._make(copies)

    def sample(self) -> Sample:
        return sample_from_arrays(
            *self[:4], self.intercept, None, self.weights, self.clusters, None
        )


def sample_from_arrays(
    y: MatrixLike,
    endog: MatrixLike,
    instruments: MatrixLike,
    controls: MatrixLike | None,
    intercept: bool,
    absorb: LabelsLike | None,
    weights: MatrixLike | None,
    clusters: LabelsLike | None,
    hac: HAC | None,
    frequencies: ColumnLike | None = None,
) -> Sample:
    """Check and name the arguments of `Model.from_arrays`, and drop the unusable rows."""
    check_flag("intercept", intercept)
    has_no_options = absorb is weights is clusters is frequencies is None and hac is None
    if has_no_options and (
        sample := _quick_sample(y, endog, instruments, controls, bool(intercept))
    ):
        return sample
    given: dict[str, object] = {"y": y, "endog": endog, "instruments": instruments}
    labels = label_columns(clusters)
    for role, value in (("controls", controls), ("weights", weights)):
        if value is not None:
            given[role] = value
    if frequencies is not None:
        given["frequencies"] = frequencies = as_series(frequencies)
    if labels:
        given |= cluster_roles(labels)
    effects = label_columns(absorb)
    if effects:
        given |= {f"absorb column {j}": labels for j, labels in enumerate(effects)}
        intercept = False
    index = check_aligned(given)
    if hac is not None:
        hac = hac_for_arrays(hac, given, index)
    if index is not None:
        instruments, controls = _protected(instruments), _protected(controls)

    outcome, regressors = read_pieces(y, "y", "y"), read_pieces(endog, "endog", "x")
    included = [] if controls is None else read_pieces(controls, "controls", "w")
    excluded = read_pieces(instruments, "instruments", "z")
    if len(piece_names(outcome)) != 1:
        raise InputError(f"y must be one column, not {len(piece_names(outcome))}.")
    if not regressors:
        raise InputError("endog has no columns.")
    if "0" in piece_names(regressors) and "0" in piece_names(included):  # pandas' default names
        regressors, included = _prefixed(regressors, "x"), _prefixed(included, "w")
        excluded = _prefixed(excluded, "z")

    size = outcome[0].values.shape[0]
    mask = RowMask(
        size, None if weights is None else as_series(weights), labels, hac, None, frequencies
    )
    effect_names = [name_of(each, f"effect{j}") for j, each in enumerate(effects)]
    mask.effects = [mask.grouping(*e).groups for e in zip(effects, effect_names, strict=True)]
    if hac is not None and hac.time is None:
        mask.caution(TimeOrder(index, dict(zip(effect_names, effects, strict=True))).hac_cautions())
    names = Names(
        piece_names(regressors + outcome),
        ("Intercept",) * bool(intercept) + piece_names(included),
        piece_names(excluded),
        effects=effect_names,
        rounded=rounded_columns(regressors + outcome + included + excluded),
    )
    if not excluded:
        raise IdentificationError("Too few instruments: there are none.")
    variables = dense_values(regressors + outcome)
    for piece in (*included, *excluded):
        mask.exclude_gaps(piece)
    before = mask.fork()
    mask.exclude_gaps(NamedColumns(variables, names.variables))
    columns = [ones(size)] * bool(intercept) + [piece.values for piece in included + excluded]
    parts = side_by_side(columns), variables, names, bool(intercept), index
    sample = mask.sample(*parts)
    sample.views = None if index is None else (instruments, controls)
    sample.origin = Origin(_AllRows(before, *parts).read, size, sample.kept)
    if sample.kept is not None:
        gaps = missing_rows(variables[:, :-1], names.variables)
        sample.origin = sample.origin._replace(unusable=before.unusable(), endogenous_gaps=gaps)
    return sample


class _AllRows(NamedTuple):
    """A model's arrays on all their rows, as an `Origin` reads them."""

    mask: RowMask | None  # without the variables' gaps
    columns: Matrix
    variables: Array
    names: Names
    intercept: bool
    labels: pd.Index | None

    def read(self, gaps: Mask, keeps_endogenous: bool, context: object) -> Sample:
        mask = RowMask(len(gaps), None, [], None) if self.mask is None else self.mask.fork()
        mask.exclude(gaps, "the variables")
        return mask.sample(*self[1:])


def _protected[T](value: T) -> T:
    """The same input, which later edits of a pandas object will not reach."""
    return safe_from_edits(value) if isinstance(value, (pd.Series, pd.DataFrame)) else value


def _quick_sample(
    y: object, endog: object, instruments: object, controls: object, intercept: bool
) -> Sample | None:
    """The sample of small, finite float64 arrays, built in the few steps that those need.

    Simulations build millions of them. It is None for all other input, which gets the full checks.
    """
    pieces = []
    for each in (y, endog, instruments) if controls is None else (y, endog, instruments, controls):
        if type(each) is not np.ndarray or each.dtype != _FLOAT or not 0 < each.ndim < 3:
            return None
        pieces.append(each[:, None] if each.ndim == 1 else each)
        if len(each) != len(pieces[0]) or not each.size:
            return None
    (size, outcomes), g, k = pieces[0].shape, pieces[1].shape[1], pieces[2].shape[1]
    l = intercept + (controls is not None and pieces[3].shape[1])
    if outcomes > 1 or size * (l + k) > matrix.SMALL:
        return None
    columns, variables = np.empty((size, l + k)), np.empty((size, g + 1), order="F")
    variables[:, :g], variables[:, g:], columns[:, l:] = pieces[1], pieces[0], pieces[2]
    if intercept:
        columns[:, 0] = 1.0
    if controls is not None:
        columns[:, intercept:l] = pieces[3]
    if not (is_finite(columns) and is_finite(variables)):
        return None
    names = _numbered_names(g, l, k, intercept)
    block = Block(DenseMatrix(columns), variables, names=names.columns)
    sample = Sample(block, size, names, intercept, None, {}, None, None)
    sample.origin = Origin(
        _AllRows(None, block.columns, variables, names, intercept, None).read, size
    )
    return sample


@functools.lru_cache(maxsize=64)
def _numbered_names(g: int, l: int, k: int, intercept: bool) -> Names:
    """The default names of g regressors, l controls with any intercept, and k instruments."""
    controls = ("Intercept",) * intercept + _numbered("w", l - intercept)
    return Names((*_numbered("x", g), "y"), controls, _numbered("z", k))


def read_pieces(value: object, role: str, prefix: str) -> list[NamedColumns]:
    """One argument as blocks of named numeric columns, which share its memory if they can.

    Errors call the argument ``role``, and columns without names are numbered after ``prefix``.
    """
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


def _frame_pieces(data: object) -> list[NamedColumns]:
    """One piece for each column of a frame. Sparse columns of pandas stay sparse."""
    if isinstance(data, pd.DataFrame):
        columns = [(name, as_series(column)) for name, column in data.items()]
    else:
        frame = FrameReader(data)
        columns = [(name, frame[name]) for name in frame.column_names]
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


def _sparse_pieces(value: Sparse, role: str, prefix: str) -> list[NamedColumns]:
    """A sparse matrix as one piece of floats in canonical CSR form, or none if it is empty."""
    if value.dtype.kind not in "biuf":
        raise InputError(f"{role} holds values of type {value.dtype}, not real numbers.")
    values = sparse.csr_array(value.reshape(-1, 1) if value.ndim == 1 else value, dtype=float)
    if not values.has_canonical_format:
        values = values.copy()
        values.sum_duplicates()
    return [NamedColumns(values, _numbered(prefix, values.shape[1]))] if values.shape[1] else []


def _prefixed(pieces: list[NamedColumns], prefix: str) -> list[NamedColumns]:
    """The same columns, with a prefix on each name that is only a number."""
    return [
        NamedColumns(values, [prefix + name if name.isdigit() else name for name in names])
        for values, names in pieces
    ]


@functools.lru_cache(maxsize=64)
def _numbered(prefix: str, count: int) -> tuple[str, ...]:
    return ("y",) if (prefix, count) == ("y", 1) else tuple(f"{prefix}{j}" for j in range(count))


def hac_for_arrays(
    hac: HAC | None, inputs: dict[str, object], index: pd.Index | None
) -> HAC | None:
    """Read a HAC's time and unit for a model without a data frame.

    They must have the rows of ``inputs``. A name can only be that of a level of the index.
    """

    def column(value: ColumnLike, role: str) -> ColumnLike:
        if isinstance(value, str) and index is not None and value in index.names:
            value = index.get_level_values(value)
        check_aligned(inputs | {role: value})
        return as_series(value)

    return with_read_columns(hac, column)


def rows_from_arrays(data: object, sample: Sample) -> NewRows:
    """Read new rows for a model from arrays: a frame by names, or a matrix by order."""
    if sample.names.effects:
        raise InputError(
            "A model from arrays keeps no labels of its absorbed effects, so it cannot predict new "
            "rows. Build it from a formula."
        )
    regressors, first = sample.names.regressors, len(sample.names.variables) - 1
    places = np.delete(np.arange(len(regressors)), [first] if sample.intercept else [])
    names = [regressors[j] for j in places]
    if is_frame(data) or isinstance(data, Mapping):
        frame = FrameReader(data)
        columns, pieces = {str(name): name for name in frame.names}, []
        for name in names:
            if name not in columns:
                raise unknown("column", name, columns)
            pieces.append(NamedColumns(as_numbers(frame[columns[name]], name)[:, None], [name]))
        rows = NewRows(frame.row_index)
    else:
        pieces = read_pieces(data, "new_data", "column ")
        if len(piece_names(pieces)) != len(names):
            raise InputError(
                f"new_data needs a column for each of {listing(names)}, in that order, but has "
                f"{len(piece_names(pieces))}."
            )
        size = pieces[0].values.shape[0]
        rows = NewRows(data.index if isinstance(data, pd.Series) else pd.RangeIndex(size))
    for values, own in pieces:
        if (gaps := missing_rows(values, own)) is not None:
            rows.missing |= gaps
        rows.pieces.append((values.astype(float), places[: len(own)]))
        places = places[len(own) :]
    if sample.intercept:
        rows.pieces.append((np.ones((len(rows.index), 1)), np.array([first])))
    return rows
