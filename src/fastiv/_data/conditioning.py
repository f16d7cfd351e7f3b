"""The variables that a conditional moment restriction conditions on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastiv._algebra.groups import Groups
from fastiv._algebra.matrix import Matrix
from fastiv._data.sample import Sample
from fastiv._errors import InputError, check_choice
from fastiv._types import Array


class Variable(NamedTuple):
    name: str
    values: Any
    is_categorical: bool
    is_control: bool


@dataclass
class Conditioning:
    continuous: Array  # one row for each column
    names: list[str]  # of the continuous columns
    discrete: list[Groups]

    @property
    def cells(self) -> Groups:
        """The rows that agree on every discrete column."""
        cells = Groups(np.zeros(self.continuous.shape[1], dtype=np.intp), 1)
        for groups in self.discrete:
            cells = cells.crossed(groups)
        return cells


def matrix_variables(matrix: Matrix, names: Sequence[str], controls: int) -> Iterator[Variable]:
    for j, name in enumerate(names):
        yield Variable(name, matrix.select(np.array([j]))[:][:, 0], False, j < controls)


def sample_variables(sample: Sample) -> Iterator[Variable]:
    """Controls, then instruments: a formula's factors, or the columns of arrays."""
    if sample.formula is not None:
        return sample.formula.variables()
    names = sample.names
    return matrix_variables(
        sample.source.columns, (*names.controls, *names.instruments), len(names.controls)
    )


def conditioning(
    variables: Iterator[Variable], dropped: Sequence[str], named_discrete: Sequence[str]
) -> Conditioning:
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
