"""What one worker does: draw a model for each replication, and fit every estimator to it."""

import contextlib
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastiv import _machine, _postponing
from fastiv._base_model import BaseModel
from fastiv._errors import InputError, silence
from fastiv._estimators.averaging.averaged import Averaged
from fastiv._estimators.base import BatchFit, Estimator, batch_fit
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._inference.support.nested import has_suspects, usable
from fastiv._inference.support.variances import ROUNDING
from fastiv._model import Model
from fastiv._simulation.batches import Shape, shape_of
from fastiv._simulation.design import Draw
from fastiv._simulation.methods import Failed, Method
from fastiv._types import Array
from fastiv.kernels.compile import eagerly


class Task(NamedTuple):
    """The replications of one design from ``start`` up to ``stop``."""

    position: int  # of the design among those of the run
    start: int
    stop: int


@dataclass
class Stretch:
    """The results of consecutive replications of one design, as a worker returns them."""

    task: Task
    values: Array  # replication, figure, estimator
    failures: list[tuple[int, str, str]]  # replication, estimator, reason
    seconds: float

    @property
    def interrupted(self) -> bool:
        return self.task.start + len(self.values) < self.task.stop


def run_stretch(task: Task, design: Draw, chosen: Mapping[str, Method], seed: int) -> Stretch:
    """Run the replications of a task in this process."""
    began, start = time.perf_counter(), task.start
    worker = _Worker(design, chosen, seed, range(start, task.stop))
    _machine.keep_freed_memory()
    # After Ctrl-C the caller keeps what has finished.
    with _machine.serial(), silence(), contextlib.suppress(KeyboardInterrupt):
        try:
            for i in range(task.stop - start):
                worker.replicate(i)
        finally:
            worker.fit_waiting()
    labels, done = list(chosen), worker.done
    failures = [(start + i, labels[j], why) for (i, j), why in sorted(worker.reasons.items())]
    return Stretch(
        task,
        worker.values[:done].transpose(0, 2, 1),
        [failure for failure in failures if failure[0] < start + done],
        time.perf_counter() - began,
    )


def count_figures(chosen: Mapping[str, Method]) -> int:
    """How many numbers a study keeps of each fit."""
    return 4 if any(isinstance(method.fit, Averaged) for method in chosen.values()) else 2


class _Plan(NamedTuple):
    """How samples of one shape are fitted. Estimators are given by their positions."""

    shape: Shape | None
    together: dict[int, BatchFit]
    alone: list[int]
    capacity: int


class _Worker:
    """Draws the samples of one stretch, fits them and keeps the figures.

    Samples wait for the estimators that have a batch form. The others are fitted at once.
    """

    def __init__(
        self, design: Draw, chosen: Mapping[str, Method], seed: int, replications: range
    ) -> None:
        self.design, self.seed, self.replications = design, seed, replications
        self.methods = list(chosen.values())
        self.values = np.full((len(replications), len(chosen), count_figures(chosen)), np.nan)
        self.reasons: dict[tuple[int, int], str] = {}  # by replication and estimator
        self.done = 0  # the waiting replications come next
        self.waiting: list[Model] = []
        self.plan = _Plan(None, {}, list(range(len(chosen))), 1)

    def _generator(self, i: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.replications[i]])

    def replicate(self, i: int) -> None:
        try:
            model = _postponing.draw(self.design, self._generator(i))
        except Exception as error:  # whatever the user's code raises is this replication's reason
            return self._finish_failed(i, error)
        _require_model(model)
        if (shape := shape_of(model)) != self.plan.shape:
            self.fit_waiting()
            self.plan = self._plan_for(shape, model)
        if self.plan.alone:
            try:
                self._fit_alone(i, model, self.plan.alone)
            except _postponing.Missed as missed:
                return self._finish_failed(i, missed)
        if isinstance(model, Model) and self.plan.together:
            self.waiting.append(model)
        else:
            self.done += 1
        if len(self.waiting) >= self.plan.capacity:
            self.fit_waiting()
        return None

    def _finish_failed(self, i: int, error: Exception) -> None:
        self.fit_waiting()
        self._after_failed_draw(i, error)
        self.done += 1

    def _plan_for(self, shape: Shape | None, model: BaseModel) -> _Plan:
        together: dict[int, BatchFit] = {}
        if shape and shape.is_possible and isinstance(model, Model):
            for j, method in enumerate(self.methods):
                if isinstance(method.fit, Estimator):
                    fit = batch_fit(method.fit, method.cov, model._equation.dependence)
                    together |= {j: fit} if fit else {}
        alone = [j for j in range(len(self.methods)) if j not in together]
        has_moments = bool(self._moment_estimators(together))
        return _Plan(shape, together, alone, shape.capacity(has_moments) if shape else 1)

    def _moment_estimators(self, positions: Iterable[int]) -> list[int]:
        return [j for j in positions if isinstance(self.methods[j].fit, MomentEstimator)]

    def fit_waiting(self) -> None:
        models, self.waiting, (shape, together, *_) = self.waiting, [], self.plan
        if not models or shape is None:
            return
        values = self.values[self.done : self.done + len(models)]
        with np.errstate(all="ignore"), eagerly():
            batch = shape.batch([model._equation for model in models])
            for j, fit in together.items():
                with contextlib.suppress(InputError):  # the single fits will give the reason
                    estimates, variances, *more = fit(batch)
                    for figure, found in enumerate((estimates, np.sqrt(variances), *more)):
                        values[:, j, figure] = found
            is_left = ~(np.isfinite(values[..., :2]).all(axis=2) & batch.is_sound[:, None])
            least = np.square(batch.to_first[:, :-1]).sum(axis=1) * (100 * ROUNDING / batch.n)
            is_left |= values[..., 1] ** 2 <= least[:, None]
        batch.forget()
        if shape.cluster_counts and (weighted := self._moment_estimators(together)):
            # Nesting that a coding hides takes a factorisation to find, so one sample is searched.
            sound = np.flatnonzero(batch.is_sound)[:1].tolist()
            is_nested = any(usable(models[i]._equation).note for i in sound)
            are_suspect = [is_nested or has_suspects(model._equation) for model in models]
            is_left[np.ix_(are_suspect, weighted)] = True  # they drop nested instruments
        is_left[:, self.plan.alone] = False
        for i in np.flatnonzero(is_left.any(axis=1)).tolist():
            values[i, is_left[i]] = np.nan
            try:
                self._fit_alone(self.done + i, models[i], np.flatnonzero(is_left[i]).tolist())
            except _postponing.Missed as missed:
                self._after_failed_draw(self.done + i, missed)
        self.done += len(models)

    def _fit_alone(self, i: int, model: BaseModel, positions: Iterable[int]) -> None:
        _postponing.check_late(model)
        for j in positions:
            row = self.values[i, j]
            try:
                found = self.methods[j](model)[: len(row)]
                if math.isnan(found[0]):
                    raise Failed("The estimate is NaN.")
                row[: len(found)] = found
            except Exception as error:
                self.reasons[i, j] = _reason(error)
        model._clear_cache()

    def _after_failed_draw(self, i: int, error: Exception) -> None:
        """Record the reason. If the design has not seen the error, it may first recover from it."""
        self.values[i] = np.nan
        if isinstance(error, _postponing.Missed):
            try:
                model = _postponing.draw_again(self.design, self._generator(i), error)
                if isinstance(model, BaseModel):  # the design may have kept the one that failed
                    model._check_data()
            except Exception as again:
                error = again
            else:
                _require_model(model)
                return self._fit_alone(i, model, range(len(self.methods)))
        for j in range(len(self.methods)):
            self.reasons[i, j] = f"The draw failed: {_reason(error)}"
        return None


def _require_model(drawn: object) -> None:
    if not isinstance(drawn, BaseModel):
        raise InputError(
            f"A design must return a Model or MomentModel, not {type(drawn).__name__}."
        )


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, Failed) else f"{type(error).__name__}: {error}"
