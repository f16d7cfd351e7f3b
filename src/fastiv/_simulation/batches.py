"""Which drawn models can be fitted together, and the `Batch` that they make."""

from collections.abc import Sequence
from typing import NamedTuple

from fastiv._algebra.space.space import Space
from fastiv._algebra.storage.matrix import DenseMatrix
from fastiv._base_model import BaseModel
from fastiv._equation.batch import Batch
from fastiv._equation.equation import Equation
from fastiv._model import Model
from fastiv._sample.sample import Names

NUMBERS = 400_000  # in the rows of one batch, which then stay in the processor's cache
MOMENT_NUMBERS = 2**22  # in the blocks of one batch's moment covariances
MOST_SAMPLES = 200


class Shape(NamedTuple):
    """What the samples of a batch have in common."""

    nobs: int
    names: Names
    intercept: bool
    cluster_counts: tuple[int, ...]
    space: Space | None  # if they all have the same columns

    def capacity(self, has_moments: bool) -> int:
        """The most samples in a batch. Moment estimators keep far more than the rows of each."""
        variables, l, k = map(
            len, (self.names.variables, self.names.controls, self.names.instruments)
        )
        most = min(NUMBERS // (self.nobs * (variables + l + k)), MOST_SAMPLES)
        if has_moments:
            most = min(most, MOMENT_NUMBERS // ((variables + l) * (l + k)) ** 2)
        return max(most, 1)

    @property
    def is_possible(self) -> bool:
        """Whether such samples make a batch. If not, single fits say why or drop columns."""
        g, k = len(self.names.variables) - 1, len(self.names.instruments)
        regressors = (*self.names.variables[:-1], *self.names.controls)
        fits = g <= k < self.nobs - len(self.names.controls)
        return (fits or self.space is not None) and len(set(regressors)) == len(regressors)

    def batch(self, equations: Sequence[Equation]) -> Batch:
        blocks = [equation.sample.block for equation in equations]
        if self.space is None:
            return Batch.of(blocks, len(self.names.controls), self.intercept)
        return Batch.sharing(blocks, self.space)


def shape_of(model: BaseModel) -> Shape | None:
    """The shape of the batch that a model can join, or None if it must be fitted by itself."""
    if type(model) is not Model or not model._equation.is_in_memory:
        return None
    equation = model._equation
    sample, counts = equation.sample, equation.dependence.cluster_counts
    names, block = sample.names, sample.block
    if sample.hac or sample.has_copies or block.effects or len(counts) > 1 or not names.instruments:
        return None
    if equation.borrows_space and (space := equation.space).known is not None:
        is_plain = not space.is_sparse and names.rounded.keys().isdisjoint(names.variables)
        return Shape(sample.nobs, names, sample.intercept, counts, space) if is_plain else None
    is_plain = type(block.columns) is DenseMatrix and not names.rounded
    return Shape(sample.nobs, names, sample.intercept, counts, None) if is_plain else None
