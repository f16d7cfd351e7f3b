"""Applying a model's formula to new rows, for predictions."""

import contextlib
import pickle
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fastiv._errors import InputError, listing
from fastiv._read.formula.encoding import Factors, encode
from fastiv._read.formula.expressions import ExpressionValue, Scope
from fastiv._read.formula.factors import Categorical, EvaluatedFactor, Numeric
from fastiv._read.formula.fitted_types import like_fitted
from fastiv._read.formula.formulaic_api import is_built_in
from fastiv._read.formula.grammar import ParsedFormula
from fastiv._read.formula.learnt_state import LearntState
from fastiv._read.formula.terms import Expression, Term, term_name
from fastiv._read.frames import FrameReader
from fastiv._read.labels import Labels, whole_as_int
from fastiv._read.row_mask import RowMask
from fastiv._read.values import as_numbers, gaps_of, is_numeric, missing_rows
from fastiv._sample.named_columns import flattened
from fastiv._sample.new_rows import NewRows
from fastiv._sample.sample import Sample
from fastiv._types import Indices, Mask


@dataclass
class Recipe:
    """What a formula learnt from the model's data: its levels, transforms and constants."""

    parsed: ParsedFormula
    endogenous: Sequence[Term]  # led by the terms that decide which levels they lose
    factors: Factors
    columns: Collection[Hashable]  # the names in the model's data
    constants: Mapping[str, object]  # the caller's objects that the formula names
    learnt: Mapping[Expression, LearntState]
    effects: Mapping[Expression, Labels] = field(default_factory=dict)  # on all the user's rows
    examples: Mapping[str, pd.Series] = field(default_factory=dict)  # a value of each column
    lost: Sequence[str] = ()  # the constants that a pickle left behind

    def __getstate__(self) -> dict[str, object]:
        kept = {name: value for name, value in self.constants.items() if _is_portable(value)}
        lost = [n for n, v in self.constants.items() if n not in kept and not is_built_in(n, v)]
        return {**vars(self), "constants": kept, "lost": [*self.lost, *lost]}

    def context(self, callers: Mapping[str, object]) -> dict[str, object]:
        """The objects that the formula names. The caller supplies those that a pickle lost."""
        if absent := [name for name in self.lost if name not in callers]:
            raise InputError(f"Pickling the model lost {listing(absent)}. Define it again here.")
        return {**self.constants, **{name: callers[name] for name in self.lost}}

    def with_endogenous(self, names: Sequence[str]) -> Recipe:
        """This recipe for other endogenous regressors, which are numeric columns of new data."""
        own = {Expression(name, True): Numeric(np.empty((0, 1)), [name]) for name in names}
        terms = tuple((expression,) for expression in own)
        return replace(
            self,
            parsed=replace(self.parsed, endogenous=terms),
            endogenous=terms,
            factors={**self.factors, **own},
            columns={*self.columns, *names},
        )

    def read(self, data: object, sample: Sample, context: Mapping[str, object]) -> NewRows:
        """Build the regressors and effects of ``sample`` for the rows of other data."""
        parsed, own = self.parsed, len(self.parsed.endogenous)
        is_reduced = not sample.names.instruments
        exogenous = parsed.controls + (parsed.instruments if is_reduced else ())
        endogenous = () if is_reduced else self.endogenous
        coded = dict.fromkeys(e for term in (*endogenous, *exogenous) for e in term)
        wanted = {name for e in (*coded, *self.effects) for name in self._columns_of(e)}
        frame = FrameReader(data, wanted)
        rows, context = NewRows(frame.row_index), self.context(context)
        if not len(frame):
            return rows

        def value(expression: Expression) -> ExpressionValue:
            # Only the model's own columns, lest another take the place of a constant.
            given = {name: frame[name] for name in self._columns_of(expression)}
            for name in () if expression.is_column else given.keys() & self.examples.keys():
                given[name] = like_fitted(given[name], self.examples[name], rows)
            arrays = {name: column.array for name, column in given.items()}
            found = self._evaluate(expression, pd.DataFrame(arrays, frame.row_index), context)
            if found.hidden_gaps is not None:
                rows.missing |= found.hidden_gaps
            return found

        factors = {e: _factor(self.factors[e], value(e), rows) for e in coded}
        parts = encode(exogenous, factors, len(frame))[bool(parsed.absorbed) :]
        parts += encode(endogenous, factors, len(frame))[-own:]
        rows.place(flattened(parts), sample.names.regressors)
        codes = {
            e: _codes(value(e), labels.distinct.tolist(), rows)
            for e, labels in self.effects.items()
        }
        effects = sample.block.effects if parsed.absorbed else ()
        for term, groups in zip(parsed.absorbed, effects, strict=True):
            examples = groups.examples(None)
            examples = examples if sample.kept is None else sample.kept[examples]
            known = pd.MultiIndex.from_arrays([self.effects[e].codes[examples] for e in term])
            levels = known.get_indexer(pd.MultiIndex.from_arrays([codes[e] for e in term]))
            rows.refuse(levels < 0, f"the fit had no such level of {term_name(term)!r}")
            rows.levels.append(levels)
        return rows

    def _columns_of(self, expression: Expression) -> list[str]:
        return [name for name in expression.code.variables.values() if name in self.columns]

    def _evaluate(
        self, expression: Expression, data: pd.DataFrame, context: Mapping[str, object]
    ) -> ExpressionValue:
        """An expression's value on new rows. Code that depends on other rows is refused."""

        def run(rows: pd.DataFrame) -> ExpressionValue:
            return Scope(FrameReader(rows), context, self.learnt).evaluate(expression, None, None)

        value, learnt = run(data), self.learnt.get(expression)
        if learnt is None or learnt.given is None:
            return value
        if data.equals(learnt.given) and _agrees(learnt.made, learnt.hidden_gaps, value.columns, 0):
            return value
        # Unknown code is safe if the fitted rows and the new ones are unmoved by each other.
        with contextlib.suppress(InputError):
            is_numbered = learnt.given.index.dtype.kind in "iu" and not learnt.given.index.name
            both = run(pd.concat([learnt.given, data], ignore_index=is_numbered)).columns
            parts = (
                (learnt.made, learnt.hidden_gaps, 0),
                (value.columns, value.hidden_gaps, len(learnt.given)),
            )
            if all(_agrees(columns, gaps, both, start) for columns, gaps, start in parts):
                return value
        raise InputError(
            f"{expression.text!r} depends on other rows than its own, or on something that has "
            "changed since the fit, so it would mean something else on new data. Store it as a "
            "column of both data frames, and fit the model on that."
        )


def _is_portable(value: object) -> bool:
    """Is this plain data, which a pickle can carry to another process?

    Functions, modules and the user's own types may not open there.
    """
    package = type(value).__module__.partition(".")[0]
    if callable(value) or package not in ("builtins", "datetime", "numpy", "pandas"):
        return False
    try:
        pickle.dumps(value)
    except pickle.PicklingError, TypeError, AttributeError:
        return False
    return True


def _agrees(
    part: Mapping[str, pd.Series], gaps: Mask | None, whole: Mapping[str, pd.Series], start: int
) -> bool:
    """Does ``whole`` have the values of ``part``, from row ``start`` on, where that has any?"""
    if part.keys() != whole.keys():
        return False
    for name, own in part.items():
        rows = ~gaps_of(own) if gaps is None else ~(gaps_of(own) | gaps)
        own, other = own.iloc[rows], whole[name].iloc[start : start + len(own)].iloc[rows]
        if is_numeric(own) and is_numeric(other):
            first, second, usual = (
                as_numbers(c, name).astype(float) for c in (own, other, whole[name])
            )
            noise = 1e-12 * np.median(np.append(np.abs(usual[np.isfinite(usual)]), 0.0))
            if not np.allclose(first, second, rtol=1e-10, atol=noise):
                return False
        elif gaps_of(other).any() or own.tolist() != other.tolist():
            return False
    return True


def _factor(fitted: EvaluatedFactor, value: ExpressionValue, rows: NewRows) -> EvaluatedFactor:
    """A fitted factor on the new rows. Those without a prediction get any valid entry."""
    if isinstance(fitted, Categorical):
        return replace(fitted, codes=_codes(value, fitted.levels, rows).clip(0))
    columns = [as_numbers(column, name) for name, column in value.columns.items()]
    values = np.column_stack(columns).astype(float)
    values[rows.missing] = 0.0
    if (gaps := missing_rows(values, fitted.names)) is not None:
        rows.missing |= gaps
        values[gaps] = 0.0
    return Numeric(values, fitted.names)


def _codes(value: ExpressionValue, levels: Sequence[Hashable], rows: NewRows) -> Indices:
    """Each row's place among the model's levels, or -1."""
    name, column = next(iter(value.columns.items()))
    is_listed = value.declared is not None and value.declared.levels is not None
    codes, distinct = RowMask(len(column), None, [], None).labels(column, name, as_given=is_listed)
    # As in the model's data, 7 and "7" are one label.
    places: dict[Hashable, int] = {str(whole_as_int(level)): j for j, level in enumerate(levels)}
    places |= {level: j for j, level in enumerate(levels)}
    labels = list(map(whole_as_int, distinct.tolist()))
    table = [places.get(each, places.get(str(each), -1)) for each in labels]
    rows.missing |= codes < 0
    found = np.array([*table, -1])[codes]
    unseen = listing(each for each, place in zip(labels, table, strict=True) if place < 0)
    rows.refuse(found < 0, f"{name!r} has levels that the fit did not see: {unseen}")
    return found
