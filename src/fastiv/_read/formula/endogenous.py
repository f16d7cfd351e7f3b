"""Building the columns of a formula's outcome and endogenous regressors."""

import ast
import math

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import SMALL
from fastiv._errors import IdentificationError, InputError, listing
from fastiv._read.formula.encoding import Cells, Factors, encode
from fastiv._read.formula.factors import Categorical
from fastiv._read.formula.grammar import ParsedFormula
from fastiv._read.formula.terms import Expression, Term, term_name
from fastiv._read.row_mask import RowMask
from fastiv._sample.named_columns import NamedColumns, flattened, piece_names
from fastiv._types import Indices


def encode_variables(
    parsed: ParsedFormula, factors: Factors, mask: RowMask, cells: Cells | None
) -> dict[Term, list[NamedColumns]]:
    """The columns of each endogenous term, then the outcome's."""
    for factor in map(factors.__getitem__, parsed.outcome):
        if isinstance(factor, Categorical):
            raise InputError(
                f"The outcome {factor.name!r} holds text or categories. Convert it to numbers."
            )
    for term in parsed.endogenous:
        if all(getattr(factors[expression], "is_text", False) for expression in term):
            raise InputError(
                f"The endogenous regressor {term_name(term)!r} holds text. Convert it to numbers, "
                f"or write C({term[0].text}) for a dummy for each of its values."
            )
    (outcome,) = encode([parsed.outcome], factors, mask.size)
    if len(piece_names(outcome)) != 1:
        raise InputError(f"The outcome {term_name(parsed.outcome)!r} must be one column.")
    own = parsed.endogenous
    encoded = encode(endogenous_terms(parsed, factors, mask), factors, mask.size, cells)
    columns = dict(zip(own, encoded[-len(own) :], strict=True))
    for term, pieces in columns.items():
        if not pieces:
            raise IdentificationError(
                f"The endogenous regressor {term_name(term)!r} is constant, or the controls and "
                "effects span it."
            )
    names = piece_names(flattened(columns.values()))
    # The exact count of instruments comes only after these columns are made dense and factorised.
    if mask.size * len(names) > SMALL and (most := _most_instruments(parsed, factors)) < len(names):
        raise IdentificationError(
            f"Too few instruments: at most {most:,} for the endogenous regressors {listing(names)}."
        )
    return columns | {parsed.outcome: outcome}


def _most_instruments(parsed: ParsedFormula, factors: Factors) -> int:
    """A bound on the number of instruments, from the levels and columns of their factors."""
    widths = {
        e: len(f.levels if isinstance(f, Categorical) else f.names) for e, f in factors.items()
    }
    return sum(math.prod(widths[e] for e in term) for term in parsed.instruments)


def endogenous_terms(parsed: ParsedFormula, factors: Factors, mask: RowMask | None) -> list[Term]:
    """The endogenous terms, after those parts of them that the controls and effects span.

    Encoding them in this order makes endogenous dummies lose the levels that are already spanned.
    """
    spanned: list[Term] = []
    for term in parsed.endogenous:
        categorical = {e: f for e in term if isinstance(f := factors[e], Categorical)}
        if not categorical:
            continue
        own = {_source(expression) for expression in term}
        for control in parsed.controls:
            sources = {_source(expression): factors[expression] for expression in control}
            if all(key in own or isinstance(f, Categorical) for key, f in sources.items()):
                spanned.append(
                    tuple(e for e in term if type(sources.get(_source(e))) is type(factors[e]))
                )
        kept, effects = (None, []) if mask is None else (mask.kept(), mask.effects)
        for effect in effects:
            spanned.append(tuple(e for e, f in categorical.items() if _is_within(f, effect, kept)))
        for known in () if mask is None else mask.constant_within:
            spanned.append(tuple(e for e in categorical if e in known))
    return [*spanned, *parsed.endogenous]


def _source(expression: Expression) -> str:
    """The column behind a factor, which is the same for ``region`` and ``C(region)``."""
    call = None if expression.is_column else expression.code.tree()
    if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "C" and call.args:
        return expression.code.variables.get(getattr(call.args[0], "id", ""), expression.text)
    return expression.text


def _is_within(factor: Categorical, effect: Groups, kept: Indices | None) -> bool:
    """Is the factor constant within each level of the effect?"""
    rows = slice(None) if kept is None else kept
    levels = Groups(factor.codes[rows], len(factor.levels))
    return Groups(effect.codes[rows], effect.count).is_nested_in(levels)
