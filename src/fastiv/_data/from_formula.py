"""A sample from a formula and a data frame."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastiv._algebra import matrix
from fastiv._algebra.gathered import GatheredMatrix
from fastiv._algebra.groups import Groups
from fastiv._algebra.matrix import Matrix
from fastiv._algebra.storage import side_by_side
from fastiv._data.conditioning import Variable
from fastiv._data.encoding import Cells, Factors, distinct_rows, encode
from fastiv._data.factors import Categorical, Evaluator, check_text
from fastiv._data.formula import ParsedFormula, Term, label, parse, parse_terms
from fastiv._data.frames import FrameReader, as_series, check_aligned
from fastiv._data.hac import HAC
from fastiv._data.named_columns import NamedColumns, dense_values, pick, piece_names
from fastiv._data.sample import Names, RowMask, Sample, label_columns
from fastiv._data.values import is_numeric
from fastiv._errors import DependenceWarning, IdentificationError, InputError, unknown, warn
from fastiv._types import Indices


@dataclass
class EvaluatedFormula:
    """The factors of a formula on all the user's rows, from which any of its terms are built."""

    parsed: ParsedFormula
    factors: Factors
    variable_names: Sequence[str]
    kept: Indices | None
    size: int
    cells: Cells | None = None  # given if this is one chunk of many

    def columns(
        self, instruments: Sequence[Term], also: Sequence[int] = ()
    ) -> tuple[Matrix, Names]:
        """[controls, instruments], and then the formula's own instrument columns in ``also``."""
        controls, own = self.parsed.controls, self.parsed.instruments
        terms = (*controls, *instruments)
        factors, groups = self._distinct(terms + own if also else terms)
        size = self.size if groups is None else groups.count
        encoded = encode(terms, factors, size, self.cells)
        included, excluded = _flat(encoded[: len(controls)]), _flat(encoded[len(controls) :])
        included = included[1:] if self.parsed.absorbed else included  # the intercept
        if also:
            excluded += pick(
                _flat(encode(controls + own, factors, size, self.cells)[len(controls) :]), also
            )
        if not excluded:
            raise IdentificationError("Too few instruments: none adds a column to the controls.")
        names = Names(
            self.variable_names,
            piece_names(included),
            piece_names(excluded),
            [label(term) for term, parts in zip(terms, encoded, strict=True) if term and not parts],
            [len(piece_names(parts)) for parts in encoded[len(controls) :]],
            [label(term) for term in self.parsed.absorbed],
        )
        columns = side_by_side(
            [piece.values for piece in included + excluded], keep_sparse=self.cells is not None
        )
        return (columns if groups is None else GatheredMatrix(columns, groups)), names

    def recode(self, texts: Sequence[str], also: Sequence[int]) -> tuple[Matrix, Names]:
        """`columns` for instruments written as terms."""
        terms = [term for text in texts for term in parse_terms(text)]
        known = {
            factor: None
            for term in self.parsed.instruments + self.parsed.controls
            for factor in term
        }
        for factor in (factor for term in terms for factor in term):
            if factor not in known:
                raise unknown("instrument", factor.text, [each.text for each in known])
        return self.columns(terms, also)

    def variables(self) -> Iterator[Variable]:
        """Each factor of the controls and instruments once, on the sample's rows."""
        rows = slice(None) if self.kept is None else self.kept
        controls = dict.fromkeys(factor for term in self.parsed.controls for factor in term)
        for expression in controls | {f: None for term in self.parsed.instruments for f in term}:
            factor, is_control = self.factors[expression], expression in controls
            if isinstance(factor, Categorical):
                yield Variable(factor.name, factor.codes[rows], True, is_control)
            else:
                for name, values in zip(factor.names, factor.values.T, strict=True):
                    yield Variable(name, values[rows], False, is_control)

    def _distinct(self, terms: Sequence[Term]) -> tuple[Factors, Groups | None]:
        """The terms' factors, on their distinct rows alone if those are few."""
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
    data: Any,
    weights: Any,
    clusters: Any,
    hac: HAC | None,
    context: Mapping[str, Any],
) -> Sample:
    parsed, frame = parse(formula), FrameReader(data)

    def column(value: Any, role: str) -> Any:
        if isinstance(value, str):
            return frame[value]
        check_aligned({"the data": frame.data, role: value})
        return as_series(value)

    mask = RowMask(
        len(frame),
        None if weights is None else column(weights, "weights"),
        [column(labels, "clusters") for labels in label_columns(clusters)],
        hac,
    )
    evaluator = Evaluator(frame, context)
    for term in parsed.absorbed:
        columns = [evaluator.labels(expression) for expression in term]
        bare = [
            e.text
            for e, column in zip(term, columns, strict=True)
            if e.is_column and is_numeric(column)
        ]
        if bare and any(expression.text.startswith("C(") for expression in term):
            raise InputError(
                f"Slopes cannot be absorbed. Make {label(term)} a control, or write C({bare[0]}) "
                "if it holds labels."
            )
        parts = [mask.read_labels(column) for column in columns]
        mask.effects.append(functools.reduce(Groups.crossed, parts))
    factors = evaluator.evaluate_all(parsed.expressions, mask)
    for factor in factors.values():
        check_text(factor)
    check_lags(parsed, is_grouped=bool(mask.effects or mask.clusters))
    sample = assemble(parsed, factors, mask, frame.index)
    sample.views = frame.columns_read
    return sample


def check_lags(parsed: ParsedFormula, is_grouped: bool) -> None:
    for expression in parsed.expressions if is_grouped else ():
        if re.search(r"\b(lag|shift|diff)\(", expression.text) and "groupby" not in expression.text:
            warn(
                DependenceWarning(
                    f"{expression.text!r} runs down the whole column, across groups. Within "
                    "groups, write I(x.groupby(group).shift())."
                )
            )


def assemble(
    parsed: ParsedFormula, factors: Factors, mask: RowMask, index: Any, cells: Cells | None = None
) -> Sample:
    variables = _variables(parsed, factors, mask.size, cells)
    evaluated = EvaluatedFormula(
        parsed, factors, piece_names(variables), mask.kept(), mask.size, cells
    )
    columns, names = evaluated.columns(parsed.instruments)
    sample = mask.sample(columns, dense_values(variables), names, parsed.intercept, index)
    sample.formula = evaluated
    return sample


def _flat(encoded: Sequence[list[NamedColumns]]) -> list[NamedColumns]:
    return [piece for pieces in encoded for piece in pieces]


def endogenous_terms(parsed: ParsedFormula) -> list[Term]:
    """Led by the controls within them, so that dummies lose the levels that those span."""
    own = parsed.endogenous
    return [
        *(term for term in parsed.controls if any(set(term) <= set(each) for each in own)),
        *own,
    ]


def _variables(
    parsed: ParsedFormula, factors: Factors, size: int, cells: Cells | None
) -> list[NamedColumns]:
    """The endogenous regressors, then the outcome."""
    for term in (parsed.outcome, *parsed.endogenous):
        for factor in map(factors.__getitem__, term):
            if isinstance(factor, Categorical) and (term == parsed.outcome or not factor.declared):
                role = "The outcome" if term == parsed.outcome else "The endogenous regressor"
                raise InputError(
                    f"{role} {factor.name!r} holds text or categories. Convert it to numbers."
                )
    outcome = _flat(encode([parsed.outcome], factors, size))
    if len(piece_names(outcome)) != 1:
        raise InputError(f"The outcome {label(parsed.outcome)!r} must be one column.")
    endogenous = encode(endogenous_terms(parsed), factors, size, cells)[-len(parsed.endogenous) :]
    for term, pieces in zip(parsed.endogenous, endogenous, strict=True):
        if not pieces:
            raise IdentificationError(f"The endogenous regressor {label(term)!r} is constant.")
    return _flat(endogenous) + outcome
