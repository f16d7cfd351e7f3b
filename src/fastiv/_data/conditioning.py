"""The variables that a conditional moment restriction conditions on."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastiv._algebra.groups import Groups
from fastiv._algebra.matrix import Matrix
from fastiv._data.sample import Sample
from fastiv._errors import InputError, check_choice
from fastiv._types import Array, Indices, Mask

if TYPE_CHECKING:  # it imports formulaic, which a model from arrays need not wait for
    from fastiv._data.from_formula import EvaluatedFormula


class ConditioningVariable(NamedTuple):
    """One control or instrument on the kept rows, as numbers or as codes of categories."""

    name: str
    values: np.ndarray
    is_categorical: bool
    is_control: bool


@dataclass
class Conditioning:
    """The conditioning variables, sorted into continuous and discrete ones."""

    continuous: Array  # one row for each column
    names: list[str]  # of the continuous columns
    discrete: list[Groups]

    @property
    def cells(self) -> Groups:
        """The groups of rows that agree on every discrete column."""
        cells = Groups(np.zeros(self.continuous.shape[1], dtype=np.intp), 1)
        for groups in self.discrete:
            cells = cells.crossed(groups)
        return cells


def matrix_variables(
    matrix: Matrix, names: Sequence[str], controls: int
) -> Iterator[ConditioningVariable]:
    """Each column of a matrix as a variable. The first ``controls`` of them are controls."""
    for j, name in enumerate(names):
        yield ConditioningVariable(name, matrix.select(np.array([j]))[:][:, 0], False, j < controls)


def _formula_variables(
    formula: "EvaluatedFormula", kept: Indices | None
) -> Iterator[ConditioningVariable]:
    """The variables that a formula's controls and instruments reveal on the kept rows.

    A product of numbers reveals no more than itself, and nothing new if its factors are terms too.
    Categories are revealed only where the numbers that multiply them are not zero.
    """
    codes_of, controls = formula.category_codes(), formula.parsed.controls
    terms, rows = controls + formula.parsed.instruments, slice(None) if kept is None else kept
    numeric = {term: tuple(e for e in term if e not in codes_of) for term in terms}
    known = {e for term in terms if len(term) == 1 or not numeric[term] for e in term}
    seen: set[Hashable] = set()
    for term in terms:
        is_zero: Mask | np.bool_ = np.False_
        found: dict[Hashable, list[tuple[str, np.ndarray, bool]]] = {}
        for part in zip(numeric[term]) if known.issuperset(numeric[term]) else [numeric[term]]:
            values, names = formula.product(part)
            is_zero = is_zero | (values[rows] == 0).all(axis=1)
            found[frozenset(part)] = [(n, values[rows, j], False) for j, n in enumerate(names)]
        for expression in (e for e in term if e not in numeric[term]):
            codes = codes_of[expression][rows]
            if expression not in known and is_zero.any():
                found[expression, term] = [(expression.text, np.where(is_zero, -1, codes), True)]
            else:
                found[expression] = [(expression.text, codes, True)]
        for key in [key for key in found if key not in seen]:
            yield from (ConditioningVariable(*each, term in controls) for each in found[key])
        seen.update(found)


def sample_variables(sample: Sample) -> Iterator[ConditioningVariable]:
    """The controls and then the instruments, as a formula's factors or the columns of arrays."""
    if sample.formula is not None:
        return _formula_variables(sample.formula, sample.kept)
    names = sample.names
    return matrix_variables(
        sample.block.columns, (*names.controls, *names.instruments), len(names.controls)
    )


def conditioning(
    variables: Iterator[ConditioningVariable], dropped: Sequence[str], named_discrete: Sequence[str]
) -> Conditioning:
    """Sort the variables into continuous and discrete, without constant and collinear ones.

    Categories, dummies and the columns in ``named_discrete`` are discrete.
    """
    columns, names, discrete, seen = [], [], [], []
    for name, values, is_categorical, is_control in variables:
        seen.append(name)
        size = len(values)
        if name in dropped and not is_categorical:
            continue
        if values.min() == values.max():
            if is_control or is_categorical or values[0] == 1:
                continue
            raise InputError(
                f"The conditioning variable {name!r} is constant. Remove it from the instruments."
            )
        if is_categorical or name in named_discrete or ((values == 0) | (values == 1)).all():
            discrete.append(Groups.of(values))
        else:
            columns.append(values)
            names.append(name)
    for name in named_discrete:
        check_choice("discrete column", name, seen)
    if not columns and not discrete:
        raise InputError(
            "Every conditioning variable is constant. Add an instrument that varies, or use EL."
        )
    return Conditioning(np.array(columns, dtype=float).reshape(len(columns), size), names, discrete)
