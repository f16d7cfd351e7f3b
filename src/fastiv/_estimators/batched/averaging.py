"""Model averaging, for a batch of samples."""

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.batch import RELEVANT, Batch
from fastiv._algebra.batch_bases import times
from fastiv._estimators.averaging.averaged import Averaged
from fastiv._estimators.averaging.criterion import Criterion, Target, criteria
from fastiv._estimators.averaging.nested import NestedModels
from fastiv._estimators.averaging.solvers import choose_weights
from fastiv._estimators.batched.solution import Solutions
from fastiv._types import Array, Mask


def is_compiled(estimator: Averaged) -> bool:
    """Whether it chooses its weights without cvxpy, the rows, or the names of the columns."""
    return (
        isinstance(estimator.weights, str)
        and (estimator.solver, estimator.preliminary) == ("compiled", "mallows")
        and estimator.blocks is None
        and estimator.target is None
    )


class Averages(Solutions):
    """A batch's averaged estimates, whose instruments are F = (P(w) - L) X."""

    def __init__(self, estimator: Averaged, batch: Batch) -> None:
        target = batch.shared("target", lambda: _target(batch))
        roots, every = batch.shared(
            ("criteria", estimator.family, estimator.c), lambda: _criteria(estimator, target)
        )
        assert isinstance(estimator.weights, str)  # see `is_compiled`
        criterion = every[estimator._criterion_name]
        w = choose_weights(criterion, estimator.weights, estimator.nonconvex, "compiled").weights
        self.average = average = target.models.average(w, roots)
        is_sound = _is_relevant(target.moments) & _is_relevant(average.second)
        super().__init__(batch, average.equations + np.where(is_sound, 0, np.nan)[:, None, None])
        self.extras = target.models.weighted_sizes(w)

    def instrument(self) -> Array:
        batch, average = self.batch, self.average
        fit = batch.on_instruments(average.tails * times(batch.explained[..., :-1], self.c))
        return fit - times(batch.Y[..., :-1], average.root[:, None] * self.c)

    def classical(self) -> Array:
        return self.s2 * np.vecdot(self.c, times(self.average.FF, self.c))


def _is_relevant(YPY: Array) -> Mask:
    """For each sample, whether the first stage explains every combination of the regressors."""
    return linalg.smallest_eigenvalues(YPY[:, :-1, :-1]) > RELEVANT


def _target(batch: Batch) -> Target:
    models = NestedModels(batch, np.arange(batch.g, batch.k + 1))
    return Target(models, np.eye(batch.g)[0])


def _criteria(estimator: Averaged, target: Target) -> tuple[Array, dict[str, Criterion]]:
    roots = target.models.roots(estimator.family, estimator.c)
    return roots, criteria(target, estimator.family, roots)
