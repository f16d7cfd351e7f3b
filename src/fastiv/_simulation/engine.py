"""Run replications in batches, on joblib's workers."""

import contextlib
import inspect
import itertools
import math
import numbers
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import Any

from fastiv import _machine
from fastiv._errors import (
    InputError,
    InterruptedWarning,
    check_count,
    check_flag,
    check_number,
    warn,
)
from fastiv._progress import bar_class, unannounced
from fastiv._simulation.methods import Method, methods
from fastiv._simulation.replication import Stretch, run_stretch
from fastiv._simulation.study import Studies, Study

_BATCH_SECONDS = 0.5  # long enough to hide the cost of sending a batch


def simulate(
    design: Any,
    estimators: Any,
    *,
    reps: int,
    seed: int,
    n_jobs: int | None = None,
    truth: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Any:
    """Fit estimators to many draws from a design.

    Replication r draws from ``numpy.random.default_rng([seed, r])``, so its results do not depend
    on the workers, batches or backend. A fit that raises an error or does not converge is recorded
    as a failure. After Ctrl-C the replications that have finished are returned.

    Parameters
    ----------
    design : Design, callable, or a list or dict of them
        One of `fastiv.designs`, or any function from a NumPy generator to a model.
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
    Study, or Studies for a list or dict of designs
    """
    check_count("reps", reps, 1)
    check_count("seed", seed, 0)
    check_flag("progress", progress, optional=True)
    if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if truth is not None:
        check_number("truth", truth)
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)
    is_grid = isinstance(design, (Mapping, list, tuple))
    designs = list(
        design.values() if isinstance(design, Mapping) else design if is_grid else [design]
    )
    if not designs or not all(callable(each) and not isinstance(each, type) for each in designs):
        raise InputError(
            "design must be an instance such as designs.HMLNLinear(), a function from a generator "
            "to a model, or a list of them."
        )
    chosen = methods(estimators)

    with unannounced() if progress is False else contextlib.nullcontext():
        batches = _Run(designs, chosen, int(reps), int(seed), batch_size).collect(n_jobs, progress)
    studies = []
    for each, own in zip(designs, batches, strict=True):
        value = getattr(each, "truth", math.nan) if truth is None else truth
        interrupted = sum(len(batch.values) for batch in own) < reps
        studies.append(Study(each, float(value), list(chosen), own, interrupted))
        own.clear()
    if any(study.interrupted for study in studies):
        warn(InterruptedWarning("The simulation was interrupted; these replications had finished."))
    if not is_grid:
        return studies[0]
    return Studies(studies, list(design) if isinstance(design, Mapping) else None)


class _Run:
    def __init__(
        self,
        designs: Sequence[Any],
        chosen: Mapping[str, Method],
        reps: int,
        seed: int,
        batch_size: int | None,
    ) -> None:
        self.designs, self.chosen, self.reps, self.seed = designs, chosen, reps, seed
        self.batch_size = batch_size
        self.sizes = [4] * len(designs)  # grows as the pace of each design becomes known

    def _tasks(self, workers: int) -> Iterator[tuple[Any, ...]]:
        for position, design in enumerate(self.designs):
            start = 0
            while start < self.reps:
                # The last batches shrink, so that the workers finish together.
                left = self.reps * (len(self.designs) - position) - start
                size = self.batch_size or min(self.sizes[position], left // (2 * workers) + 4)
                stop = min(start + size, self.reps)
                yield position, design, self.chosen, self.seed, start, stop
                start = stop

    def _batches(self, n_jobs: int | None) -> Generator[Stretch, None, None]:
        import joblib

        workers = joblib.effective_n_jobs(n_jobs)
        tasks = (joblib.delayed(run_stretch)(*task) for task in self._tasks(max(workers, 1)))
        backend = joblib.parallel.get_active_backend()[0]
        settings = {"n_jobs": n_jobs, "batch_size": 1, "max_nbytes": None}
        if backend.supports_return_generator:
            yield from joblib.Parallel(return_as="generator_unordered", **settings)(tasks)
            return
        with joblib.Parallel(**settings) as parallel:  # in rounds, so an interruption loses one
            while some := list(itertools.islice(tasks, 2 * workers)):
                yield from parallel(some)

    def collect(self, n_jobs: int | None, progress: bool | None) -> list[list[Stretch]]:
        finished: list[list[Stretch]] = [[] for _ in self.designs]
        settings = {} if progress else {"delay": 2, "disable": None if progress is None else True}
        batches, total = self._batches(n_jobs), self.reps * len(self.designs)
        # Workers that are threads share this process, and only this thread can limit its BLAS.
        with bar_class()(total=total, unit=" reps", **settings) as bar, _machine.serial():
            try:
                for batch in batches:
                    finished[batch.design].append(batch)
                    bar.update(len(batch.values))
                    if batch.interrupted:
                        break
                    pace = len(batch.values) / max(batch.seconds, 1e-6)
                    self.sizes[batch.design] = max(int(pace * _BATCH_SECONDS), 1)
            except KeyboardInterrupt:
                pass
            finally:
                _stop(batches)
        return finished


def _stop(batches: Generator[Stretch, None, None]) -> None:
    """Cancel what is pending. joblib warns of that, but here it is what was asked for."""
    if inspect.getgeneratorstate(batches) == inspect.GEN_CLOSED:
        return  # the filters are shared by all threads, so a run that has ended leaves them alone
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*adjusting the input task iterator.*")
        batches.close()
