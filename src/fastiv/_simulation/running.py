"""Cutting the replications into stretches, for this process or for joblib's workers."""

import collections
import inspect
import itertools
import sys
import warnings
from collections.abc import Generator, Iterator, Sequence

from fastiv import _machine
from fastiv._errors import InputWarning, warn
from fastiv._progress import bar_class
from fastiv._simulation.checkpoint import Checkpoint
from fastiv._simulation.remote import Refusal, Task, run_remotely
from fastiv._simulation.replication import Finished, Job, run_stretch
from fastiv._simulation.script import Script

_STRETCH_SECONDS = 0.5  # long enough to hide the cost of sending a stretch
_GROWTH = 8  # of a checkpoint's stretches, since a few quick failures may promise any pace

type _Answer = tuple[Task, Finished | Refusal]


class Run:
    """One call of `simulate`: sends out the work that is missing, and collects its results."""

    def __init__(
        self,
        jobs: Sequence[Job],
        missing: Sequence[Task],
        stretch_size: int | None,
        script: Script,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.jobs, self.missing, self.stretch_size = jobs, missing, stretch_size
        self.script, self.checkpoint = script, checkpoint
        self.sizes: dict[object, int] = {}  # by design and methods, once their pace is known
        self.unsent = collections.deque(missing)
        self.total = self.left = sum(len(task.span) for task in missing)
        self.kept_here: set[int] = set()  # the designs that workers would get wrong
        self.has_lost_worker = False

    def _tasks(self, workers: int) -> Iterator[Task]:
        """Cut stretches from the replications that are still to be sent."""
        first_size = 1 if self.checkpoint else 4
        while self.unsent:
            task = self.unsent.popleft()
            while task.span and task.position not in self.kept_here:
                # The last stretches shrink, so that the workers finish together.
                most = max(self.left, 0) // (2 * workers) + 4 if workers > 1 else len(task.span)
                paced = min(self.sizes.get((task.position, task.keys), first_size), most)
                size = self.stretch_size or paced
                self.left -= len(task.span[:size])
                yield task._replace(span=task.span[:size])
                task = task._replace(span=task.span[size:], is_checked=False)

    def _note_pace(self, task: Task, seconds: float) -> None:
        growth = _STRETCH_SECONDS / max(seconds, 1e-6)
        size = len(task.span) * (min(growth, _GROWTH) if self.checkpoint else growth)
        self.sizes[task.position, task.keys] = max(int(size), 1)

    def _job(self, task: Task) -> Job:
        return self.jobs[task.position].only(task.keys)

    def _answers(self, n_jobs: int | None) -> Generator[_Answer]:
        import joblib

        workers = joblib.effective_n_jobs(n_jobs)
        if workers != 1:
            while self.unsent:  # a refused task may come back after the last one was sent
                yield from self._from_workers(n_jobs, max(workers, 1))
            self.unsent.extend(task for task in self.missing if task.position in self.kept_here)
            self.kept_here.clear()
        for task in self._tasks(1):
            yield task, run_stretch(self._job(task), task.span)

    def _from_workers(self, n_jobs: int | None, workers: int) -> Iterator[_Answer]:
        import joblib

        tasks = (
            joblib.delayed(run_remotely)(task, self._job(task), self.script.parcel())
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

    def _after_refusal(self, task: Task, refusal: Refusal) -> None:
        """Send a refused task again with what it lacked, or else keep its design from workers."""
        if (request := refusal.request) is None:
            reason = (
                "A replication gave other results when it was run again, so the design or an "
                "estimator has a generator or a state of its own, and workers would repeat its "
                "draws. Draw only from the generator that the design is given."
            )
        elif self.script.grant(request):
            self.left += len(task.span)
            return self.unsent.append(task)
        else:
            reason = f"A formula names {request[1]!r}, which cannot be pickled for the workers."
        self.kept_here.add(task.position)
        return warn(InputWarning(f"{reason} This design is run without workers."))

    def collect(self, n_jobs: int | None, progress: bool | None) -> list[list[Finished]]:
        """Run, and return what has finished of each design, even if the run is cut short."""
        finished: list[list[Finished]] = [[] for _ in self.jobs]
        settings = {} if progress else {"delay": 2, "disable": None if progress is None else True}
        answers = self._answers(n_jobs)
        # Workers that are threads share this process, and only this thread can limit its BLAS.
        with bar_class()(total=self.total, unit=" reps", **settings) as bar, _machine.serial():
            try:
                for task, answer in answers:
                    own = finished[task.position]
                    if task.position in self.kept_here:
                        continue
                    if isinstance(answer, Refusal):
                        self._after_refusal(task, answer)
                        while task.position in self.kept_here and own:
                            bar.update(-len(own.pop().stretch.span))
                        continue
                    own.append(answer)
                    if self.checkpoint:
                        self.checkpoint.add(task.position, answer.stretch)
                    bar.update(len(answer.stretch.span))
                    if answer.stretch.span != task.span:
                        break
                    self._note_pace(task, answer.seconds)
            except KeyboardInterrupt:
                pass
            except _deaths():
                self.has_lost_worker = True
            finally:
                _stop(answers)
                if self.checkpoint:
                    self.checkpoint.flush()
        return finished


def _deaths() -> tuple[type[Exception], ...]:
    """The errors by which joblib and Dask say that a worker has died."""
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    dask = sys.modules.get("distributed")
    return (TerminatedWorkerError, dask.KilledWorker) if dask else (TerminatedWorkerError,)


def _stop(answers: Generator[_Answer]) -> None:
    """Cancel what is pending. joblib warns of that, but here it is what was asked for."""
    if inspect.getgeneratorstate(answers) == inspect.GEN_CLOSED:
        return  # the filters are shared by all threads, so a run that has ended leaves them alone
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*adjusting the input task iterator.*")
        answers.close()
