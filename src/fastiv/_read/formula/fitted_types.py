"""Reading the columns of new rows in the types that they had in the model's data."""

import pandas as pd

from fastiv._read.labels import whole_as_int
from fastiv._read.values import as_numbers, gaps_of, is_numeric
from fastiv._sample.new_rows import NewRows


def example_of(column: pd.Series) -> pd.Series:
    """A column's first value, which shows its type."""
    return (column.dropna() if column.dtype == object else column).iloc[:1].copy()


def like_fitted(column: pd.Series, fitted: pd.Series, rows: NewRows) -> pd.Series:
    """A new column in the type that code saw in the fit, so that comparisons mean the same."""
    name, kind = str(column.name), fitted.dtype
    if column.dtype == kind and not isinstance(kind, pd.CategoricalDtype):
        return column
    if isinstance(kind, pd.CategoricalDtype):
        values = column.astype(object)
        extra = (
            [] if kind.ordered else pd.Index(values.dropna().unique()).difference(kind.categories)
        )
        levels = kind.categories.append(pd.Index(extra)) if len(extra) else kind.categories
        codes = levels.get_indexer(values)
        rows.refuse((codes < 0) & ~gaps_of(column), f"{name!r} has values outside its order")
        return pd.Series(pd.Categorical.from_codes(codes, levels, kind.ordered))
    if kind.kind == "M":
        dates, zone = pd.to_datetime(column), getattr(kind, "tz", None)
        return dates if zone is None or dates.dt.tz is None else dates.dt.tz_convert(zone)
    if is_numeric(fitted) and not is_numeric(column):
        return pd.Series(as_numbers(column, name))
    if pd.api.types.infer_dtype(fitted) == "string" and is_numeric(column):
        return column.map(lambda each: str(whole_as_int(each)), na_action="ignore")
    return column
