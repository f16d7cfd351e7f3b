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
from fastiv.kernels import lanes
from fastiv.kernels.lane_algebra import PANEL
from fastiv.kernels.standard_form import WELL_CONDITIONED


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
    sizes: Array  # [sample, column]: the norms of the columns that were orthonormalised
    condition: Array  # of their cross-product, or NaN if it leaves too few digits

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

    def split(self, values: Array) -> tuple[Array, Array | None]:
        """Q' values, and Pt values if that costs little more."""
        return self.cross(values), None

    @abstractmethod
    def leverages(self, onto: Onto) -> Array:
        """The diagonal of a projection, with one row for all the samples if they share it."""

    @abstractmethod
    def all_pairs(self, a: Array, onto: Onto) -> Array:
        """The sum over all i, j of P_ij^2 a_i a_j, with one of the projections as P."""

    def array(self, count: int) -> Array:
        """The leading columns of Q."""
        return self.times(np.eye(count)[None])

    @cached_property
    def Qw(self) -> Array:
        """The basis of the controls."""
        return self.array(self.l)


class LaneBases(Bases):
    """Explicit bases, with a sample in each lane of a vector; or one basis for all the samples."""

    is_fixed = False  # does it serve every batch of a study?

    def __init__(self, columns: Array, roots: Array | None, has_intercept: bool, l: int) -> None:
        """Orthonormalise columns [sample, row, column], given the weights' roots [sample, row]."""
        (count, n, p), self.l = columns.shape, l
        self.count, self.Q = count, lanes.empty(lanes.group_count(count), n, p)
        roots = np.ones((1, n)) if roots is None else roots
        h, facts = np.empty((count, 2, n)), np.empty((count, 3, p))
        room = lanes.zeros(2 * p + 2, p), lanes.zeros(1, n), lanes.zeros(n, PANEL)
        kernels.orthonormalise(columns, roots[:, None], has_intercept, l, self.Q, h, facts, room)
        self._leverages = {Onto.CONTROLS: h[:, 0], Onto.BOTH: np.ascontiguousarray(h[:, 1])}
        self._squares: dict[
            Onto, Array
        ] = {}  # the lower triangle of P_ij^2, doubled off its diagonal
        shifts, norms = facts[:, 0], np.sqrt(facts[:, 1])
        self.sizes = norms + np.abs(shifts) * norms[:, :1]
        # Beyond these limits a single fit recodes the columns, or drops one.
        condition, varies = facts[:, 2].sum(axis=1), (norms > 1e-9 * self.sizes).all(axis=1)
        self.condition = np.where(varies & (condition <= WELL_CONDITIONED), condition, np.nan)

    def _project(self, given: Array, is_values: bool, has_fit: bool, first: int = 0) -> list[Array]:
        """The coordinates and the fit, from values or from coordinates."""
        rows = by_columns(given[..., None] if given.ndim == 2 else given)
        (count, c, _), (_, n, p, _) = rows.shape, self.Q.shape
        values, known = (
            (rows, np.empty((count, c, p))) if is_values else (np.empty((1, c, 0)), rows)
        )
        fits = np.empty((count, c, n * has_fit))
        kernels.project(self.Q, first, values, known, fits, lanes.empty(2, c, n))
        return [each[:, 0] if given.ndim == 2 else each.mT for each in (known, fits)]

    def times(self, coordinates: Array) -> Array:
        if coordinates.shape[1] == self.l == 1 and coordinates.ndim == 3:
            return (coordinates.mT * self.Qw.mT).mT  # which spares a pass over all of Q
        return self._project(coordinates, False, True)[1]

    def cross(self, values: Array) -> Array:
        return self._project(values, True, False)[0]

    def split(self, values: Array) -> tuple[Array, Array | None]:
        coordinates, fit = self._project(values, True, True, self.l)
        return coordinates, fit

    def array(self, count: int) -> Array:
        by_samples = np.ascontiguousarray(self.Q[:, :, :count].transpose(0, 3, 2, 1))
        return by_samples.reshape(len(self.Q) * lanes.WIDTH, *by_samples.shape[2:])[: self.count].mT

    def leverages(self, onto: Onto) -> Array:
        known = self._leverages
        return known[onto] if onto in known else known[Onto.BOTH] - known[Onto.CONTROLS]

    def all_pairs(self, a: Array, onto: Onto) -> Array:
        (_, n, p, _), out = self.Q.shape, np.empty((len(a), 1, 1))
        first, last = self.l * (onto is Onto.INSTRUMENTS), self.l if onto is Onto.CONTROLS else p
        given = np.ascontiguousarray(a)[:, None]
        if self.is_fixed and n <= min((last - first) ** 2, 1024):  # then the pairs are fewer
            if onto not in self._squares:
                Q = self.array(last)[0, :, first:]
                self._squares[onto] = np.square(Q @ Q.T) * (2 * np.tri(n) - np.eye(n))
            kernels.quadratic_forms(self._squares[onto], given, out, lanes.empty(2, 8, n))
        else:
            room = lanes.zeros(p, p), lanes.empty(1, n), lanes.empty(n, PANEL)
            kernels.pair_sums(self.Q, first, last - first, given, out, room)
        return out[:, 0, 0]

    def distinct_pairs(self, a: Array, slack: Array | None) -> Array:
        """The sum over i != j of w_ij a_i a_j', where w_ij is Pt_ij^2.

        If there is ``slack``, w_ij is Pt_ij^2 / (slack_i slack_j + Pt_ij^2).
        """
        (count, n, c), is_damped = a.shape, slack is not None
        out, slack = np.empty((count, c, c)), np.ones((1, n)) if slack is None else slack
        room = lanes.empty(c + 1 + PANEL, n), lanes.empty(c + PANEL, c)
        kernels.earlier_pairs(self.Q, self.l, by_columns(a), slack[:, None], is_damped, out, room)
        return out + out.mT


class SharedBasis(Bases):
    """One model's basis for all the samples, left in its own storage because it is large."""

    def __init__(self, projection: DenseProjection) -> None:
        self.projection, self.l, triangle = projection, projection.w, projection.triangle
        self.sizes = triangle.sizes[None, triangle.recoding.columns]
        self.condition = np.array([triangle.condition])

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

    def all_pairs(self, a: Array, onto: Onto) -> Array:
        return np.array([np.square(self.projection.of(onto).gram(each)).sum() for each in a])


@functools.lru_cache(maxsize=1)
def _in_order(count: int) -> Indices:
    return np.arange(count)


def _together(arrays: list[Array]) -> Array:
    """The arrays stacked and stored by columns, without a copy if there is only one."""
    if len(arrays) == 1:
        return np.asfortranarray(arrays[0])[None]
    joined = np.array([each.T for each in arrays])
    return joined if joined.ndim == 2 else joined.mT
