"""Checks of what a column holds: numbers or labels, missing values and infinities."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import blas

from fastiv import _machine
from fastiv._errors import InputError
from fastiv._read.text import odd_one
from fastiv._sample.named_columns import NamedColumns
from fastiv._types import Array, Mask, Sparse

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def is_numeric(values: np.ndarray | pd.Series) -> bool:
    """Does the column hold real numbers or booleans, even if as Python objects?"""
    if values.dtype == object:
        return pd.api.types.infer_dtype(np.ravel(values), skipna=True) in _NUMBER_OBJECTS
    return values.dtype.kind in "biuf"


def is_label(values: np.ndarray | pd.Series) -> bool:
    """Is this text or a categorical, which a formula turns into dummies?"""
    if values.dtype == object:
        return pd.api.types.infer_dtype(values, skipna=True) not in {
            *_NUMBER_OBJECTS, "date", "datetime", "complex"
        }  # fmt: skip
    return isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "OUS"


def as_numbers(values: object, name: str, advice: str = "Convert it to numbers.") -> np.ndarray:
    """The values as a real NumPy array with NaN for gaps. A real array is not copied."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(values.mask, np.nan, as_numbers(values.data, name))
    if not isinstance(values, (pd.Series, pd.api.extensions.ExtensionArray)):
        values = np.asarray(values)
    if not is_numeric(values):
        kind = "text or categories" if is_label(values) else f"values of type {values.dtype}"
        word = odd_one(np.ravel(values).tolist()) if is_label(values) else None
        example = "" if word is None else f", such as {word!r}"
        raise InputError(f"{name!r} holds {kind}{example}, not real numbers. {advice}")
    if not isinstance(values, np.ndarray) and not isinstance(values.dtype, np.dtype):
        is_short = values.dtype.kind == "f" and getattr(values.dtype, "itemsize", 8) == 4
        return values.to_numpy(dtype=np.float32 if is_short else float, na_value=np.nan)
    values = values.to_numpy() if isinstance(values, pd.Series) else np.asarray(values)
    return (
        values
        if values.dtype != object
        else np.where(pd.isna(values), np.nan, values).astype(float)
    )


def gaps_of(column: pd.Series) -> Mask:
    """The rows on which a column is missing. Arrow keeps NaN apart from null; both count."""
    return (
        np.isnan(as_numbers(column, "")) if column.dtype.kind == "f" else column.isna().to_numpy()
    )


def rounding_of(values: np.ndarray) -> Array:
    """For each column, the relative error that storing it in a short float may have caused.

    A column whose last bits are never used, as in dummies, counts and years, is exact.
    """
    if values.dtype.kind != "f" or values.dtype.itemsize > 4:
        return np.zeros(values.shape[1])
    bits = values.view(values.dtype.str.replace("f", "u"))
    is_rounded = np.bitwise_or.reduce(bits[:: len(bits) // 256 + 1], axis=0) & 3 > 0
    if not is_rounded.all():
        is_rounded = np.bitwise_or.reduce(bits, axis=0) & 3 > 0
    return is_rounded * 1.5 * float(np.finfo(values.dtype).eps)


def rounded_columns(pieces: Sequence[NamedColumns]) -> dict[str, float]:
    """The relative rounding errors of the columns that are stored as short floats."""
    found: dict[str, float] = {}
    for values, names in pieces:
        if values.dtype.itemsize < 8 and isinstance(values, np.ndarray):
            errors = rounding_of(values).tolist()
            found |= {name: error for name, error in zip(names, errors, strict=True) if error}
    return found


def missing_rows(values: np.ndarray | Sparse, names: Sequence[str]) -> Mask | None:
    """The rows of a dense or sparse matrix that have a NaN, if any. Infinity is an error."""
    if not isinstance(values, np.ndarray):
        if np.isfinite(values.data).all():
            return None
        entries = sparse.coo_array(values)
        _refuse_infinite(entries.col[np.isinf(entries.data)], names)
        return np.bincount(entries.row[np.isnan(entries.data)], minlength=values.shape[0]) > 0
    if values.dtype.kind != "f" or is_finite(values):
        return None
    missing = np.empty(len(values), dtype=bool)
    step = 2**20 // values.shape[1] + 1
    for start in range(0, len(values), step):
        tile = values[start : start + step]
        _refuse_infinite(np.flatnonzero(np.isinf(tile).any(axis=0)), names)
        missing[start : start + step] = np.isnan(tile).any(axis=1)
    return missing if missing.any() else None


def is_finite(values: np.ndarray) -> bool:
    """Is every entry of the matrix finite? It may say no for huge entries, whose sum overflows.

    One sum reads the values once and makes no temporary array.
    """
    if 0 < values.size < 20_000 and values.flags.forc and values.dtype == np.float64:
        return math.isfinite(blas.dasum(values.ravel("K")))  # the call with the least overhead
    parts = _machine.split(
        lambda start, stop: float(np.einsum("ij->", values[start:stop])),
        len(values),
        4.0 * values.size,
    )
    return math.isfinite(sum(parts))


def _refuse_infinite(columns: np.ndarray, names: Sequence[str]) -> None:
    if len(columns):
        raise InputError(
            f"{names[columns[0]]!r} has infinite values. Remove those rows or set them to NaN."
        )
