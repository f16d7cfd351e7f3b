"""Run replications in stretches, on joblib's workers."""

import collections
import contextlib
import inspect
import itertools
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import overload

import numpy as np

from fastiv import _machine
from fastiv._base_model import BaseModel
from fastiv._errors import (
    InputError,
    InputWarning,
    InterruptedWarning,
    check_count,
    check_flag,
    check_number,
    warn,
)
from fastiv._estimators.base import Estimator
from fastiv._progress import bar_class, unannounced
from fastiv._simulation.design import Draw
from fastiv._simulation.methods import Answer, Method, methods
from fastiv._simulation.remote import Refusal, run_remotely
from fastiv._simulation.replication import Stretch, Task, count_figures, run_stretch
from fastiv._simulation.script import Script
from fastiv._simulation.study import Studies, Study

SHORT = 300  # replications; fewer take less time one by one than a batch takes to compile
_STRETCH_SECONDS = 0.5  # long enough to hide the cost of sending a stretch

type _Draws[M: BaseModel] = Callable[
    [np.random.Generator], M | tuple[object, ...] | Mapping[str, object]
]
type _Fit[M: BaseModel] = Estimator | str | tuple[Estimator | str, str] | Callable[[M], Answer]
type _Fits[M: BaseModel, Label] = _Fit[M] | Iterable[_Fit[M]] | Mapping[Label, _Fit[M]]


@overload
def simulate[M: BaseModel, Label](
    design: _Draws[M],
    estimators: _Fits[M, Label],
    *,
    reps: int,
    seed: int,
    n_jobs: int | None = None,
    truth: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Study: ...
@overload
def simulate[M: BaseModel, Label, Key](
    design: Sequence[_Draws[M]] | Mapping[Key, _Draws[M]],
    estimators: _Fits[M, Label],
    *,
    reps: int,
    seed: int,
    n_jobs: int | None = None,
    truth: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Studies: ...
def simulate[M: BaseModel, Label, Key](
    design: _Draws[M] | Sequence[_Draws[M]] | Mapping[Key, _Draws[M]],
    estimators: _Fits[M, Label],
    *,
    reps: int,
    seed: int,
    n_jobs: int | None = None,
    truth: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Study | Studies:
    """Run a Monte Carlo study: fit estimators to many samples drawn from a design.

    Replication r draws from ``numpy.random.default_rng([seed, r])``, so its results do not depend
    on the workers, batches or backend. A fit that raises an error or does not converge is recorded
    as a failure. After Ctrl-C the replications that have finished are returned. A design that has
    other randomness than that generator's is run without workers, with an `InputWarning`.

    Parameters
    ----------
    design : Design, callable, or a list or dict of them
        One of `fastiv.designs`, or any function from a NumPy generator to a model, or to the
        arguments of `Model.from_arrays` as a tuple or dict.
    estimators : list, or dict from labels
        Each is an estimator, its name, a pair ``(estimator, cov)``, or a function from a model to
        a `Result`, to an estimate, or to an estimate and its standard error.
    reps, seed : int
    n_jobs : int, optional
        Workers, as in joblib; -1 uses every core. The default is one, unless
        ``joblib.parallel_config`` says otherwise, as it does with ``backend="dask"``.
    truth : float, optional
        The first coefficient's true value. The built-in designs know theirs.
    progress : bool, optional
        Show a progress bar. The default is to show one on long runs in a terminal or notebook.
    batch_size : int, optional
        Replications sent to a worker at once. The default is half a second's worth.

    Returns
    -------
    Study or Studies
        `Studies` if ``design`` is a list or dict.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.HMLNLinear(concentration=16, moments=10)
    >>> study = iv.simulate(design, ["2sls", "liml", "hful"], reps=200, seed=1)
    >>> study.summary()[["median_bias", "median_bias_se", "coverage"]].round(2).T
    estimator       2sls  liml  hful
    median_bias     0.09 -0.04 -0.01
    median_bias_se  0.02  0.03  0.02
    coverage        0.91  0.95  0.94

    A function of the model serves as an estimator of your own.

    >>> def midpoint(model):
    ...     return (model.fit("2sls").params.iloc[0] + model.fit("liml").params.iloc[0]) / 2
    >>> study = iv.simulate(design, [midpoint], reps=50, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator    midpoint
    median_bias     -0.08
    iqr              0.24
    """
    check_count("reps", reps, 1)
    check_count("seed", seed, 0)
    check_flag("progress", progress, optional=True)
    if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    check_count("n_jobs", max(n_jobs or 1, 1), 1, most=10**6)
    if truth is not None:
        check_number("truth", truth)
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)
    is_grid = isinstance(design, (Mapping, list, tuple))
    designs, chosen = _listed(design), methods(estimators)
    _check_room(int(reps), min(int(reps), int(batch_size or 1)), len(designs), chosen)
    script = Script([*designs, *(each.fit for each in chosen.values())], sys._getframe(1).f_globals)
    run = _Run(designs, chosen, int(reps), int(seed), batch_size, script)

    with unannounced() if progress is False else contextlib.nullcontext():
        stretches = run.collect(n_jobs, progress)
    studies = []
    for each, own in zip(designs, stretches, strict=True):
        value = getattr(each, "truth", math.nan) if truth is None else truth
        interrupted = sum(len(stretch.values) for stretch in own) < reps
        studies.append(Study(each, float(value), list(chosen), own, interrupted))
        own.clear()
    if any(study.interrupted for study in studies):
        warn(InterruptedWarning("The simulation was interrupted; these replications had finished."))
    if not is_grid:
        return studies[0]
    return Studies(studies, list(design) if isinstance(design, Mapping) else None)


def _listed(design: object) -> list[Draw]:
    """Check the ``design`` argument of `simulate`, and return its designs."""
    if isinstance(design, Mapping):
        design = list(design.values())
    given = design if isinstance(design, (list, tuple)) else [design]
    draws: list[Draw] = [each for each in given if callable(each) and not isinstance(each, type)]
    if not given or len(draws) < len(given):
        raise InputError(
            "design must be an instance such as designs.HMLNLinear(), a function from a generator "
            "to a model, or a list of them."
        )
    return draws


def _check_room(reps: int, at_once: int, designs: int, chosen: Mapping[str, Method]) -> None:
    """Refuse a stretch that cannot fit. A study may be too large, if Ctrl-C is to end it."""
    if reps > sys.maxsize:
        raise InputError(f"reps must be at most {sys.maxsize:,}.")
    each = len(chosen) * count_figures(chosen)
    _machine.require_memory(
        at_once * each, f"A batch of {at_once:,} replications", "Lower reps or batch_size."
    )
    if not _machine.fits_in_memory(2 * reps * designs * (each + 1)):  # they are copied at the end
        warn(
            InputWarning(
                f"The results of {reps:,} replications will not fit in memory. Lower reps, or stop "
                "the run in time with Ctrl-C."
            )
        )


class _Run:
    """One call of `simulate`: cuts the replications into stretches and collects their results."""

    def __init__(
        self,
        designs: Sequence[Draw],
        chosen: Mapping[str, Method],
        reps: int,
        seed: int,
        stretch_size: int | None,
        script: Script,
    ) -> None:
        self.designs, self.chosen, self.reps, self.seed = designs, chosen, reps, seed
        self.stretch_size, self.script = stretch_size, script
        self.sizes = [4] * len(designs)  # grows as the pace of each design becomes known
        self.unsent = collections.deque(Task(j, 0, reps) for j in range(len(designs)))
        self.kept_here: set[int] = set()  # the designs that workers would get wrong

    def _tasks(self, workers: int) -> Iterator[Task]:
        """Cut stretches from the replications that are still to be sent."""
        while self.unsent:
            position, start, end, _ = self.unsent.popleft()
            while start < end and position not in self.kept_here:
                # The last stretches shrink, so that the workers finish together.
                left = self.reps * (len(self.designs) - position) - start
                most = left // (2 * workers) + 4 if workers > 1 else left
                size = self.stretch_size or min(self.sizes[position], most)
                stop = min(start + size, end)
                yield Task(position, start, stop, self.reps * len(self.designs) < SHORT)
                start = stop

    def _stretches(self, n_jobs: int | None) -> Generator[Stretch | Refusal]:
        import joblib

        workers = joblib.effective_n_jobs(n_jobs)
        if workers != 1:
            while self.unsent:  # a refused task may come back after the last one was sent
                yield from self._from_workers(n_jobs, max(workers, 1))
            self.unsent.extend(Task(j, 0, self.reps) for j in sorted(self.kept_here))
            self.kept_here.clear()
        for task in self._tasks(1):
            yield run_stretch(task, self.designs[task.position], self.chosen, self.seed)

    def _from_workers(self, n_jobs: int | None, workers: int) -> Iterator[Stretch | Refusal]:
        import joblib

        tasks = (
            joblib.delayed(run_remotely)(
                task, self.designs[task.position], self.chosen, self.seed, self.script.parcel()
            )
            for task in self._tasks(workers)
        )
        backend = joblib.parallel.get_active_backend()[0]
        settings = {"n_jobs": n_jobs, "batch_size": 1, "max_nbytes": None}
        if backend.supports_return_generator:
            yield from joblib.Parallel(return_as="generator_unordered", **settings)(tasks)
            return
        with joblib.Parallel(**settings) as parallel:  # in rounds, so an interruption loses one
            while some := list(itertools.islice(tasks, 2 * workers)):
                yield from parallel(some)

    def _answer(self, refusal: Refusal) -> None:
        """Send a refused task again with what it lacked, or else keep its design from workers."""
        task, request = refusal
        if request is None:
            reason = (
                "A replication gave other results when it was run again, so the design or an "
                "estimator has a generator or a state of its own, and workers would repeat its "
                "draws. Draw only from the generator that the design is given."
            )
        elif self.script.grant(request):
            return self.unsent.append(task)
        else:
            reason = f"A formula names {request[1]!r}, which cannot be pickled for the workers."
        self.kept_here.add(task.position)
        return warn(InputWarning(f"{reason} This design is run without workers."))

    def collect(self, n_jobs: int | None, progress: bool | None) -> list[list[Stretch]]:
        finished: list[list[Stretch]] = [[] for _ in self.designs]
        settings = {} if progress else {"delay": 2, "disable": None if progress is None else True}
        stretches, total = self._stretches(n_jobs), self.reps * len(self.designs)
        # Workers that are threads share this process, and only this thread can limit its BLAS.
        with bar_class()(total=total, unit=" reps", **settings) as bar, _machine.serial():
            try:
                for stretch in stretches:
                    position = stretch.task.position
                    if position in self.kept_here:
                        continue
                    if isinstance(stretch, Refusal):
                        self._answer(stretch)
                        while position in self.kept_here and finished[position]:
                            bar.update(-len(finished[position].pop().values))
                        continue
                    finished[position].append(stretch)
                    bar.update(len(stretch.values))
                    if stretch.interrupted:
                        break
                    pace = len(stretch.values) / max(stretch.seconds, 1e-6)
                    self.sizes[position] = max(int(pace * _STRETCH_SECONDS), 1)
            except KeyboardInterrupt:
                pass
            finally:
                _stop(stretches)
        return finished


def _stop(stretches: Generator[Stretch | Refusal]) -> None:
    """Cancel what is pending. joblib warns of that, but here it is what was asked for."""
    if inspect.getgeneratorstate(stretches) == inspect.GEN_CLOSED:
        return  # the filters are shared by all threads, so a run that has ended leaves them alone
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*adjusting the input task iterator.*")
        stretches.close()
