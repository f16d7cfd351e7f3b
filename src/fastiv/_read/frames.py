"""Reading the columns of any library's data frame as pandas Series."""

import sys
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sized
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fastiv._errors import InputError, unknown
from fastiv._machine import require_memory
from fastiv._read.column_types import to_pandas, with_ordinary_type

if TYPE_CHECKING:  # a model from pandas or from arrays need not wait for its import
    import narwhals
    from narwhals.typing import IntoDataFrame, IntoLazyFrame


class FrameReader:
    """Reads single columns from pandas, or through narwhals from polars and its relatives.

    The named levels of an index count as columns. A label that is not text, such as the 1990 of a
    pivot, is named by its text. Of a lazy frame, only the ``wanted`` columns are computed.
    """

    def __init__(self, data: object, wanted: Collection[Hashable] | None = None) -> None:
        if isinstance(data, Mapping):
            check_aligned({repr(name): column for name, column in data.items()})
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise InputError(f"The data cannot be read as columns: {error}") from error
        self.index = data.index if isinstance(data, pd.DataFrame) else None
        self.data: pd.DataFrame | narwhals.DataFrame[IntoDataFrame]
        if isinstance(data, pd.DataFrame):
            self.data, self.column_names = data, list(data.columns)
        else:
            self.data, self.column_names = _through_narwhals(data, wanted)
        self.names = Counter(self.column_names)  # how many columns have each
        levels = () if self.index is None else self.index.names
        self.levels = [name for name in levels if name is not None and name not in self.names]
        self.names.update(self.levels)
        self.labels: dict[Hashable, Hashable] = {
            str(label): label for label in self.names if str(label) not in self.names
        }
        for name, label in self.labels.items():
            self.names[name] = self.names[label]
        self.columns_read: dict[Hashable, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def row_index(self) -> pd.Index:
        return pd.RangeIndex(len(self)) if self.index is None else self.index

    def are_dates(self) -> dict[Hashable, bool]:
        """For each column at hand, whether its type is one of dates."""
        if isinstance(self.data, pd.DataFrame):
            return {name: holds_dates(dtype) for name, dtype in self.data.dtypes.items()}
        narwhals = sys.modules["narwhals"]
        kinds = (narwhals.Date, narwhals.Datetime)
        return {name: dtype in kinds for name, dtype in self.data.schema.items()}

    def __getitem__(self, name: Hashable) -> pd.Series:
        if name not in self.columns_read:
            if name not in self.names:
                raise unknown("column", name, self.names)
            if self.names[name] > 1:
                raise InputError(f"The data have more than one column named {name!r}.")
            label = self.labels.get(name, name)
            if not isinstance(self.data, pd.DataFrame):
                column = to_pandas(self.data[str(name)])
            elif label in self.levels:
                column = pd.Series(self.row_index.get_level_values(label), self.index, name=name)
            else:
                column = self.data[label]
            self.columns_read[name] = with_ordinary_type(column)
        return self.columns_read[name]


def holds_dates(labels: object) -> bool:
    """Is this a column of dates or Periods, or the type of one?"""
    dtype = getattr(labels, "dtype", labels)
    return isinstance(dtype, pd.PeriodDtype) or getattr(dtype, "kind", "") == "M"


def is_frame(value: object) -> bool:
    """Is this a data frame of pandas, Polars, Arrow or narwhals?"""
    return isinstance(value, pd.DataFrame) or (_is_foreign(value) and hasattr(value, "columns"))


def as_series[T](value: T) -> T | pd.Series:
    """A column of any data frame library as a pandas Series, and anything else unchanged."""
    if isinstance(value, pd.Series):
        return with_ordinary_type(value)
    return to_pandas(value) if _is_foreign(value) else value


def safe_from_edits(data: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """A copy that later edits of the original will not reach.

    It shares the memory: while it lives, pandas copies a frame that is written to.
    """
    return data.copy(deep=False)


def check_aligned(inputs: Mapping[str, object]) -> pd.Index | None:
    """Check that inputs have the same rows. Returns the pandas index, if any has one."""
    index, owner, first = None, "", None
    for name, value in inputs.items():
        if isinstance(value, str):
            raise InputError(f"{name} must be an array: only a formula's data have column names.")
        if (size := _row_count(value)) is None:
            raise InputError(f"{name} must have one entry for each row, not be {value!r}.")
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


def one_per_row(name: str, value: object, index: pd.Index) -> pd.Series:
    """The value as a Series in the rows' order, which sorting or grouping may have changed."""
    shape = (len(value),) if isinstance(value, (list, tuple)) else getattr(value, "shape", ())
    if shape != (len(index),):
        raise InputError(f"{name!r} does not give one value for each row.")
    if not isinstance(value, pd.Series):
        return pd.Series(getattr(value, "__wrapped__", value), copy=False)
    column, own = pd.Series(value, copy=False), value.index
    if isinstance(own, pd.RangeIndex) and own.step > 0:
        return column
    if own.nlevels > index.nlevels:  # the keys of a grouping stand first
        own = own.droplevel(list(range(own.nlevels - index.nlevels)))
    if own.equals(index):
        return column
    if not index.is_unique:
        raise InputError(f"{name!r} reorders the rows, and the data's index has repeated labels.")
    positions = own.get_indexer(index) if own.is_unique else np.array([-1])
    return column if (positions < 0).any() else column.iloc[positions]


def _row_count(value: object) -> int | None:
    """The length of an array, a frame or a list, and None for a single value."""
    try:
        if hasattr(value, "shape"):
            return value.shape[0]
        return len(value) if isinstance(value, Sized) else None
    except TypeError, IndexError:
        return None


def is_dask(data: object) -> bool:
    return type(data).__module__.partition(".")[0] in ("dask", "dask_expr")


def _is_foreign(value: object) -> bool:
    """Does this object come from a frame library other than pandas?"""
    return type(value).__module__.partition(".")[0] in ("polars", "pyarrow", "narwhals")


def column_names(data: object) -> list[Hashable]:
    """The names of a frame's columns, for which a lazy frame computes nothing."""
    if isinstance(data, (pd.DataFrame, Mapping)):
        return list(data)
    return list(_as_narwhals(data).collect_schema().names())


def _as_narwhals(
    data: object,
) -> narwhals.DataFrame[IntoDataFrame] | narwhals.LazyFrame[IntoLazyFrame]:
    """Another library's frame in narwhals' wrapper. Anything else is an `InputError`."""
    import narwhals

    if (arrow := sys.modules.get("pyarrow")) and isinstance(data, arrow.RecordBatch):
        data = arrow.Table.from_batches([data])
    try:
        return narwhals.from_native(
            data, series_only=False, allow_series=False, eager_only=False, pass_through=False
        )
    except TypeError:
        raise InputError(
            f"data must be a data frame, not {type(data).__name__}. For arrays, use "
            "Model.from_arrays, and for a Parquet file or an Arrow data set, Model.from_chunks."
        ) from None


def _may_be_stream(lazy: object) -> bool:
    """Is this a DuckDB relation on Arrow data, which counting the rows might use up?"""
    duckdb = sys.modules.get("duckdb")
    if duckdb is None or not isinstance(lazy, duckdb.DuckDBPyRelation):
        return False
    return "arrow_scan" in lazy.explain().lower().replace(" ", "_")


def _through_narwhals(
    data: object, wanted: Collection[Hashable] | None
) -> tuple[narwhals.DataFrame[IntoDataFrame], list[Hashable]]:
    """An eager frame with at least the wanted columns, and the names of all the columns."""
    import narwhals

    frame = _as_narwhals(data)
    names = frame.collect_schema().names()
    if isinstance(frame, narwhals.LazyFrame):
        used = [name for name in names if wanted is None or name in wanted]
        if not _may_be_stream(frame.to_native()):
            rows = frame.select(narwhals.len()).collect().item()
            require_memory(
                rows * (len(used) + 2),
                f"Loading {rows:,} rows of a lazy frame",
                "Use Model.from_chunks, which takes it as it is and reads a part at a time.",
            )
        frame = frame.select(used or names[:1]).collect()
    return frame, list(names)
