"""Columns of any data frame, as pandas Series."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastiv._errors import InputError, unknown


class FrameReader:
    """Reads single columns from pandas, or through narwhals from polars and its relatives."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            check_aligned({repr(name): column for name, column in data.items()})
            data = pd.DataFrame(data)
        self.index = data.index if isinstance(data, pd.DataFrame) else None
        self.data = data if self.index is not None else _through_narwhals(data)
        self.names = list(self.data.columns)
        self.columns_read: dict[Hashable, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, name: Hashable) -> pd.Series:
        if name not in self.columns_read:
            if name not in self.names:
                raise unknown("column", name, self.names)
            if self.names.count(name) > 1:
                raise InputError(f"The data have more than one column named {name!r}.")
            column = self.data[name]
            self.columns_read[name] = column if self.index is not None else _to_pandas(column)
        return self.columns_read[name]


def is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or (_is_foreign(value) and hasattr(value, "columns"))


def as_series(value: Any) -> Any:
    """A column of another data frame library as a pandas Series, and anything else unchanged."""
    if not _is_foreign(value):
        return value
    import narwhals

    return _to_pandas(narwhals.from_native(value, series_only=True))


def check_aligned(inputs: Mapping[str, Any]) -> pd.Index | None:
    """Check that inputs have the same rows. Returns the pandas index, if any has one."""
    index, owner, first = None, "", None
    for name, value in inputs.items():
        if isinstance(value, str):
            raise InputError(f"{name} must be an array: only a formula's data have column names.")
        try:
            size = value.shape[0] if hasattr(value, "shape") else len(value)
        except (TypeError, IndexError):
            raise InputError(
                f"{name} must have one entry for each row, not be {value!r}."
            ) from None
        first = first or (name, size)
        if size != first[1]:
            raise InputError(
                f"The lengths differ: {name} has {size:,} rows, but {first[0]} has {first[1]:,}."
            )
        if type(value) is not np.ndarray and isinstance(value, (pd.Series, pd.DataFrame)):
            if index is None:
                index, owner = value.index, name
            elif not index.equals(value.index):
                raise InputError(
                    f"The index of {name} differs from that of {owner}. Align them, or pass "
                    "NumPy arrays to match rows by position."
                )
    return index


def _is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("polars", "pyarrow", "narwhals")


def _through_narwhals(data: Any) -> Any:
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise InputError(
            f"data must be a data frame, not {type(data).__name__}. For arrays, use "
            "Model.from_arrays."
        ) from None
    return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame


def _to_pandas(column: Any) -> pd.Series:
    """Convert through NumPy, so that pyarrow is not needed."""
    narwhals = sys.modules["narwhals"]
    kind = column.dtype
    if kind == narwhals.Enum:
        values: Any = pd.Categorical(column.to_numpy(), categories=kind.categories)
    elif kind == narwhals.Categorical:
        values = pd.Categorical(column.cast(narwhals.String).to_numpy())
    elif kind.is_integer() and column.null_count():  # floats would merge huge labels
        missing = np.asarray(column.is_null().to_numpy(), dtype=bool)
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), missing)
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None, copy=False)
