"""The variables that a conditional moment restriction conditions on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix
from fastiv._errors import InputError, check_choice
from fastiv._types import Array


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
