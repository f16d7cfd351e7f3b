"""A sample from a formula and a data frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastiv._algebra import matrix
from fastiv._algebra.gathered import GatheredMatrix
from fastiv._algebra.matrix import Matrix
from fastiv._algebra.storage import side_by_side
from fastiv._data.encoding import Factors, distinct_rows, encode
from fastiv._data.factors import Categorical, Evaluator
from fastiv._data.formula import ParsedFormula, label, parse
from fastiv._data.frames import Frame, as_series, check_aligned
from fastiv._data.hac import HAC
from fastiv._data.pieces import Piece, dense_values, piece_names
from fastiv._data.sample import Names, RowMask, Sample, label_columns
from fastiv._errors import IdentificationError, InputError
from fastiv._types import Indices


def sample_from_formula(
    formula: str,
    data: Any,
    weights: Any,
    clusters: Any,
    hac: HAC | None,
    context: Mapping[str, Any],
) -> Sample:
    parsed, frame = parse(formula), Frame(data)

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
    factors = Evaluator(frame, context).evaluate_all(parsed.expressions, mask)
    variables = _variables(parsed, factors, len(frame))
    columns, encoded = _columns(parsed, factors, mask.kept(), len(frame))

    terms = parsed.controls + parsed.instruments
    split = len(parsed.controls)
    names = Names(
        piece_names(variables),
        piece_names(_flat(encoded[:split])),
        piece_names(_flat(encoded[split:])),
        [label(term) for term, pieces in zip(terms, encoded, strict=True) if term and not pieces],
    )
    return mask.sample(columns, dense_values(variables), names, parsed.intercept, frame.index)


def _flat(encoded: Sequence[list[Piece]]) -> list[Piece]:
    return [piece for pieces in encoded for piece in pieces]


def _variables(parsed: ParsedFormula, factors: Factors, size: int) -> list[Piece]:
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
    # Coded after the controls, so that dummies lose the levels that the controls span.
    earlier = [
        term for term in parsed.controls if any(set(term) <= set(own) for own in parsed.endogenous)
    ]
    endogenous = encode([*earlier, *parsed.endogenous], factors, size)[len(earlier) :]
    for term, pieces in zip(parsed.endogenous, endogenous, strict=True):
        if not pieces:
            raise IdentificationError(f"The endogenous regressor {label(term)!r} is constant.")
    return _flat(endogenous) + outcome


def _columns(
    parsed: ParsedFormula, factors: Factors, kept: Indices | None, size: int
) -> tuple[Matrix, list[list[Piece]]]:
    """[controls, instruments], and the pieces of each term."""
    terms = parsed.controls + parsed.instruments
    used = {expression: factors[expression] for term in terms for expression in term}
    levels = sum(len(f.levels) if isinstance(f, Categorical) else 1 for f in used.values())
    groups = (
        distinct_rows(list(used.values()), kept, size) if size * levels > matrix.SMALL else None
    )
    if groups is not None:
        rows = np.arange(size) if kept is None else kept
        examples = np.empty(groups.count, dtype=np.intp)
        examples[groups.codes[rows]] = rows
        used, size = {key: factor.take(examples) for key, factor in used.items()}, groups.count
    encoded = encode(terms, used, size)
    if not _flat(encoded[len(parsed.controls) :]):
        raise IdentificationError("Too few instruments: none adds a column to the controls.")
    columns = side_by_side([piece.values for piece in _flat(encoded)])
    return (columns if groups is None else GatheredMatrix(columns, groups)), encoded
