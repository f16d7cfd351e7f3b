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
from fastiv._inference.support.variances import ROUNDING
from fastiv._model import Model
from fastiv._simulation.batches import Shape, Tray, shape_of
from fastiv._simulation.design import (
    Draw,
    Drawn,
    Unusable,
    as_arrays,
    as_model,
    quickest,
)
from fastiv._simulation.methods import Failed, Method
from fastiv._simulation.streams import Streams
from fastiv._types import Array, Mask
from fastiv.kernels.compile import NotCompiled, reluctantly


class Task(NamedTuple):
    """The replications of one design from ``start`` up to ``stop``."""

    position: int  # of the design among those of the run
    start: int
    stop: int
    is_short: bool = False  # is the whole study too short to be worth compiling for?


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
    worker = _Worker(design, chosen, seed, task)
    _machine.keep_freed_memory()
    # After Ctrl-C the caller keeps what has finished.
    policy = reluctantly if task.is_short else contextlib.nullcontext
    with _machine.serial(), silence(), policy(), contextlib.suppress(KeyboardInterrupt):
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
    tray: Tray | None


class _Worker:
    """Draws the samples of one stretch, fits them and keeps the figures.

    Samples wait for the estimators that have a batch form. The others are fitted at once.
    """

    def __init__(self, design: Draw, chosen: Mapping[str, Method], seed: int, task: Task) -> None:
        self.design, self.replications = quickest(design), range(task.start, task.stop)
        self.streams = Streams(seed, is_compiled=not task.is_short)
        self.methods = list(chosen.values())
        self.values = np.full((len(self.replications), len(chosen), count_figures(chosen)), np.nan)
        self.reasons: dict[tuple[int, int], str] = {}  # by replication and estimator
        self.done = 0  # the waiting replications come next
        self.plan = _Plan(None, {}, list(range(len(chosen))), None)

    def _generator(self, i: int) -> np.random.Generator:
        return self.streams.generator(self.replications[i])

    def replicate(self, i: int) -> None:
        tray = self.plan.tray
        try:
            drawn = as_arrays(_postponing.draw(self.design, self._generator(i)))
            given = (drawn._unread or drawn) if type(drawn) is Model else drawn
            if tray and not self.plan.alone and isinstance(given, tuple) and tray.takes(given):
                model = None
            else:
                model = drawn if isinstance(drawn, BaseModel) else _postponing.draw(as_model, drawn)
                shape = _postponing.late(shape_of, model)
        except Unusable:
            raise
        except Exception as error:  # whatever the user's code raises is this replication's reason
            return self._finish_failed(i, error)
        if model is not None:
            self._place(i, model, shape, given)
        if (tray := self.plan.tray) and len(tray.waiting) >= tray.capacity:
            self.fit_waiting()
        return None

    def _place(self, i: int, model: BaseModel, shape: Shape | None, drawn: Drawn) -> None:
        """Fit a model by the estimators that have no batch, and leave it waiting for the others."""
        if shape != self.plan.shape:
            self.fit_waiting()
            self.plan = self._plan_for(shape, model)
        if self.plan.alone:
            try:
                self._fit_alone(i, model, self.plan.alone)
            except _postponing.Missed as missed:
                return self._finish_failed(i, missed)
        if isinstance(model, Model) and self.plan.tray:
            return self.plan.tray.add(model, drawn)
        self.done += 1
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
        if not (shape and together):
            return _Plan(shape, together, alone, None)
        has_moments = any(isinstance(self.methods[j].fit, MomentEstimator) for j in together)
        tray = Tray(shape, min(shape.capacity(has_moments), len(self.replications)))
        return _Plan(shape, together, alone, tray)

    def fit_waiting(self) -> None:
        if not ((tray := self.plan.tray) and tray.waiting):
            return
        try:
            values = self.values[self.done : self.done + len(tray.waiting)]
            is_left = self._fit_together(tray, values)
            is_left[:, self.plan.alone] = False
            for s in np.flatnonzero(is_left.any(axis=1)).tolist():
                values[s, is_left[s]] = np.nan
                try:
                    model = _postponing.late(tray.model, s)
                    self._fit_alone(self.done + s, model, np.flatnonzero(is_left[s]).tolist())
                except _postponing.Missed as missed:
                    self._after_failed_draw(self.done + s, missed)
            self.done += len(tray.waiting)
        finally:
            tray.waiting.clear()

    def _fit_together(self, tray: Tray, values: Array) -> Mask:
        """Fill in the figures of a batch. Returns which of them are left to single fits."""
        with np.errstate(all="ignore"):
            try:
                batch = tray.batch()
            except NotCompiled:
                return np.ones(values.shape[:2], dtype=bool)
            for j, fit in self.plan.together.items():
                with contextlib.suppress(InputError, NotCompiled):  # single fits give the reason
                    estimates, variances, *more = fit(batch)
                    for figure, found in enumerate((estimates, np.sqrt(variances), *more)):
                        values[:, j, figure] = found
            is_left = ~(np.isfinite(values[..., :2]).all(axis=2) & batch.is_sound[:, None])
            least = np.square(batch.to_first[:, :-1]).sum(axis=1) * (100 * ROUNDING / batch.n)
            is_left |= values[..., 1] ** 2 <= least[:, None]
        batch.forget()
        return is_left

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
                again = self._generator(i)
                model = _postponing.draw_again(lambda rng: as_model(self.design(rng)), again, error)
                model._check_data()  # the design may have kept the one that failed
            except Unusable:
                raise
            except Exception as repeated:
                error = repeated
            else:
                return self._fit_alone(i, model, range(len(self.methods)))
        for j in range(len(self.methods)):
            self.reasons[i, j] = f"The draw failed: {_reason(error)}"
        return None


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, Failed) else f"{type(error).__name__}: {error}"
