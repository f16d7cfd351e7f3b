"""Building a `Sample` from a formula and a data frame, for `Model`."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._algebra.storage import matrix
from fastiv._algebra.storage.gathered import GatheredMatrix
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.joining import side_by_side
from fastiv._algebra.storage.matrix import Matrix
from fastiv._errors import IdentificationError, InputError, unknown
from fastiv._read.cluster_names import name_parts, split_ways
from fastiv._read.formula.absorbed import read_effects
from fastiv._read.formula.cautions import formula_cautions, lag_cautions
from fastiv._read.formula.encoding import Cells, Factors, distinct_rows, encode
from fastiv._read.formula.endogenous import encode_variables, endogenous_terms
from fastiv._read.formula.expressions import Scope
from fastiv._read.formula.factors import Categorical, Evaluator, check_text
from fastiv._read.formula.fitted_types import example_of
from fastiv._read.formula.grammar import ParsedFormula, parse
from fastiv._read.formula.mixed_types import mixed_type_cautions
from fastiv._read.formula.precision import factor_roundings
from fastiv._read.formula.recipe import Recipe
from fastiv._read.formula.terms import Expression, Term, parse_terms, term_name
from fastiv._read.frames import FrameReader, as_series, check_aligned, column_names
from fastiv._read.row_mask import RowMask, label_columns
from fastiv._read.time_order import TimeOrder
from fastiv._sample.conditioning import ConditioningVariable
from fastiv._sample.hac import HAC, hac_columns, with_read_columns
from fastiv._sample.named_columns import (
    NamedColumns,
    dense_values,
    flattened,
    piece_names,
    select_columns,
)
from fastiv._sample.sample import Names, Origin, Sample
from fastiv._types import Indices, Mask


@dataclass
class EvaluatedFormula:
    """The factors of a formula on all the user's rows, from which any of its terms are built."""

    parsed: ParsedFormula
    factors: Factors
    variable_names: Mapping[Term, Sequence[str]]  # of the endogenous terms, then the outcome
    roundings: Mapping[Expression, float]
    kept: Indices | None
    size: int
    cells: Cells | None = None  # given if this is one chunk of many

    def columns(
        self, instruments: Sequence[Term], also: Sequence[int] = ()
    ) -> tuple[Matrix, Names]:
        """The matrix [controls, instruments] with these terms as instruments, and its names.

        ``also`` adds some of the formula's own instrument columns, by position.
        """
        controls, own = self.parsed.controls, self.parsed.instruments
        terms = (*controls, *instruments)
        factors, groups = self._distinct(terms + own if also else terms)
        size = self.size if groups is None else groups.count
        encoded = encode(terms, factors, size, self.cells)
        included, excluded = (
            flattened(encoded[: len(controls)]),
            flattened(encoded[len(controls) :]),
        )
        included = included[1:] if self.parsed.absorbed else included  # the intercept
        if also:
            excluded += select_columns(
                flattened(encode(controls + own, factors, size, self.cells)[len(controls) :]), also
            )
        if not excluded and self.parsed.endogenous:
            raise IdentificationError("Too few instruments: none adds a column to the controls.")
        if not excluded and not included:
            raise InputError("The formula has no regressor, so there is nothing to estimate.")
        names = Names(
            [name for names in self.variable_names.values() for name in names],
            piece_names(included),
            piece_names(excluded),
            [
                term_name(term)
                for term, parts in zip(terms, encoded, strict=True)
                if term and not parts
            ],
            [len(piece_names(parts)) for parts in encoded[len(controls) :]],
            [term_name(term) for term in self.parsed.absorbed],
            self._rounded(dict(zip(terms, encoded, strict=True))),
        )
        columns = side_by_side(
            [piece.values for piece in included + excluded], keep_sparse=self.cells is not None
        )
        return (columns if groups is None else GatheredMatrix(columns, groups)), names

    def recode(self, texts: Sequence[str], also: Sequence[int]) -> tuple[Matrix, Names]:
        """The same as `columns`, for instruments that are written as text."""
        columns = [e.text for term in self.parsed.instruments for e in term if e.is_column]
        terms = [term for text in texts for term in parse_terms(text, columns=columns)]
        known = {
            factor: None
            for term in self.parsed.instruments + self.parsed.controls
            for factor in term
        }
        for factor in (factor for term in terms for factor in term):
            if factor not in known:
                raise unknown("instrument", factor.text, [each.text for each in known])
        return self.columns(terms, also)

    def _rounded(self, encoded: Mapping[Term, list[NamedColumns]]) -> dict[str, float]:
        """The relative rounding error of each column that has one, by name."""
        if not self.roundings:
            return {}
        named = {term: piece_names(parts) for term, parts in encoded.items()} | {
            **self.variable_names
        }
        errors = {term: sum(self.roundings.get(e, 0.0) for e in term) for term in named}
        return {name: errors[term] for term in named if errors[term] for name in named[term]}

    def conditioning_variables(self, kept: Indices | None) -> Iterator[ConditioningVariable]:
        """The variables that the controls and instruments reveal on the kept rows.

        A product of numbers reveals no more than itself, and nothing new if its factors are terms
        too. Categories are revealed only where the numbers that multiply them are not zero.
        """
        codes_of = {e: f.codes for e, f in self.factors.items() if isinstance(f, Categorical)}
        controls = self.parsed.controls
        terms, rows = controls + self.parsed.instruments, slice(None) if kept is None else kept
        numeric = {term: tuple(e for e in term if e not in codes_of) for term in terms}
        known = {e for term in terms if len(term) == 1 or not numeric[term] for e in term}
        seen: set[Hashable] = set()
        for term in terms:
            is_zero: Mask | np.bool_ = np.False_
            found: dict[Hashable, list[tuple[str, np.ndarray, bool]]] = {}
            for part in zip(numeric[term]) if known.issuperset(numeric[term]) else [numeric[term]]:
                values, names = encode([part], self.factors, self.size)[0][0]
                is_zero = is_zero | (values[rows] == 0).all(axis=1)
                found[frozenset(part)] = [(n, values[rows, j], False) for j, n in enumerate(names)]
            for expression in (e for e in term if e not in numeric[term]):
                codes = codes_of[expression][rows]
                if expression not in known and is_zero.any():
                    found[expression, term] = [
                        (expression.text, np.where(is_zero, -1, codes), True)
                    ]
                else:
                    found[expression] = [(expression.text, codes, True)]
            for key in [key for key in found if key not in seen]:
                yield from (ConditioningVariable(*each, term in controls) for each in found[key])
            seen.update(found)

    def _distinct(self, terms: Sequence[Term]) -> tuple[Factors, Groups | None]:
        """The terms' factors on their distinct rows, and which of those each row equals.

        If that would not pay, the factors keep all their rows and there are no groups.
        """
        used = {expression: self.factors[expression] for term in terms for expression in term}
        levels = sum(len(f.levels) if isinstance(f, Categorical) else 1 for f in used.values())
        if self.size * levels <= matrix.SMALL:
            return used, None
        groups = distinct_rows(list(used.values()), self.kept, self.size)
        if groups is None:
            return used, None
        examples = groups.examples(self.kept)
        return {key: factor.take(examples) for key, factor in used.items()}, groups


def sample_from_formula(
    formula: str,
    data: object,
    weights: object,
    clusters: object,
    hac: HAC | None,
    context: Mapping[str, object],
    frequencies: object = None,
) -> Sample:
    """Evaluate a formula on a frame, and drop the unusable rows.

    ``context`` has the names of the code that builds the model, which the formula may use.
    """
    parsed, clusters = parse(formula, lambda: column_names(data)), label_columns(clusters)
    given = (weights, frequencies, *clusters, *hac_columns(hac).values())
    named = {name for each in given if isinstance(each, str) for name in (each, *name_parts(each))}
    frame = FrameReader(data, parsed.variables | named)

    def column[T](value: T, role: str) -> T | pd.Series:
        if isinstance(value, str):
            return frame[value]
        check_aligned({"the data": frame.data, role: value})
        return as_series(value)

    weights = None if weights is None else column(weights, "weights")
    frequencies = None if frequencies is None else column(frequencies, "frequencies")
    clusters, ways = split_ways(clusters, frame.names)
    labels, hac = [column(each, "clusters") for each in clusters], with_read_columns(hac, column)
    mask = RowMask(len(frame), weights, labels, hac, frequencies=frequencies, ways=ways)
    before = mask.fork()
    sample = _evaluate(parsed, Scope(frame, context), mask, hac)
    assert isinstance(sample.recipe, Recipe)
    again = _Columns(frame.columns_read, frame.index, before, sample.recipe)
    sample.origin = Origin(again.read, mask.size, sample.kept)
    if sample.kept is not None:
        columns = {
            e.text for t in parsed.controls + parsed.instruments + parsed.absorbed for e in t
        }
        sample.origin = sample.origin._replace(
            unusable=before.unusable() | mask.missing_in(columns),
            endogenous_gaps=mask.missing_in({e.text for term in parsed.endogenous for e in term}),
        )
    return sample


class _Columns(NamedTuple):
    """The columns that a formula has read, as an `Origin` reads them again.

    Levels and knots depend on the rows, so the formula is evaluated anew.
    """

    columns: Mapping[Hashable, pd.Series]
    labels: pd.Index | None
    mask: RowMask  # from before the formula
    recipe: Recipe

    def read(self, gaps: Mask, keeps_endogenous: bool, names: Mapping[str, object]) -> Sample:
        marks = Expression("the variables ", True)  # stands for those that will be replaced
        parsed = replace(self.recipe.parsed, outcome=(marks,), misreadings=())
        data = {name: column.array for name, column in self.columns.items()}
        data[marks.text] = np.where(gaps, np.nan, 0.0)
        if not keeps_endogenous:
            data[marks.text + " "] = data[marks.text]
            parsed = replace(parsed, endogenous=((Expression(marks.text + " ", True),),))
        scope = Scope(
            FrameReader(pd.DataFrame(data, self.labels, copy=False)), self.recipe.context(names)
        )
        return replace(_evaluate(parsed, scope, self.mask.fork(), None), index=self.labels)


def _evaluate(parsed: ParsedFormula, scope: Scope, mask: RowMask, hac: HAC | None) -> Sample:
    """The sample of a formula, given a mask that has read the weights and the dependence."""
    frame, evaluator = scope.frame, Evaluator(scope, mask)
    effects, levels = read_effects(parsed.absorbed, evaluator)
    factors = evaluator.evaluate_all(parsed.expressions)
    kept = mask.kept()
    factors = {expression: factor.on_rows(kept) for expression, factor in factors.items()}

    for factor in factors.values():
        mask.caution(check_text(factor, mask.corrected))
    mask.caution(mixed_type_cautions(parsed, scope))
    mask.caution(formula_cautions(parsed, scope, factors, evaluator.values))
    if any(value.shifts or "roll" in e.code.calls for e, value in evaluator.values.items()):
        groups = effects | _dummy_columns(parsed, factors, scope)
        order = TimeOrder(frame.index, groups, frame, hac and hac.time)
        has_groups = bool(mask.effects or mask.clusters or mask.units)
        mask.caution(lag_cautions(evaluator.values, order, has_groups))
    if hac is not None and hac.time is None:
        mask.caution(TimeOrder(frame.index, effects, frame).hac_cautions())
    sample = assemble(parsed, factors, mask, scope, frame.index)
    sample.views = frame.columns_read
    endogenous = endogenous_terms(parsed, factors, mask)
    read = {name for e in scope.learnt for name in scope.columns_of(e).values()}
    examples = {name: example_of(frame[name]) for name in read}
    sample.recipe = Recipe(
        parsed, endogenous, factors, frame.names, scope.constants, scope.learnt, levels, examples
    )
    return sample


def _dummy_columns(parsed: ParsedFormula, factors: Factors, scope: Scope) -> dict[str, pd.Series]:
    """The columns that give sets of dummies among the controls, which may be units or periods."""
    return {
        name: scope.frame[name]
        for term in parsed.controls
        for e in term
        if isinstance(factor := factors[e], Categorical) and len(factor.levels) > 2
        for name in scope.columns_of(e).values()
        if e.is_column or e.code.calls == {"C"}
    }


def assemble(
    parsed: ParsedFormula,
    factors: Factors,
    mask: RowMask,
    scope: Scope,
    index: pd.Index | None,
    cells: Cells | None = None,
) -> Sample:
    """Encode evaluated factors as the columns of a sample, of all the data or of one chunk."""
    variables = encode_variables(parsed, factors, mask, cells)
    evaluated = EvaluatedFormula(
        parsed,
        factors,
        {term: piece_names(pieces) for term, pieces in variables.items()},
        factor_roundings(parsed, factors, scope, is_whole=cells is None),
        mask.kept(),
        mask.size,
        cells,
    )
    columns, names = evaluated.columns(parsed.instruments)
    values = dense_values(flattened(variables.values()))
    sample = mask.sample(columns, values, names, parsed.intercept, index)
    sample.formula = evaluated
    return sample
