"""Running a task on a worker, which refuses it unless the caller would get the same results."""

import contextlib
from typing import NamedTuple

from fastiv._simulation.agreement import changed, run_one, witnesses
from fastiv._simulation.replication import Finished, Job, run_stretch
from fastiv._simulation.results import Key
from fastiv._simulation.samples import is_same_sample
from fastiv._simulation.script import Parcel, Request


class Task(NamedTuple):
    """Some methods on some replications of one design."""

    position: int  # of the design among those of the run
    span: range
    keys: tuple[Key, ...]
    is_checked: bool = False  # is a worker to test that the seed fixes the results?


class Refusal(NamedTuple):
    """A worker's answer if it has no results."""

    request: Request | None  # the global that it lacks; None if the seed does not fix the results


def run_remotely(task: Task, job: Job, parcel: Parcel) -> tuple[Task, Finished | Refusal]:
    """Run a task, and return it with the answer."""
    with parcel.opened():
        finished = run_stretch(job, task.span, has_digest=task.is_checked)
        is_trusted = not task.is_checked or finished.stretch.span != task.span
        if (is_trusted or _repeats(job, finished)) and not parcel.requests:
            return task, finished
    return task, Refusal(next(iter(parcel.requests), None))


def _repeats(job: Job, finished: Finished) -> bool:
    """Whether the first sample, and the first figures of each method, come again."""
    with contextlib.suppress(KeyboardInterrupt):
        if finished.digest:  # figures alone may agree by chance, if they are a test's verdicts
            again = run_one(job.only([]), int(finished.digest[0]))
            if not is_same_sample(finished.digest, again.digest):
                return False
        for known in 2 * witnesses([finished.stretch], job.methods):
            if changed(known, run_one(job.only(known.records), known.span.start).stretch):
                return False
    return True
