"""Orthonormal bases Q of [controls, instruments], for a batch of samples.

Arrays have the samples first. A tall one is [sample, row, column], and is stored by columns.
Products are taken sample by sample, so none depends on which others are in the batch.
"""

import functools
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from fastiv._algebra.space.dense_projection import DenseProjection
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.storage.gathered import GatheredMatrix
from fastiv._types import Array, Indices
from fastiv.kernels import batch as kernels


def times(columns: Array, mix: Array) -> Array:
    """The product columns @ mix for each sample, where each ``mix`` is a vector or a matrix."""
    if mix.ndim == 2:
        return (mix[:, None] @ columns.mT)[:, 0]
    return (mix.mT @ columns.mT).mT


def by_columns(tall: Array) -> Array:
    """A tall array as the kernels take it: [sample, column, row], in C order."""
    return np.ascontiguousarray(tall.mT)


class Bases(ABC):
    """The interface to the bases of a batch. The first ``l`` columns are the controls."""

    l: int

    @abstractmethod
    def times(self, coordinates: Array) -> Array:
        """The product Q coordinates. If there are too few, they are for the leading columns."""

    def coded(self, coordinates: Array) -> tuple[Array, Indices]:
        """The result of `times` as its distinct rows (or all), and each row's code among them."""
        values = self.times(coordinates)
        return values, _in_order(values.shape[1])

    @abstractmethod
    def cross(self, values: Array) -> Array:
        """The product Q' values."""

    @abstractmethod
    def leverages(self, onto: Onto) -> Array:
        """The diagonal of a projection, with one row for all the samples if they share it."""

    @abstractmethod
    def grams(self, weights: Array, onto: Onto) -> Array:
        """The cross-product Q'D(weights)Q, for the basis of one projection."""

    def array(self, count: int) -> Array:
        """The leading columns of Q."""
        return self.times(np.eye(count)[None])

    @cached_property
    def Qw(self) -> Array:
        """The basis of the controls."""
        return self.array(self.l)


class DenseBases(Bases):
    """Bases held as dense arrays in C order, Q = columns inverse.

    There is one for each sample or, along a first axis of length one, one for all.
    """

    def __init__(self, columns: Array, inverse: Array, l: int) -> None:
        self.columns, self.inverse, self.l = columns, inverse, l

    def times(self, coordinates: Array) -> Array:
        count = coordinates.shape[1]
        mix = times(self.inverse[:, :count, :count], coordinates)
        if count == 1 and mix.ndim == 3:  # NumPy has no fast product for one column
            return (mix.mT * self.columns.mT[:, :1]).mT
        return times(self.columns[..., :count], mix)

    def cross(self, values: Array) -> Array:
        return times(self.inverse.mT, times(self.columns.mT, values))

    @cached_property
    def _leverages(self) -> dict[Onto, Array]:
        on_controls, on_both = kernels.leverages(self.columns, self.inverse, self.l)
        return {
            Onto.CONTROLS: on_controls,
            Onto.BOTH: on_both,
            Onto.INSTRUMENTS: on_both - on_controls,
        }

    def leverages(self, onto: Onto) -> Array:
        return self._leverages[onto]

    def grams(self, weights: Array, onto: Onto) -> Array:
        own = {Onto.CONTROLS: slice(self.l), Onto.INSTRUMENTS: slice(self.l, None)}
        inverse = self.inverse[..., own.get(onto, slice(None))]
        return inverse.mT @ kernels.grams(self.columns, weights) @ inverse


class SharedBasis(Bases):
    """One model's basis for all the samples, left in its own storage because it is large."""

    def __init__(self, projection: DenseProjection) -> None:
        self.projection, self.l = projection, projection.w

    def times(self, coordinates: Array) -> Array:
        Q = self.projection.Qw if coordinates.shape[1] == self.l else self.projection.Q
        return _together([Q.times(each) for each in coordinates])

    def coded(self, coordinates: Array) -> tuple[Array, Indices]:
        Q, count = self.projection.Q, coordinates.shape[1]
        if not isinstance(Q.matrix, GatheredMatrix) or Q.scale is not None:
            return super().coded(coordinates)
        distinct, transform = Q.matrix.distinct, Q.transform[:, :count]
        fits = [distinct.times(transform @ each) for each in coordinates]
        return _together(fits), Q.matrix.groups.codes

    def cross(self, values: Array) -> Array:
        return _together([self.projection.Q.cross(each) for each in values])

    def leverages(self, onto: Onto) -> Array:
        return self.projection.leverages(onto)[None]

    def grams(self, weights: Array, onto: Onto) -> Array:
        return np.array([self.projection.of(onto).gram(each) for each in weights])


@functools.lru_cache(maxsize=1)
def _in_order(count: int) -> Indices:
    return np.arange(count)


def _together(arrays: list[Array]) -> Array:
    """The arrays stacked and stored by columns, without a copy if there is only one."""
    if len(arrays) == 1:
        return np.asfortranarray(arrays[0])[None]
    joined = np.array([each.T for each in arrays])
    return joined if joined.ndim == 2 else joined.mT
