"""Which drawn samples can be fitted together, and the tray on which they wait for that."""

import copy
from typing import NamedTuple

import numpy as np

from fastiv._algebra.space.space import Space
from fastiv._algebra.storage import matrix
from fastiv._base_model import BaseModel
from fastiv._equation.batch import Batch
from fastiv._equation.batch_bases import Bases, LaneBases, SharedBasis
from fastiv._model import Model
from fastiv._read.from_arrays import Arrays
from fastiv._read.values import is_finite
from fastiv._sample.input_types import LabelsLike
from fastiv._sample.sample import Names
from fastiv._simulation.design import Drawn, Variables, is_floats, model_of
from fastiv._types import Array, Indices
from fastiv.kernels.lanes import WIDTH

NUMBERS = 1_500_000  # in the rows of one batch: enough to spread the cost of its NumPy calls
MOMENT_NUMBERS = 2**22  # in the blocks of one batch's moment covariances
MOST_SAMPLES = 256


class Shape(NamedTuple):
    """What the samples of a batch have in common."""

    nobs: int
    names: Names
    intercept: bool
    cluster_counts: tuple[int, ...]
    is_weighted: bool
    space: Space | None  # if they all have the same columns

    def capacity(self, has_moments: bool) -> int:
        """The most samples in a batch. Moment estimators keep far more than the rows of each."""
        variables, l, k = map(
            len, (self.names.variables, self.names.controls, self.names.instruments)
        )
        width = 4 * variables + (l + k) * (self.space is None)
        most = min(NUMBERS // (self.nobs * width), MOST_SAMPLES)
        if has_moments:
            most = min(most, MOMENT_NUMBERS // ((variables + l) * (l + k)) ** 2)
        is_in_lanes = self.nobs * (l + k) <= matrix.SMALL
        return max(most // WIDTH * WIDTH, WIDTH) if is_in_lanes else max(most, 1)

    @property
    def is_possible(self) -> bool:
        """Whether such samples make a batch. If not, single fits say why or drop columns."""
        g, k = len(self.names.variables) - 1, len(self.names.instruments)
        regressors = (*self.names.variables[:-1], *self.names.controls)
        fits = g <= k < self.nobs - len(self.names.controls)
        return (fits or self.space is not None) and len(set(regressors)) == len(regressors)


def shape_of(model: BaseModel) -> Shape | None:
    """The shape of the batch that a model can join, or None if it must be fitted by itself."""
    if type(model) is not Model or not model._equation.is_in_memory:
        return None
    equation = model._equation
    sample, counts = equation.sample, equation.dependence.cluster_counts
    names, block = sample.names, sample.block
    if sample.hac or sample.has_copies or block.effects or len(counts) > 1 or not names.instruments:
        return None
    shape = Shape(sample.nobs, names, sample.intercept, counts, block.weights is not None, None)
    if equation.borrows_space and (space := equation.space).known is not None:
        is_plain = not space.is_sparse and names.rounded.keys().isdisjoint(names.variables)
        return shape._replace(space=space) if is_plain else None
    return shape if type(block.columns) is matrix.DenseMatrix and not names.rounded else None


class _Kind(NamedTuple):
    """The kind of arrays that a tray takes, from some that have passed a model's checks."""

    key: list[object]
    example: Arrays | Variables
    labels: LabelsLike | None  # of the clusters, and their codes
    codes: Indices


class Tray:
    """The samples of one shape that wait for their batch, side by side in a few arrays.

    Arrays that are like the last ones that were made a model are copied in without one.
    """

    def __init__(self, shape: Shape, capacity: int) -> None:
        self.shape, self.capacity, names, n = shape, capacity, shape.names, shape.nobs
        own, self.l = capacity * (shape.space is None), len(names.controls)
        self.columns = np.empty((own, n, self.l + len(names.instruments)))
        self.columns[..., : shape.intercept] = 1.0
        self.variables = np.empty((capacity, len(names.variables), n))
        self.weights = np.empty((own or 1, n * shape.is_weighted))
        self.clusters = np.empty((own or 1, n * len(shape.cluster_counts)), dtype=np.intp)
        self.waiting: list[Model | _Kind] = []
        self._kind: _Kind | None = None

    def add(self, model: Model, drawn: Drawn) -> None:
        """Copy in the sample of a model of this shape, which was made of ``drawn``."""
        sample, s = model._equation.sample, len(self.waiting)
        block = sample.block
        self.variables[s] = block.variables.T
        if self.shape.space is None:
            self.columns[s] = block.columns[:]
        if self.shape.is_weighted:
            self.weights[s % len(self.weights)] = block.weights
        if self.shape.cluster_counts:
            self.clusters[s % len(self.clusters)] = block.clusters[0].codes
        self.waiting.append(model)
        if (
            isinstance(drawn, (Arrays, Variables))
            and isinstance(drawn, Variables) == (self.shape.space is not None)
            and (key := _key_of(drawn))
            and key[0] == (self.shape.nobs,)
        ):
            labels = copy.copy(drawn.clusters) if isinstance(drawn, Arrays) else None
            self._kind = _Kind(key, drawn, labels, self.clusters[s % len(self.clusters)].copy())

    def takes(self, drawn: Arrays | Variables) -> bool:
        """Copy in plain arrays, if they are of the known kind and would lose no row."""
        kind, s = self._kind, len(self.waiting)
        if kind is None or _key_of(drawn) != kind.key:
            return False
        if type(drawn) is Arrays:
            if kind.codes.size:
                if not np.array_equal(np.asarray(drawn.clusters), np.asarray(kind.labels)):
                    return False
                self.clusters[s] = kind.codes
            if drawn.weights is not None:
                self.weights[s] = np.asarray(drawn.weights).ravel()
                if not 0 < self.weights[s].min() <= self.weights[s].max() < np.inf:
                    return False
            if drawn.controls is not None:
                self.columns[s].T[self.shape.intercept : self.l] = np.asarray(drawn.controls).T
            self.columns[s].T[self.l :] = np.asarray(drawn.instruments).T
            if not is_finite(self.columns[s]):
                return False
        self.variables[s, -1] = np.asarray(drawn.y)
        self.variables[s, :-1] = np.asarray(drawn.endog).T
        if not is_finite(self.variables[s]):
            return False
        self.waiting.append(kind)
        return True

    def model(self, s: int) -> Model:
        """The model of a sample that waits. If it is built now, it makes the usual checks."""
        if isinstance(kind := self.waiting[s], Model):
            return kind
        y, X, first = self.variables[s, -1], self.variables[s, :-1].T, self.shape.intercept
        if isinstance(kind.example, Variables):
            return kind.example.model_of(y, X)
        controls, instruments = np.hsplit(self.columns[s, :, first:], [self.l - first])
        weights = self.weights[s] if self.shape.is_weighted else None
        given = y, X, instruments, controls if controls.size else None
        return model_of(Arrays(*given, first, weights, kind.labels))

    def batch(self) -> Batch:
        """The batch of the samples that wait."""
        count, space, intercept = len(self.waiting), self.shape.space, self.shape.intercept
        weights = self.weights[:count]
        roots = np.sqrt(weights) if weights.size else None
        bases = (
            LaneBases(self.columns[:count], roots, intercept, self.l)
            if space is None
            else space.shared("bases", lambda: _bases_of(space, roots))
        )
        return Batch(bases, self.variables[:count], roots, intercept, self.clusters[:count])


def _bases_of(space: Space, roots: Array | None) -> Bases:
    """The one basis of a space, in lanes if it is small and needs no special care."""
    basis = space.basis
    if basis.block.columns.shape[0] * basis.block.columns.shape[1] <= matrix.SMALL:
        columns = np.ascontiguousarray(basis.triangle.recoding(basis.block)[:])[None]
        if np.isfinite((bases := LaneBases(columns, roots, False, basis.w)).condition[0]):
            bases.sizes, bases.is_fixed = SharedBasis(basis).sizes, True
            return bases
    return SharedBasis(basis)


def _key_of(drawn: Arrays | Variables) -> list[object] | None:
    """All that their model's shape depends on, if these are NumPy's own floats."""
    key: list[object] = []
    for each in (*drawn[:4], drawn.weights) if isinstance(drawn, Arrays) else drawn[:2]:
        if is_floats(each):
            key.append(each.shape)
        elif each is None:
            key.append(None)
        else:
            return None
    if isinstance(drawn, Variables):
        return [*key, drawn.model_of]
    is_plain = drawn.clusters is None or type(drawn.clusters) is np.ndarray
    return [*key, drawn.intercept, drawn.clusters is None] if is_plain else None
