"""Evaluate the factors of a formula on the rows that have every variable."""

import builtins
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastiv._algebra.groups import factorize
from fastiv._data import formulaic_api
from fastiv._data.formula import Expression
from fastiv._data.frames import FrameReader
from fastiv._data.sample import RowMask
from fastiv._data.values import (
    as_numbers,
    check_not_numbers_as_text,
    is_label,
    is_numeric,
    missing_rows,
)
from fastiv._errors import InputError, listing, unknown
from fastiv._types import Indices, Mask

# These look at other rows or at gaps, so they must see the rows that will be dropped.
_READS_WHOLE_COLUMN = re.compile(
    r"\b(lag|shift|diff|pct_change|rolling|cumsum|[fb]fill|interpolate|fillna|nan_to_num"
    r"|isnan|isna|isnull|notna|notnull)\("
)
_CATEGORIES_OF_COLUMN = re.compile(r"C\(\s*(\w+)\s*[,)]")


@dataclass
class Numeric:
    values: np.ndarray  # one column or several; NaN where missing
    names: list[str]

    def take(self, rows: Indices) -> "Numeric":
        return Numeric(self.values[rows], self.names)

    def missing(self) -> Mask | None:
        return missing_rows(self.values, self.names)

    def on_rows(self, rows: Indices | None) -> "Numeric":
        return self


@dataclass
class Categorical:
    name: str
    codes: Indices  # -1 where missing
    levels: list[Any]
    contrasts: Any = None
    declared: bool = True  # written inside C()
    is_text: bool = False  # not given as categories
    order: list[Any] | None = None  # all the levels, if the user has given their order

    def missing(self) -> Mask | None:
        return self.codes < 0

    def take(self, rows: Indices) -> "Categorical":
        return replace(self, codes=self.codes[rows])

    def on_rows(self, rows: Indices | None) -> "Categorical":
        """The factor with only the levels that these rows have, and missing elsewhere."""
        codes = self.codes if rows is None else self.codes[rows]
        used = np.bincount(codes, minlength=len(self.levels)) > 0
        codes = codes if used.all() else (np.cumsum(used) - 1)[codes]
        levels = [level for level, is_used in zip(self.levels, used, strict=True) if is_used]
        return replace(self, codes=_spread(codes, rows, len(self.codes), -1), levels=levels)


Evaluated = Numeric | Categorical


@dataclass
class _Declared:
    """The arguments of C() in a formula."""

    data: Any
    contrasts: Any = None
    levels: Any = None


class Evaluator:
    """Evaluates expressions on a frame, with the caller's functions and constants in reach."""

    def __init__(
        self, frame: FrameReader, context: Mapping[str, Any], finite: Collection[str] = ()
    ) -> None:
        self.frame, self.context = frame, context
        self.finite = finite  # columns that are known to need no check

    def constants_of(self, expression: Expression) -> dict[str, Any]:
        """The caller's objects that the expression may name."""
        words = [] if expression.is_column else re.findall(r"\w+", expression.code[0])
        return {
            name: self.context[name]
            for name in words
            if name in self.context and name not in formulaic_api.BUILT_IN
        }

    def columns_of(self, expression: Expression) -> dict[str, str]:
        """For each name in the expression's code that is a column, that column."""
        columns = {}
        for alias, name in expression.code[1].items():
            if name in self.frame.names:
                columns[alias] = name
            elif alias != name or not self._is_constant(name):
                raise unknown("column", name, self.frame.names)
        return columns

    def _is_constant(self, name: str) -> bool:
        if name in self.context:  # an array beside the data would escape the row mask
            return getattr(self.context[name], "shape", ()) != (len(self.frame),)
        return name in formulaic_api.BUILT_IN or hasattr(builtins, name)

    def exclude_incomplete(self, expressions: list[Expression], mask: RowMask) -> None:
        """Mask the rows on which a variable of these expressions is missing."""
        for name in dict.fromkeys(n for e in expressions for n in self.columns_of(e).values()):
            if name in self.finite:
                continue
            column = self.frame[name]
            if column.dtype.kind == "f":
                mask.exclude(missing_rows(as_numbers(column, name)[:, None], [name]))
            else:
                mask.exclude(column.isna().to_numpy())

    def evaluate_all(
        self, expressions: list[Expression], mask: RowMask, keep_unused: bool = False
    ) -> dict[Expression, Evaluated]:
        """Every factor at full length. Rows with a gap, before or after, join the mask."""
        early = [e for e in expressions if e.is_column or reads_whole_column(e)]
        late = [e for e in expressions if not (e.is_column or reads_whole_column(e))]
        factors = {expression: self._evaluate(expression, None, mask) for expression in early}
        self.exclude_incomplete(late, mask)
        complete = mask.kept()
        factors.update((e, self._evaluate(e, complete, mask)) for e in late)
        kept = mask.kept()
        return (
            factors if keep_unused else {e: factor.on_rows(kept) for e, factor in factors.items()}
        )

    def labels(self, expression: Expression) -> pd.Series:
        """An absorbed factor's labels, on all rows."""
        value = self.frame[expression.text] if expression.is_column else self._run(expression, None)
        is_declared = isinstance(value, _Declared)
        column = _one_per_row(
            expression.text, value.data if is_declared else value, len(self.frame)
        )
        if column.dtype.kind == "f":
            numbers = as_numbers(column, expression.text)
            missing_rows(numbers[:, None], [expression.text])
            if not is_declared and (numbers % 1 > 0).any():
                raise InputError(
                    f"{expression.text!r} has fractions, and only labels can be absorbed. Make it "
                    "a control, or wrap it in C() if its values are labels."
                )
        return column

    def _evaluate(self, expression: Expression, rows: Indices | None, mask: RowMask) -> Evaluated:
        value = self.frame[expression.text] if expression.is_column else self._run(expression, rows)
        try:
            factor = _as_factor(
                expression.text, value, len(self.frame) if rows is None else len(rows)
            )
        except InputError:
            raise
        except (ValueError, TypeError) as error:  # the user's code made something odd
            raise InputError(f"Cannot make columns of {expression.text!r}: {error}") from error
        missing = (
            None if expression.is_column and expression.text in self.finite else factor.missing()
        )
        if isinstance(factor, Categorical):
            factor.codes = _spread(factor.codes, rows, len(self.frame), -1)
        else:
            factor.values = _spread(factor.values, rows, len(self.frame), np.nan)
        if missing is not None:
            mask.exclude(_spread(missing, rows, len(self.frame), False))
        return factor

    def _run(self, expression: Expression, rows: Indices | None) -> Any:
        code = expression.code[0]
        names = self.constants_of(expression)
        for alias, name in self.columns_of(expression).items():
            column = self.frame[name] if rows is None else self.frame[name].iloc[rows]
            names[alias] = _operand(column.reset_index(drop=True), name, alias, code)
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported by name afterwards
                return formulaic_api.evaluate(code, {**names, "C": _Declared}, {})
        except Exception as error:  # the expression is the user's own code
            raise InputError(f"Cannot evaluate {expression.text!r}: {error}") from error


def reads_whole_column(expression: Expression) -> bool:
    return not expression.is_column and bool(_READS_WHOLE_COLUMN.search(expression.text))


def check_text(factor: Evaluated) -> None:
    if isinstance(factor, Categorical) and factor.is_text:
        check_not_numbers_as_text(factor.levels, factor.name)


def _operand(column: pd.Series, name: str, alias: str, code: str) -> pd.Series:
    """Arithmetic is done in float64, so that narrow types neither overflow nor round."""
    declared = _CATEGORIES_OF_COLUMN.match(code)
    if (declared and declared[1] == alias) or not is_numeric(column):
        return column
    if column.dtype.kind == "b" and re.search(r"[&|~]", code):
        return column
    return pd.Series(as_numbers(column, name).astype(float, copy=False), copy=False)


def _as_factor(name: str, value: Any, size: int) -> Evaluated:
    if isinstance(value, dict):
        names = [f"{name}[{key}]" for key in value]
        columns = [_one_per_row(name, column, size) for column in value.values()]
        return Numeric(np.column_stack([as_numbers(column, name) for column in columns]), names)
    if isinstance(value, _Declared):
        column = _one_per_row(name, value.data, size)
        codes, levels, order = code_labels(name, column, value.levels)
        return Categorical(name, codes, levels, value.contrasts, order=order)
    column = _one_per_row(name, value, size)
    if not is_label(column):
        advice = f"Convert it to numbers, or write C({name}) to make dummies."
        return Numeric(as_numbers(column, name, advice)[:, None], [name])
    codes, levels, order = code_labels(name, column, None)
    return Categorical(name, codes, levels, declared=False, is_text=order is None, order=order)


def _one_per_row(name: str, value: Any, size: int) -> pd.Series:
    if not isinstance(value, pd.Series):
        value = getattr(value, "__wrapped__", value)  # formulaic's proxy
    if np.shape(value) != (size,):
        raise InputError(f"{name!r} does not give one value for each row.")
    return value if isinstance(value, pd.Series) else pd.Series(value, copy=False)


def _plain_levels(values: Any) -> list[Any]:
    """3.0 is named 3, so that names do not depend on whether a gap made the column float."""
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.tolist()]


def code_labels(
    name: str, column: pd.Series, order: Any
) -> tuple[Indices, list[Any], list[Any] | None]:
    """The codes, the levels, and the order that the user has given the levels, if any."""
    codes, distinct = factorize(column, sort=True)
    levels = _plain_levels(distinct)
    if order is None:
        is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
        return codes, levels, _plain_levels(column.dtype.categories) if is_ordered else None
    if len(set(order)) < len(list(order)):
        raise InputError(f"The levels of {name!r} repeat.")
    position = pd.Index(list(order)).get_indexer(levels)
    if (position < 0).any():
        others = listing(levels[j] for j in np.flatnonzero(position < 0))
        raise InputError(f"{name!r} has values outside its levels: {others}.")
    return np.append(position, -1)[codes], list(order), list(order)


def _spread(values: np.ndarray, rows: Indices | None, size: int, gap: Any) -> np.ndarray:
    if rows is None:
        return values
    out = np.full((size, *values.shape[1:]), gap)
    out[rows] = values
    return out
