"""Giving a column of polars, Arrow or their relatives the type that pandas has for its values."""

import sys
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastiv._errors import InputError

if TYPE_CHECKING:  # a model from pandas or from arrays need not wait for their import
    import narwhals
    import pyarrow  # type: ignore[import-untyped]
    from narwhals.typing import IntoSeries


def to_pandas(column: object) -> pd.Series:
    """Another library's column as a pandas Series, made without needing pyarrow."""
    import narwhals

    if (arrow := sys.modules.get("pyarrow")) and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    series = narwhals.from_native(
        column, series_only=True, allow_series=True, eager_only=False, pass_through=False
    )
    values = _values(series)
    if values.ndim != 1:
        raise InputError(f"{series.name!r} holds several values in each row, as {series.dtype}.")
    return pd.Series(values, name=series.name or None, copy=False)


def _values(column: narwhals.Series[IntoSeries]) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """The column's values, with what NumPy alone would lose: categories, zones and long ids."""
    import narwhals

    kind = column.dtype
    if kind == narwhals.Categorical and column.implementation.is_pyarrow():
        return _from_dictionary(column.to_native())
    if isinstance(kind, narwhals.Enum):
        return pd.Categorical(column.to_numpy(), categories=kind.categories, ordered=True)
    if kind == narwhals.Categorical:
        return pd.Categorical(column.cast(narwhals.String).to_numpy())
    if isinstance(kind, narwhals.Datetime) and kind.time_zone:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(kind.time_zone).array
    if kind in (narwhals.Int128, narwhals.UInt128):
        if not -(2**63) <= (column.min() or 0) <= (column.max() or 0) < 2**63:
            return np.array(column.to_list(), dtype=object)
        column = column.cast(narwhals.Int64)
    if kind.is_integer() and column.null_count():  # floats would merge huge labels
        missing = np.asarray(column.is_null().to_numpy(), dtype=bool)
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), missing)
    return column.to_numpy()


def _from_dictionary(column: pyarrow.ChunkedArray) -> pd.Categorical:
    """An Arrow dictionary as categories of the type of its values, sorted unless it is ordered.

    Arrow's own conversion drops their time zone, and fails if one of them is missing.
    """
    arrow, kind = sys.modules["pyarrow"], column.type
    words = arrow.chunked_array([part.dictionary for part in column.chunks], kind.value_type)
    is_extension = isinstance(kind.value_type, arrow.BaseExtensionType)  # such as pd.cut's bins
    labels = words.to_pandas() if is_extension else to_pandas(words)
    table, levels = pd.factorize(labels, sort=not kind.ordered)
    codes, start = [table[:0]], 0
    for part in column.chunks:  # each has a dictionary of its own
        own = np.append(table[start : (start := start + len(part.dictionary))], -1)
        codes.append(own[part.indices.cast(arrow.int64()).fill_null(-1).to_numpy()])
    return pd.Categorical.from_codes(np.concatenate(codes), levels, ordered=kind.ordered)


def with_ordinary_type(column: pd.Series) -> pd.Series:
    """Convert big-endian numbers, and the Arrow types that pandas handles badly, to usual types."""
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        return column.astype(column.dtype.newbyteorder("="))
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    arrow, kind = sys.modules["pyarrow"], column.dtype.pyarrow_dtype
    is_decimal = arrow.types.is_decimal(kind)
    if is_decimal and kind.scale > 0:
        values = to_pandas(arrow.array(column).cast(arrow.float64()))
    elif is_decimal or column.dtype.kind == "u" or getattr(kind, "ordered", False):
        values = to_pandas(arrow.array(column))  # whole decimals may be long ids
    else:
        return column
    return values.set_axis(column.index).rename(column.name)
