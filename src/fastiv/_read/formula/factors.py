"""Evaluating the factors of a formula to numbers or coded categories."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fastiv._errors import InputError, listing
from fastiv._read.formula.expressions import ExpressionValue, Scope
from fastiv._read.formula.terms import Expression
from fastiv._read.labels import Corrections, object_index, whole_as_int
from fastiv._read.row_mask import RowMask
from fastiv._read.text import check_not_numbers
from fastiv._read.values import as_numbers, is_label, missing_rows
from fastiv._types import Indices


@dataclass
class Numeric:
    """A factor that holds numbers, in one column or several."""

    values: np.ndarray  # one column or several; NaN where missing
    names: list[str]

    def take(self, rows: Indices) -> Numeric:
        return Numeric(self.values[rows], self.names)

    def on_rows(self, rows: Indices | None) -> Numeric:
        """The factor itself, since numbers have no levels to lose."""
        return self


@dataclass
class Categorical:
    """A factor that holds categories, as a code for each row and a list of levels."""

    name: str
    codes: Indices  # -1 where missing
    levels: list[Hashable]
    contrasts: object = None
    declared: bool = True  # written inside C()
    spans_intercept: bool = True
    order: list[Hashable] | None = None  # all the levels, if the user has given their order
    is_listed: bool = False  # is that order from C(levels=)?

    @property
    def is_text(self) -> bool:
        """Is this mere text, which neither ``C()`` nor its type declares to be categories?"""
        return not self.declared and self.order is None

    def take(self, rows: Indices) -> Categorical:
        return replace(self, codes=self.codes[rows])

    def on_rows(self, rows: Indices | None) -> Categorical:
        """The factor with only the levels that these rows have, and missing elsewhere."""
        own = self.codes if rows is None else self.codes[rows]
        used = np.flatnonzero(np.bincount(own, minlength=len(self.levels)))
        if self.is_listed:
            used = used[self._places([self.levels[j] for j in used]).argsort()]
        elif len(used) == len(self.levels) and rows is None:
            return self
        table, codes = np.empty(len(self.levels), dtype=np.intp), np.full(len(self.codes), -1)
        table[used] = np.arange(len(used))
        codes[slice(None) if rows is None else rows] = table[own]
        return replace(self, codes=codes, levels=[self.levels[j] for j in used])

    def _places(self, levels: list[Hashable]) -> Indices:
        """The position of each of these levels in the order that the user listed."""
        assert self.order is not None
        if len(set(self.order)) < len(self.order):
            raise InputError(f"The levels of {self.name!r} repeat.")
        places = object_index(self.order).get_indexer(object_index(levels))
        if (places < 0).any():
            others = listing(levels[j] for j in np.flatnonzero(places < 0))
            raise InputError(f"{self.name!r} has values outside its levels: {others}.")
        return places


EvaluatedFactor = Numeric | Categorical


class Evaluator:
    """Evaluates expressions to factors, and adds the rows that they lose to a mask."""

    def __init__(self, scope: Scope, mask: RowMask, finite: Collection[str] = ()) -> None:
        self.scope, self.mask = scope, mask
        self.finite = finite  # columns that are known to need no check
        self.values: dict[Expression, ExpressionValue] = {}  # without their columns

    def value(self, expression: Expression) -> ExpressionValue:
        """Run one expression, and pass its gaps and warnings to the mask."""
        is_row_wise = self.scope.is_row_wise(expression)
        unusable = None if is_row_wise else self.mask.unusable()
        value = self.scope.evaluate(expression, unusable, self.mask.copies)
        self.mask.exclude(value.hidden_gaps, expression.text)
        self.mask.caution(value.cautions)
        self.values[expression] = replace(value, columns={}, hidden_gaps=None)
        return value

    def evaluate_all(self, expressions: Sequence[Expression]) -> dict[Expression, EvaluatedFactor]:
        """Evaluate every factor on all the rows, and exclude those where one is undefined."""
        factors = self.evaluate_gaps(expressions)
        for expression, factor in factors.items():
            if isinstance(factor, Numeric) and not expression.is_column:
                self._exclude_undefined(expression, factor)
        return factors

    def evaluate_gaps(self, expressions: Sequence[Expression]) -> dict[Expression, EvaluatedFactor]:
        """Evaluate every factor, and exclude only the rows that rest on missing data.

        Rows on which a value is undefined, like log(-1), stay for now.
        """
        factors, learnt_from = {}, {}
        for expression in sorted(expressions, key=lambda e: not self.scope.is_row_wise(e)):
            before = self.mask.missing
            factors[expression] = self._factor(expression)
            if self.values[expression].has_learnt:
                learnt_from[expression] = before
        for expression, before in learnt_from.items():
            if before is not self.mask.missing:  # only now are the complete rows known
                factors[expression] = self._factor(expression)
        return {expression: factors[expression] for expression in expressions}

    def _factor(self, expression: Expression) -> EvaluatedFactor:
        """Evaluate one expression, as categories if it is text or in ``C()``, else as numbers."""
        value, name = self.value(expression), expression.text
        column = next(iter(value.columns.values()), None)
        if column is None:
            raise InputError(f"{name!r} gives no column.")
        if value.declared or (name in value.columns and is_label(column)):
            return self._categorical(name, column, value)
        advice = f"Convert it to numbers, or write C({name}) to make dummies."
        columns = [as_numbers(each, name, advice) for each in value.columns.values()]
        values = columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)
        if expression.is_column and name not in self.finite:
            self.mask.exclude(missing_rows(values, [name]), name)
        elif value.shifts:
            self.mask.exclude(np.isnan(values).any(axis=1), name)
        return Numeric(values, list(value.columns))

    def _categorical(self, name: str, column: pd.Series, value: ExpressionValue) -> Categorical:
        """Code a column of labels, with the contrasts and the order that the user gave."""
        declared = value.declared
        listed = None if declared is None else declared.levels
        codes, distinct = self.mask.labels(column, name, sort=True, as_given=listed is not None)
        factor = Categorical(name, codes, _level_list(distinct), declared=declared is not None)
        if declared is not None:
            factor.contrasts, factor.spans_intercept = declared.contrasts, declared.spans_intercept
        if listed is not None:
            if not np.iterable(listed):
                raise InputError(f"The levels of {name!r} must be a list, not {listed!r}.")
            factor.order, factor.is_listed = list(map(whole_as_int, listed)), True
        elif isinstance(column.dtype, pd.CategoricalDtype):
            factor.order = _level_list(column.dtype.categories)
        elif isinstance(column.dtype, pd.ArrowDtype) and column.dtype.name.startswith("dictionary"):
            factor.order = factor.levels
        return factor

    def _exclude_undefined(self, expression: Expression, factor: Numeric) -> None:
        """Exclude the rows on which code gave NaN. Infinity on a usable row is an error."""
        if factor.values.dtype.kind != "f" or np.isfinite(factor.values).all():
            return
        unusable = self.mask.unusable()[:, None]  # whatever stands there does no harm
        undefined = missing_rows(np.where(unusable, 0.0, factor.values), factor.names)
        factor.values = np.where(unusable, np.nan, factor.values)
        self.mask.exclude(undefined, expression.text)


def _level_list(labels: np.ndarray | pd.Index) -> list[Hashable]:
    """The labels as Python objects, with whole floats as integers."""
    is_float_free = labels.dtype.kind in "iub" or pd.api.types.infer_dtype(labels) == "string"
    return labels.tolist() if is_float_free else list(map(whole_as_int, labels.tolist()))


def check_text(factor: EvaluatedFactor, corrections: Mapping[str, Corrections]) -> list[Warning]:
    """Refuse or query a factor that is about to become dummies but seems to hold numbers."""
    if isinstance(factor, Categorical) and not factor.declared:
        markers = corrections.get(factor.name, ())
        return check_not_numbers(factor.levels, factor.name, factor.is_text, markers)
    return []
