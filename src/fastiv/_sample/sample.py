"""The sample: a model's checked rows with their names, as every way of reading data gives it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.space import Layout
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix
from fastiv._algebra.storage.timeline import Timeline
from fastiv._algebra.storage.ways import ways_of
from fastiv._errors import IdentificationError
from fastiv._sample.conditioning import ConditioningVariable, matrix_variables
from fastiv._sample.dependence import Dependence
from fastiv._sample.hac import HAC
from fastiv._sample.named_columns import NamedColumns
from fastiv._sample.new_rows import NewRows
from fastiv._types import Array, Indices, Mask


@dataclass(frozen=True)
class Names:
    """The names of a sample's columns."""

    variables: Sequence[str]  # endogenous regressors, then the outcome
    controls: Sequence[str]
    instruments: Sequence[str]
    empty_terms: Sequence[str] = ()  # terms of a formula that add no column
    term_sizes: Sequence[int] | None = None  # columns of each instrument term of a formula
    effects: Sequence[str] = ()
    rounded: Mapping[str, float] = field(default_factory=dict)  # relative errors from storage

    @property
    def regressors(self) -> tuple[str, ...]:
        """The regressors in the order of the coefficients, with any that are collinear."""
        return (*self.variables[:-1], *self.controls)

    def with_variables(self, variables: Sequence[str], rounded: Mapping[str, float]) -> Names:
        """These names with other variables, of which some may be ``rounded``."""
        others = {name: each for name, each in self.rounded.items() if name not in self.variables}
        own = {name: rounded[name] for name in variables if name in rounded}
        return replace(self, variables=variables, rounded=others | own)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """All the names, in the order [controls, instruments, variables]."""
        return (*self.controls, *self.instruments, *self.variables)

    @property
    def rounding(self) -> Array | None:
        """The relative storage errors of the `columns`, if any has one."""
        if not self.rounded:
            return None
        return np.array([self.rounded.get(name, 0.0) for name in self.columns])


class Origin(NamedTuple):
    """Why a sample has its rows, and the means to read others, which another outcome may need.

    The masks are over all the user's rows, and None marks none.
    """

    # From the rows to drop, whether the endogenous regressors stay, and the caller's names.
    read: Callable[[Mask, bool, Mapping[str, object]], Sample]
    size: int
    kept: Indices | None = None  # before any rows of leverage one were dropped
    unusable: Mask | None = None  # whatever the variables are
    endogenous_gaps: Mask | None = None
    endogenous: Sequence[NamedColumns] = ()  # on all the rows, if they replace those that were read


class Formula(Protocol):
    """What a fit may ask of the formula that a sample was read by."""

    def recode(self, texts: Sequence[str], also: Sequence[int]) -> tuple[Matrix, Names]: ...

    def conditioning_variables(self, kept: Indices | None) -> Iterator[ConditioningVariable]: ...


class RowReader(Protocol):
    """A way to read other data as a sample's own were read."""

    def read(self, data: object, sample: Sample, context: Mapping[str, object]) -> NewRows: ...

    def with_endogenous(self, names: Sequence[str]) -> RowReader: ...


@dataclass
class Sample:
    """A model's usable rows, with their names and a record of how they were read."""

    source: Source
    nobs: int  # with all the copies
    names: Names
    intercept: bool  # is the first control a column of ones?
    hac: HAC | None
    dropped_rows: dict[str, int]
    index: pd.Index | None  # labels of the user's rows
    kept: Indices | None  # positions among the user's rows; None for all
    cautions: tuple[Warning, ...] = ()  # about how the data were read
    is_weighted: bool = False  # by the user's weights, apart from any frequencies
    has_copies: bool = False
    formula: Formula | None = None
    views: object = None  # pandas objects on the same memory, kept so that pandas copies on write
    timeline: Timeline | None = None
    origin: Origin | None = None  # unless the rows are in chunks
    recipe: RowReader | None = None  # for new rows, if there is a formula

    @property
    def block(self) -> Block:
        """The rows, if they are in memory."""
        return self.source.whole

    @property
    def dependence(self) -> Dependence:
        """Which rows' errors may be correlated."""
        block = self.block
        if not block.clusters:
            return Dependence(self.nobs, (), self.hac, self.timeline)
        ways = ways_of(block.clusters)
        counts = tuple([groups.count for groups in ways])
        nested = partial(_are_nested, block.effects, ways)
        return Dependence(self.nobs, counts, self.hac, self.timeline, block.effect_counts, nested)

    @property
    def layout(self) -> Layout:
        """How the controls and instruments are stored."""
        return Layout.of(self.block.columns)

    @property
    def width(self) -> int:
        """The order of the cross-product: all columns but the largest absorbed factor's."""
        levels = self.source.effect_counts
        columns = len(self.names.controls) + len(self.names.instruments)
        return columns + sum(levels) - max(levels) if levels else columns

    @property
    def row_labels(self) -> pd.Index:
        """The user's labels of the rows that were kept."""
        return row_labels(self.index, self.kept, len(self.block.variables))

    def conditioning_variables(self) -> Iterator[ConditioningVariable]:
        """The controls and then the instruments, as a formula's factors or as columns."""
        if self.formula is not None:
            return self.formula.conditioning_variables(self.kept)
        controls, instruments = self.names.controls, self.names.instruments
        return matrix_variables(self.block.columns, (*controls, *instruments), len(controls))

    def changed(self, change: Callable[[Sample], Sample], needs_formula: bool = False) -> Sample:
        """This sample with other columns. If it is in chunks, ``change`` is made to each."""
        return change(self)

    def with_variables(self, variables: Array, names: Names) -> Sample:
        """This sample with another [X, y] on its rows."""
        source = replace(self.block, variables=variables, names=names.columns)
        return replace(self, source=source, names=names)

    def without(self, rows: Mask, reason: str, like: Block | None = None) -> Sample:
        """This sample without some rows, which are counted as dropped for ``reason``.

        ``like`` may have the columns of the other rows already.
        """
        rest = np.flatnonzero(~rows)
        if not len(rest):
            raise IdentificationError(f"No rows are left once those of {reason} are dropped.")
        variables = np.asfortranarray(self.block.variables[rest])
        source = replace(like or self.block.take(rest), variables=variables, names=self.block.names)
        return replace(
            self,
            source=source,
            nobs=source.nobs,
            dropped_rows={
                **self.dropped_rows,
                reason: self.dropped_rows.get(reason, 0) + self.nobs - source.nobs,
            },
            kept=rest if self.kept is None else self.kept[rest],
            timeline=self.timeline and self.timeline.take(rest),
        )


def _are_nested(effects: Sequence[Groups], ways: Sequence[Groups]) -> list[bool]:
    return [any(factor.is_nested_in(way) for way in ways) for factor in effects]


def row_labels(index: pd.Index | None, kept: Indices | None, nobs: int) -> pd.Index:
    """The labels of the kept rows, or their positions if the data have no index."""
    if kept is None:
        return pd.RangeIndex(nobs) if index is None else index
    return pd.Index(kept) if index is None else index[kept]
