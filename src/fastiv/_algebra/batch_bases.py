"""Orthonormal bases Q of [controls, instruments], for a batch of samples.

Arrays have the samples first. A tall one is [sample, row, column], and is stored by columns.
Products are taken sample by sample, so none depends on which others are in the batch.
"""

from abc import ABC, abstractmethod

import numpy as np

from fastiv._algebra.dense_projection import DenseProjection
from fastiv._algebra.projection import Onto
from fastiv._types import Array, lazy


def times(columns: Array, mix: Array) -> Array:
    """columns @ mix for each sample, where each ``mix`` is a vector or a matrix."""
    if mix.ndim == 2:
        return (mix[:, None] @ columns.mT)[:, 0]
    return (mix.mT @ columns.mT).mT


def weighted_grams(columns: Array, weights: Array) -> Array:
    """columns' D(weights) columns for each sample."""
    return (columns.mT * weights[:, None]) @ columns


class Bases(ABC):
    """What a batch asks of its bases. The first ``l`` columns are the controls."""

    l: int

    @abstractmethod
    def times(self, coordinates: Array) -> Array:
        """Q coordinates. Too few of them are for the leading columns."""

    @abstractmethod
    def cross(self, values: Array) -> Array:
        """Q' values."""

    @abstractmethod
    def leverages(self, onto: Onto) -> Array:
        """The diagonal of a projection, with one row for all the samples if they share it."""

    @abstractmethod
    def grams(self, weights: Array, onto: Onto) -> Array:
        """Q'D(weights)Q, for the basis of one projection."""

    @abstractmethod
    def array(self, count: int) -> Array:
        """The leading columns of Q."""


class DenseBases(Bases):
    """Q = columns inverse, for each sample or, along an axis of length one, for all."""

    def __init__(self, columns: Array, inverse: Array, l: int) -> None:
        self.columns, self.inverse, self.l = columns, inverse, l
        self._leverages: dict[Onto, Array] = {}

    @lazy
    def _Q(self) -> Array:
        return times(self.columns, self.inverse)

    def _of(self, onto: Onto) -> Array:
        if onto is Onto.BOTH:
            return self._Q
        return self._Q[..., : self.l] if onto is Onto.CONTROLS else self._Q[..., self.l :]

    def times(self, coordinates: Array) -> Array:
        count = coordinates.shape[1]
        return times(self.columns[..., :count], times(self.inverse[:, :count, :count], coordinates))

    def cross(self, values: Array) -> Array:
        return times(self.inverse.mT, times(self.columns.mT, values))

    def leverages(self, onto: Onto) -> Array:
        if onto not in self._leverages:
            self._leverages[onto] = np.einsum("sij,sij->si", self._of(onto), self._of(onto))
        return self._leverages[onto]

    def grams(self, weights: Array, onto: Onto) -> Array:
        return weighted_grams(self._of(onto), weights)

    def array(self, count: int) -> Array:
        return self._Q[..., :count]


class SharedBasis(Bases):
    """One model's basis for all the samples, left in its own storage because it is large."""

    def __init__(self, projection: DenseProjection) -> None:
        self.projection, self.l = projection, projection.w

    def times(self, coordinates: Array) -> Array:
        Q = self.projection.Qw if coordinates.shape[1] == self.l else self.projection.Q
        return _together([Q.times(each) for each in coordinates])

    def cross(self, values: Array) -> Array:
        return _together([self.projection.Q.cross(each) for each in values])

    def leverages(self, onto: Onto) -> Array:
        return self.projection.leverages(onto)[None]

    def grams(self, weights: Array, onto: Onto) -> Array:
        return np.array([self.projection.of(onto).gram(each) for each in weights])

    def array(self, count: int) -> Array:
        return self.times(np.eye(count)[None])


def _together(arrays: list[Array]) -> Array:
    """Stacked and stored by columns, without a copy if there is only one."""
    if len(arrays) == 1:
        return np.asfortranarray(arrays[0])[None]
    joined = np.array([each.T for each in arrays])
    return joined if joined.ndim == 2 else joined.mT
