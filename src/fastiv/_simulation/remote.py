"""Running a task on a worker, which refuses it unless the caller would get the same results."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastiv._base_model import BaseModel
from fastiv._simulation.design import Draw
from fastiv._simulation.methods import Method
from fastiv._simulation.replication import Stretch, Task, run_stretch
from fastiv._simulation.script import Parcel, Request


class Refusal(NamedTuple):
    """A task that a worker hands back, without results."""

    task: Task
    request: Request | None  # the global that it lacks; None if the seed does not fix the results


def run_remotely(
    task: Task, design: Draw, chosen: Mapping[str, Method], seed: int, parcel: Parcel
) -> Stretch | Refusal:
    """Run a task. The first of each design also tests that the seed fixes its results."""
    with parcel.opened():
        stretch = run_stretch(task, design, chosen, seed)
        is_sound = task.start > 0 or stretch.interrupted or _repeats(stretch, design, chosen, seed)
        if is_sound and not parcel.requests:
            return stretch
    return Refusal(task, next(iter(parcel.requests), None))


def _repeats(stretch: Stretch, design: Draw, chosen: Mapping[str, Method], seed: int) -> bool:
    """Whether a replication gives the same sample and figures when it is run twice more.

    It is the first of the stretch that has any estimate.
    """
    r = int(np.isfinite(stretch.values[:, 0]).any(axis=1).argmax())
    task, methods = (
        stretch.task._replace(start=r, stop=r + 1),
        [*chosen.values(), Method(_sample_digest)],
    )
    numbered = {str(j): method for j, method in enumerate(methods)}
    one, two = (run_stretch(task, design, numbered, seed) for _ in range(2))
    if one.interrupted or two.interrupted:
        return True
    pairs = (one.values, two.values), (one.values[0, :, :-1], stretch.values[r])
    return all(np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for a, b in pairs)


def _sample_digest(model: BaseModel) -> float:
    """A number that tells samples apart, as the figures may not if they are a test's verdicts."""
    fingerprint = model._description.fingerprint
    assert fingerprint is not None
    return float(np.linalg.norm(fingerprint.to_user))
