"""Model averaging, for a batch of samples."""

from collections.abc import Callable

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.batch import RELEVANT, Batch
from fastiv._equation.batch_bases import times
from fastiv._estimators.averaging.criterion import Criterion, Target, criteria
from fastiv._estimators.averaging.nested import NestedModels
from fastiv._estimators.closed_form import BatchSolution
from fastiv._types import Array, Mask


class AveragedBatch(BatchSolution):
    """A batch's averaged estimates, whose instruments are F = (P(w) - L) X."""

    def __init__(
        self, batch: Batch, family: str, c: float, choose: Callable[[dict[str, Criterion]], Array]
    ) -> None:
        """``choose`` gives the weights, from the family's criteria by name."""
        sizes, first = np.arange(batch.g, batch.k + 1), np.eye(batch.g)[0]
        target = batch.shared("target", lambda: Target(NestedModels(batch, sizes), first))
        roots, every = batch.shared(("criteria", family, c), lambda: _criteria(target, family, c))
        w = choose(every)
        self.average = average = target.models.average(w, roots)
        is_sound = _is_relevant(target.moments) & _is_relevant(average.second)
        super().__init__(batch, average.equations + np.where(is_sound, 0, np.nan)[:, None, None])
        self.weighted_sizes = target.models.weighted_sizes(w)

    def instrument(self) -> Array:
        batch, average = self.batch, self.average
        fit = batch.on_instruments(average.tails * times(batch.explained[..., :-1], self.c))
        return fit - times(batch.Y[..., :-1], average.root[:, None] * self.c)

    def classical(self) -> Array:
        return self.s2 * np.vecdot(self.c, times(self.average.FF, self.c))


def _is_relevant(YPY: Array) -> Mask:
    """For each sample, whether the first stage explains every combination of the regressors."""
    return linalg.smallest_eigenvalues(YPY[:, :-1, :-1]) > RELEVANT


def _criteria(target: Target, family: str, c: float) -> tuple[Array, dict[str, Criterion]]:
    roots = target.models.roots(family, c)
    return roots, criteria(target, family, roots)
