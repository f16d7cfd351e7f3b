"""What one worker does: draw a model for each replication, and run every method on it."""

import contextlib
import sys
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fastiv import _machine, _postponing
from fastiv._base_model import BaseModel
from fastiv._errors import InputError, silence
from fastiv._model import Model
from fastiv._simulation.batches import Shape, Tray, shape_of
from fastiv._simulation.design import Draw, Drawn, Unusable, as_arrays, as_model, quickest
from fastiv._simulation.methods import Batched, Failed, Figures, Method, Trial
from fastiv._simulation.question import Question, Terms
from fastiv._simulation.results import Key, Record, Stretch
from fastiv._simulation.samples import digest_of, terms_of
from fastiv._simulation.streams import Streams
from fastiv._types import Indices, Mask
from fastiv.kernels.compile import NotCompiled, reluctantly

EARLY = 20  # replications, of which the first that can be drawn identifies a design


class Job(NamedTuple):
    """All that decides the results of one design's replications."""

    design: Draw
    methods: Mapping[Key, Method]
    seed: int
    question: Question
    is_short: bool = False  # is the whole study too short to be worth compiling for?

    def only(self, keys: Iterable[Key]) -> Job:
        return self._replace(methods={key: self.methods[key] for key in keys})


class Finished(NamedTuple):
    """What a worker returns. The stretch is shorter than was asked if Ctrl-C came."""

    stretch: Stretch
    terms: Terms  # of its first sample, if any could be drawn
    digest: tuple[float, ...]  # that sample's number, and its `digest_of`
    seconds: float


def run_stretch(job: Job, span: range, has_digest: bool = False) -> Finished:
    """Run some replications in this process."""
    began, worker = time.perf_counter(), _Worker(job, span, has_digest or span.start < EARLY)
    _machine.keep_freed_memory()
    # After Ctrl-C the caller keeps what has finished.
    policy = reluctantly if job.is_short else contextlib.nullcontext
    with _machine.serial(), silence(), policy(), contextlib.suppress(KeyboardInterrupt):
        try:
            for i in range(len(span)):
                worker.replicate(i)
        finally:
            worker.fit_waiting()
    stretch = Stretch(span, dict(zip(job.methods, worker.records, strict=True)))
    done = stretch.cut(range(span.start, span.start + worker.done))
    return Finished(done, worker.terms, worker.digest, time.perf_counter() - began)


class _Plan(NamedTuple):
    """How samples of one shape are fitted. Methods are given by their positions."""

    shape: Shape | None
    together: dict[int, Batched]
    alone: list[int]
    tray: Tray | None


class _Worker:
    """Draws the samples of one stretch, fits them and keeps the figures.

    Samples wait for the methods that have a batch form. The others are run at once.
    """

    def __init__(self, job: Job, span: range, has_digest: bool) -> None:
        self.job, self.design, self.replications = job, quickest(job.design), span
        self.streams = Streams(job.seed, is_compiled=not job.is_short)
        self.methods = list(job.methods.values())
        self.records = [Record() for _ in self.methods]
        for j, method in enumerate(self.methods):
            self._keep(j, 0, method.blank)
        self.has_digest = has_digest
        self.terms: Terms = ()
        self.digest: tuple[float, ...] = ()
        self.done = 0  # the waiting replications come next
        self.plan = _Plan(None, {}, list(range(len(self.methods))), None)

    def _keep(self, j: int, rows: int | Indices, figures: Figures) -> None:
        """Write down a method's figures for one replication of the stretch, or for some."""
        kept = self.records[j].figures
        for name, values in figures.items():
            if name not in kept:
                shape = np.shape(values)[np.ndim(rows) :]
                kept[name] = np.full((len(self.replications), *shape), np.nan)
            kept[name][rows] = values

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
        """Run the methods that have no batch on a model, and leave it waiting for the others."""
        if not self.terms:
            self._note_first(i, model)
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

    def _note_first(self, i: int, model: BaseModel) -> None:
        self.terms = terms_of(model)
        self.job.question.true_values(self.terms)  # which refuses a misspelt name at once
        if self.has_digest:
            self.digest = self.replications[i], *digest_of(model)

    def _finish_failed(self, i: int, error: Exception) -> None:
        self.fit_waiting()
        self._after_failed_draw(i, error)
        self.done += 1

    def _plan_for(self, shape: Shape | None, model: BaseModel) -> _Plan:
        together: dict[int, Batched] = {}
        if shape and shape.is_possible and isinstance(model, Model):
            for j, method in enumerate(self.methods):
                form = method.batched(
                    model._equation.dependence, terms_of(model), self.job.question
                )
                together |= {j: form} if form else {}
        alone = [j for j in range(len(self.methods)) if j not in together]
        if not (shape and together):
            return _Plan(shape, together, alone, None)
        has_moments = any(self.methods[j].has_moments for j in together)
        tray = Tray(shape, min(shape.capacity(has_moments), len(self.replications)))
        return _Plan(shape, together, alone, tray)

    def fit_waiting(self) -> None:
        if not ((tray := self.plan.tray) and tray.waiting):
            return
        try:
            is_left = self._fit_together(tray)
            for s in np.flatnonzero(is_left.any(axis=1)).tolist():
                try:
                    model = _postponing.late(tray.model, s)
                    self._fit_alone(self.done + s, model, np.flatnonzero(is_left[s]).tolist())
                except _postponing.Missed as missed:
                    self._after_failed_draw(self.done + s, missed)
            self.done += len(tray.waiting)
        finally:
            tray.waiting.clear()

    def _fit_together(self, tray: Tray) -> Mask:
        """Keep the figures of a batch. Returns which of them are left to single fits."""
        is_left = np.zeros((len(tray.waiting), len(self.methods)), dtype=bool)
        is_left[:, list(self.plan.together)] = True
        with np.errstate(all="ignore"):
            try:
                batch = tray.batch()
            except NotCompiled:
                return is_left
            for j, form in self.plan.together.items():
                with contextlib.suppress(InputError, NotCompiled):  # single fits give the reason
                    figures, is_usable = form(batch)
                    if len(rows := np.flatnonzero(is_usable & batch.is_sound)):
                        usable = {name: values[rows] for name, values in figures.items()}
                        self._keep(j, self.done + rows, usable)
                        is_left[rows, j] = False
        batch.forget()
        return is_left

    def _fit_alone(self, i: int, model: BaseModel, positions: Iterable[int]) -> None:
        _postponing.check_late(model)
        trial = Trial(model, self.job.seed, self.replications[i], self.job.question)
        for j in positions:
            try:
                self._keep(j, i, self.methods[j](trial))
            except Unusable:
                raise
            except Exception as error:
                self.records[j].failures[trial.replication] = _reason(error)
        model._clear_cache()

    def _after_failed_draw(self, i: int, error: Exception) -> None:
        """Record the reason. If the design has not seen the error, it may first recover from it."""
        for record in self.records:
            record.failures.pop(self.replications[i], None)
            for values in record.figures.values():
                values[i] = np.nan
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
                if not self.terms:
                    self._note_first(i, model)
                return self._fit_alone(i, model, range(len(self.methods)))
        for record in self.records:
            record.failures[self.replications[i]] = sys.intern(f"The draw failed: {_reason(error)}")
        return None


def _reason(error: Exception) -> str:
    """Why a replication failed. Equal reasons share their memory."""
    named = "" if isinstance(error, Failed) else f"{type(error).__name__}: "
    return sys.intern(f"{named}{error}")
