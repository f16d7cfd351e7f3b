"""Blocks of rows, and the interface through which sums are taken over them."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from fastiv._algebra.solvers.sparse_span import SparseSpan
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import Matrix
from fastiv._types import Array, Indices


def add[T](first: T, second: T) -> T:
    """The sum of two values that have ``+``. Tuples of such values are added entry by entry."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return cast("T", tuple(map(add, first, second, strict=True)))
    return operator.add(first, second)


class Source(Protocol):
    """A model's rows, which can be read one `Block` at a time.

    It is a single `Block` if the data are in memory, and `Chunks` if they are not. Code that takes
    a source serves both. Code that needs all the rows at once gets them from `in_memory`.
    """

    @property
    def variable_count(self) -> int:
        """The number of endogenous regressors, plus one for the outcome."""

    @property
    def effects(self) -> tuple[Groups, ...]:
        """The factors to absorb."""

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


def in_memory(source: Source) -> Block:
    """The one block that a source in memory is. The caller must already have refused chunks."""
    assert isinstance(source, Block), "this needs all the rows in memory"
    return source
