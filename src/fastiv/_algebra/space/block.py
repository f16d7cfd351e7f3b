"""Blocks of rows, and the interface through which sums are taken over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fastiv._algebra.solvers.normal_equations import NormalEquations
from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix
from fastiv._algebra.storage.totals import add
from fastiv._types import Array, Indices, Sparse


class Shelf(Protocol):
    """A place outside memory for values that were computed of a block's rows."""

    def put(self, value: Array, /) -> Callable[[], Array] | None:
        """Keep a value. Returns the function that fetches it, or None if there was no room."""


class Place(NamedTuple):
    """Where a block lies among the rows, if it is the same in every pass."""

    start: int
    shelf: Shelf | None = None  # None if the rows are in memory


class Source(Protocol):
    """A model's rows, which can be read one `Block` at a time.

    It is a single `Block` if the data are in memory, and `Chunks` if they are not. Code that takes
    a source serves both. Code that needs all the rows at once asks for the `whole`.
    """

    @property
    def variable_count(self) -> int:
        """The number of endogenous regressors, plus one for the outcome."""

    @property
    def effect_counts(self) -> tuple[int, ...]:
        """The number of levels of each factor to absorb."""

    @property
    def equations(self) -> NormalEquations | None:
        """The normal equations of the span that has been partialled out, if one has."""

    @property
    def span(self) -> SparseSpan | None:
        """That span on all the rows, which must be in memory."""

    @property
    def whole(self) -> Block:
        """All the rows as one block. The caller must already have refused chunks."""

    def reduce[T](self, work: Callable[[Block], T], merge: Callable[[T, T], T] = add) -> T:
        """Make one pass over the rows: merge ``work(block)`` over the blocks, in order."""

    def first[T](self, work: Callable[[Block], T]) -> T:
        """The result of ``work`` on the first block alone."""


@dataclass
class Block:
    """Some rows of a model with all their columns: the whole sample, or one chunk of it.

    Data in memory are one block, which is its own `Source`.
    """

    columns: Matrix  # [controls, instruments]
    variables: Array  # [endogenous regressors, outcome]
    weights: Array | None = None
    clusters: tuple[Groups, ...] = ()  # the ways, and then their intersections
    effects: tuple[Groups, ...] = ()  # factors to absorb
    is_whole: bool = True  # or one chunk of many
    recoded: tuple[object, Matrix] | None = None  # the latest `Recoding` and its result, for reuse
    copies: Array | None = None  # how many equal rows each stands for; the weights include them
    names: Sequence[str] = ()  # of the user's [columns, variables], for errors about their values

    place: Place | None = None  # if it is one of many
    given: Block | None = None  # the same rows with all their columns, if this has only some

    # Set by `absorbing`:
    span: SparseSpan | None = None  # what has been partialled out of the columns and variables
    hidden: int = 0  # leading columns that are dummies of absorbed effects
    lost: Array | None = None  # the sum of squares that it took from each of [columns, variables]
    original: Array | None = None  # the variables before

    def reduce[T](self, work: Callable[[Block], T], merge: Callable[[T, T], T] = add) -> T:
        return work(self)

    def first[T](self, work: Callable[[Block], T]) -> T:
        return work(self)

    @property
    def variable_count(self) -> int:
        return self.variables.shape[1]

    @property
    def effect_counts(self) -> tuple[int, ...]:
        return tuple([groups.count for groups in self.effects])

    @property
    def equations(self) -> NormalEquations | None:
        return None if self.span is None else self.span.equations

    @property
    def whole(self) -> Block:
        return self

    @cached_property
    def dense_and_sparse(self) -> tuple[Matrix, Sparse]:
        """The dense columns, and the sparse ones as one array."""
        return self.columns.dense_and_sparse()

    @property
    def root_weights(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def nobs(self) -> int:
        """The number of observations, counting every copy of a row."""
        return len(self.variables) if self.copies is None else int(self.copies.sum())

    @property
    def shares(self) -> Array | None:
        """One over each row's number of copies, or None without frequencies.

        It takes a product of two weighted columns, or a leverage, to that of one copy.
        """
        return None if self.copies is None else 1 / self.copies

    def take(self, rows: Indices) -> Block:
        """A new block of some rows, in which the clusters and effects are coded afresh."""
        return Block(
            self.columns.take(rows),
            np.asfortranarray(self.variables[rows]),
            None if self.weights is None else self.weights[rows],
            tuple(groups.take(rows) for groups in self.clusters),
            tuple(groups.take(rows) for groups in self.effects),
            copies=None if self.copies is None else self.copies[rows],
            names=self.names,
        )

    def spread(self, count: int) -> Block:
        """About so many rows from all over the block, whose groups keep their codes."""
        rows = np.arange(0, len(self.variables), len(self.variables) // count + 1)
        return self.part(rows)

    def part(self, rows: Indices) -> Block:
        """Some rows as one block of many, whose groups keep their codes."""
        part = replace(self, clusters=(), effects=()).take(rows)
        part.clusters, part.effects = (
            tuple([Groups(groups.codes[rows], groups.count) for groups in each])
            for each in (self.clusters, self.effects)
        )
        part.is_whole = False
        return part

    def cut(self, rows: slice) -> Block:
        """A range of the rows as one block of many, on the same memory."""
        place = Place(0) if self.is_whole else self.place
        parts = {id(each): each.cut(rows) for each in (*self.clusters, *self.effects)}  # once each
        return replace(
            self,
            columns=self.columns.cut(rows),
            variables=self.variables[rows],
            weights=None if self.weights is None else self.weights[rows],
            clusters=tuple([parts[id(groups)] for groups in self.clusters]),
            effects=tuple([parts[id(groups)] for groups in self.effects]),
            is_whole=False,
            recoded=None,
            copies=None if self.copies is None else self.copies[rows],
            place=place and Place(place.start + rows.start, place.shelf),
        )
