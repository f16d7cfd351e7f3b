"""Running the code in a formula, on the user's columns and with the caller's names."""

import ast
import builtins
import copy
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fastiv._errors import InputError, InputWarning, unknown
from fastiv._read.formula import formulaic_api, lags
from fastiv._read.formula.formulaic_api import BUILT_IN, CategoricalCall
from fastiv._read.formula.gaps import FOR_GAPS, GapTrace, source_span
from fastiv._read.formula.instrumented import compiled
from fastiv._read.formula.learnt_state import SCALARS, LearntState, Observer
from fastiv._read.formula.operands import calculate, negated, operand
from fastiv._read.formula.selectors import SELECTORS, misplaced
from fastiv._read.formula.terms import Expression, function_name
from fastiv._read.formula.transforms import learning_from, new_states, repeating
from fastiv._read.frames import FrameReader, one_per_row
from fastiv._read.values import gaps_of
from fastiv._types import Array, Mask

_ELEMENTWISE = (BUILT_IN["I"], BUILT_IN["exp10"], CategoricalCall, abs, np.where, np.clip, np.round)
# Methods that read neighbouring rows, and those that read only their own.
_MOVING = {"shift", "diff", "pct_change", "rolling", "ffill", "bfill"}
_ROW_WISE = {"abs", "astype", "between", "clip", "fillna", "isna", "notna"}


@dataclass
class ExpressionValue:
    """The columns that an expression gives on all the rows, and how it treated those rows."""

    columns: dict[str, pd.Series]  # by name
    declared: CategoricalCall | None = None  # if it is written inside C()
    hidden_gaps: Mask | None = None  # rows that rest on a gap
    has_learnt: bool = False  # does it depend on which rows are complete?
    shifts: Sequence[lags.Shift] = ()  # the lags and leads that it made
    cautions: list[Warning] = field(default_factory=list)


class Scope:
    """The meaning of the names in a formula, and the place where its code is run.

    A name is first a column or an index level, then the caller's, and then built in. A name that is
    called is never a column. Given ``learnt``, transforms reuse what they learnt from the model's
    data instead of learning again.
    """

    def __init__(
        self,
        frame: FrameReader,
        context: Mapping[str, object],
        learnt: Mapping[Expression, LearntState] | None = None,
    ) -> None:
        self.frame, self.context = frame, context
        self.learnt, self.is_learning = dict(learnt or {}), learnt is None
        self.constants: dict[str, object] = {}  # those of the code that has run
        self._row_wise: dict[Expression, bool] = {}

    def columns_of(self, expression: Expression) -> dict[str, str]:
        """For each name in the expression's code that is a column, that column."""
        columns = {}
        for alias, name in expression.code.variables.items():
            if name in self.frame.names:
                columns[alias] = name
            elif alias != name or not self._is_constant(name):
                raise unknown("column", name, self.frame.names)
        return columns

    def _is_constant(self, name: str) -> bool:
        """Is this name, which is no column, one of the caller's objects or built in?"""
        # An array beside the data would escape the row mask. A header has no rows to compare with.
        rows, shape = (
            len(self.frame) * self.is_learning,
            getattr(self.context.get(name), "shape", ()),
        )
        is_own = name in self.context and not (rows and shape == (rows,))
        return is_own or name in BUILT_IN or (name not in self.context and hasattr(builtins, name))

    def constants_of(self, expression: Expression) -> dict[str, object]:
        """The caller's objects that the expression names."""
        code = expression.code
        names = code.functions | (code.variables.keys() - self.frame.names.keys())
        return {name: self.context[name] for name in names if name in self.context}

    def _meaning(self, name: str, is_called: bool, built_in_first: bool = False) -> object:
        """The object that a name stands for, the caller's or the built-in one, or None."""
        standard = BUILT_IN.get(name, getattr(builtins, name, None))
        own = self.context.get(name, standard)
        yields = (is_called and not callable(own)) or formulaic_api.is_built_in(name, own)
        return standard if yields or (built_in_first and name in BUILT_IN) else own

    def is_elementwise(self, function: ast.expr) -> bool:
        """Is this function known to compute each row from that row alone?"""
        value = None
        if isinstance(function, ast.Name):
            value = self._meaning(function.id, True)
        elif isinstance(function, ast.Attribute) and isinstance(function.value, ast.Name):
            is_numpy = self._meaning(function.value.id, False) is np
            value = getattr(np, function.attr, None) if is_numpy else None
        if isinstance(value, np.ufunc):
            return value.signature is None
        return any(value is each for each in _ELEMENTWISE)

    def is_row_wise(self, expression: Expression) -> bool:
        """Is each row of the expression surely computed from that row of the data alone?

        Only arithmetic and elementwise functions of the columns count as sure.
        """
        if expression not in self._row_wise:
            self._row_wise[expression] = expression.is_column or self._is_known(expression)
        return self._row_wise[expression]

    def _is_known(self, expression: Expression, learnt_state: LearntState | None = None) -> bool:
        """Is the code made of elementwise functions of the columns, by its syntax tree?

        Given what it learnt, its lags, its transforms and its scalars are known too.
        """
        columns, pending = self.columns_of(expression), [expression.code.tree()]
        while pending:
            node = pending.pop()
            if learnt_state is not None and source_span(node) in learnt_state.scalars:
                continue
            if isinstance(node, ast.Call) and (
                self.is_elementwise(node.func) or (learnt_state and self._keeps_state(node.func))
            ):
                pending += [*node.args, *(keyword.value for keyword in node.keywords)]
            elif learnt_state and (operands := self._operands_of_known_call(node, columns)):
                pending += operands
            elif isinstance(node, (ast.BinOp, ast.UnaryOp, ast.Compare)) and not isinstance(
                getattr(node, "op", None), ast.MatMult
            ):
                pending += [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            elif not isinstance(node, ast.Name) and any(
                getattr(each, "id", None) in columns for each in ast.walk(node)
            ):
                return False
        return True

    def _operands_of_known_call(self, node: ast.expr, columns: Collection[str]) -> list[ast.expr]:
        """What a column's method reads, if it is known to be row-wise or a lag; or else none."""
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
            return []
        owner, name = node.func.value, node.func.attr
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if isinstance(owner, ast.Name) and owner.id not in columns:
            return arguments * (name == "nan_to_num" and self._meaning(owner.id, False) is np)
        if name in _ROW_WISE:
            return [owner, *arguments]
        return [moved] if (moved := _moved_column(node)) else []

    def _keeps_state(self, function: ast.expr) -> bool:
        """Is this a transform that treats new rows as it did the model's?"""
        value = self._meaning(function.id, True) if isinstance(function, ast.Name) else None
        return value is lags.lag or formulaic_api.learns(value)

    def evaluate(
        self, expression: Expression, unusable: Mask | None, copies: Array | None
    ) -> ExpressionValue:
        """The expression's value on every row. Transforms learn from the usable rows only.

        Code that cannot bear gaps, as ``np.median(x)`` cannot, is given the complete rows alone.
        """
        if expression.is_column:
            return ExpressionValue({expression.text: self.frame[expression.text]})
        size, columns = len(self.frame), self.columns_of(expression)
        gaps = {alias: gaps_of(self.frame[name]) for alias, name in columns.items()}
        own_gaps = functools.reduce(np.logical_or, gaps.values(), np.zeros(size, dtype=bool))
        usable = np.ones(size, dtype=bool) if unusable is None else ~unusable
        counts = usable if copies is None else usable * copies
        complete, failure = usable & ~own_gaps, None
        for is_fallback in (False, True):
            try:
                value, is_spoilt = self._run(expression, gaps, counts, None, is_fallback)
                if not (is_spoilt and own_gaps.any() and complete.any()):
                    return value
            except Exception as error:  # the expression is the user's own code
                failure = failure or error
            if complete.any() and not complete.all():
                try:
                    value, _ = self._run(expression, gaps, counts, complete, is_fallback)
                    return replace(value, hidden_gaps=own_gaps, has_learnt=True)
                except Exception as error:
                    failure = failure or error
        if isinstance(failure, InputError):
            raise failure
        raise InputError(f"Cannot evaluate {expression.text!r}: {failure}") from failure

    def _run(
        self,
        expression: Expression,
        gaps: Mapping[str, Mask],
        counts: Mask | Array,
        rows: Mask | None,
        is_fallback: bool,
    ) -> tuple[ExpressionValue, bool]:
        """Run the code once, on ``rows`` or on all, and say whether gaps may have spoilt it.

        ``counts`` says how many times each row counts when a transform learns. A fallback attempt
        has the built-in names first, floats for numbers, and rows numbered from 0.
        """
        code, text, out = expression.code, expression.text, ExpressionValue({})
        index = self.frame.row_index if rows is None else self.frame.row_index[rows]
        index = pd.RangeIndex(len(index)) if is_fallback else index
        is_traced = rows is None and bool(code.calls & FOR_GAPS or not self.is_row_wise(expression))
        trace = GapTrace(len(index))
        learnt_state = (
            LearntState() if self.is_learning else self.learnt.get(expression, LearntState())
        )
        states = learnt_state.recalled_states()
        names = {name: self._meaning(name, False, is_fallback) for name in code.variables}
        for alias, name in self.columns_of(expression).items():
            column = self.frame[name] if rows is None else self.frame[name][rows]
            if is_fallback:
                column = column.set_axis(index)
                column = column.astype(float) if column.dtype.kind in "iu" else column
                if isinstance(column.dtype, pd.DatetimeTZDtype):
                    column = column.dt.tz_convert(None)
            names[alias] = operand(column)
        for name in code.functions:
            if (function := self._meaning(name, True, is_fallback)) is None:
                if name in SELECTORS:
                    raise misplaced(name)
                raise unknown("function", name, [*BUILT_IN, *self.context])
            if function is lags.lag:
                own = new_states(learnt_state) if self.is_learning else states
                function = functools.partial(lags.lag, _states=own)
            elif callable(function) and formulaic_api.learns(function):
                out.has_learnt = True
                function = (
                    learning_from(counts, function, learnt_state.states)
                    if self.is_learning
                    else repeating(function, states)
                )
            names[f"_call_{name}"] = function
        names |= {"_calculate": calculate, "_negated": negated}
        observe: Observer = trace.observe if is_traced else lambda _, value: value
        names["_observe"] = (
            learnt_state.recording(observe) if self.is_learning else learnt_state.recalling(observe)
        )
        # NaN and infinity are reported by name afterwards.
        with np.errstate(all="ignore"), lags.recording(trace.shifts):
            result = formulaic_api.unwrapped(eval(compiled(expression), names))

        if isinstance(result, CategoricalCall):
            out.declared, result = replace(result, data=None), formulaic_api.unwrapped(result.data)
        named: dict[str, object] = {text: result}
        if isinstance(result, dict) and out.declared is None:
            named = {f"{text}[{key}]": column for key, column in result.items()}
        for name, given in named.items():
            out.columns[name] = column = one_per_row(text, given, index)
            if rows is not None:  # any value will do for the rows that are dropped
                out.columns[name] = column.iloc[np.maximum(rows.cumsum() - 1, 0)]
        if is_fallback:
            out.cautions.append(
                InputWarning(
                    f"{text!r} fails with your own functions and the data's own index and types, "
                    "so it was evaluated with the built-in functions, on floats in row order and "
                    "on times in UTC without their zone."
                )
            )
        if is_traced:
            given = {alias: self.frame[name] for alias, name in self.columns_of(expression).items()}
            out.hidden_gaps = trace.hidden_gaps(code.tree(), given, gaps, self.is_elementwise)
            out.shifts = trace.shifts
            trace.is_spoilt |= bool(out.hidden_gaps.any()) and _is_constant(out)
        elif gaps:
            out.hidden_gaps = functools.reduce(np.logical_or, gaps.values())
        if self.is_learning:
            self._remember(expression, learnt_state, out)
        return out, trace.is_spoilt and not out.shifts

    def _remember(
        self, expression: Expression, learnt_state: LearntState, value: ExpressionValue
    ) -> None:
        """Keep what new rows will need. The caller may later edit a list, so that is copied."""
        constants = self.constants_of(expression)
        self.constants |= {
            name: copy.copy(each) if isinstance(each, (list, dict, set, np.ndarray)) else each
            for name, each in constants.items()
        }
        # Any other object may hold rows, or change. Of functions, `_is_known` is the judge.
        are_fixed = all(
            callable(each) or each is np or isinstance(each, SCALARS) for each in constants.values()
        )
        if not (are_fixed and self._is_known(expression, learnt_state)):
            columns = {
                name: self.frame[name].array for name in self.columns_of(expression).values()
            }
            learnt_state.given = pd.DataFrame(columns, self.frame.row_index, copy=False)
            learnt_state.made, learnt_state.hidden_gaps = value.columns, value.hidden_gaps
        self.learnt[expression] = learnt_state


def _moved_column(node: ast.expr) -> ast.expr | None:
    """The x of ``x.shift()``, ``x.groupby(g).rolling(3).mean()`` and the like; or else None."""
    methods = []
    while isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        methods.append(function_name(node.func))
        node = node.func.value
        is_moving = methods[0] in _MOVING or methods[1:2] == ["rolling"]
        if is_moving and function_name(getattr(node, "func", node)) != "groupby":
            return node
    return None


def _is_constant(value: ExpressionValue) -> bool:
    return all(column.nunique() < 2 for column in value.columns.values())
