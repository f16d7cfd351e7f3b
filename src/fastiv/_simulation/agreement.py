"""Checks that results come from one seed and one design, by comparing or by running again."""

from collections.abc import Iterable, Sequence

import numpy as np

from fastiv._simulation.replication import EARLY, Finished, Job, run_stretch
from fastiv._simulation.results import Key, Results, Stretch
from fastiv._simulation.samples import is_same_sample
from fastiv._simulation.storage import Saved, plain

_TOLERANCE = 1e-5  # a search may end this far away in a batch, or on another processor


def run_one(job: Job, r: int) -> Finished:
    """Run a single replication, which Ctrl-C does not merely cut short."""
    finished = run_stretch(job, range(r, r + 1), has_digest=True)
    if not finished.stretch.span:
        raise KeyboardInterrupt
    return finished


def first_sample(job: Job) -> Finished:
    """Draw the first sample that the seed gives, and run nothing on it."""
    for r in range(EARLY):
        if (finished := run_one(job.only([]), r)).digest:
            break
    return finished


def difference(first: Saved, second: Saved) -> str:
    """What shows that two studies are not of the same seed and designs, or "" if nothing does."""
    if len(first.studies) != len(second.studies):
        return f"they have {len(first.studies)} and {len(second.studies)} designs"
    return next(filter(None, map(_difference, first.studies, second.studies, strict=True)), "")


def _difference(first: Results, second: Results) -> str:
    if first.seed != second.seed:
        return f"their seeds are {first.seed} and {second.seed}"
    one, two = ({**each.settings, "design": None} for each in (first, second))
    for name in sorted(one.keys() & two.keys()):
        if name != "truth" and plain(one[name]) != plain(two[name]):
            return f"their designs have {name}={one[name]!r} and {name}={two[name]!r}"
    if first.digest and second.digest and not is_same_sample(first.digest, second.digest):
        return "their designs draw different samples from the same seed"
    return ""


def witnesses(stretches: Sequence[Stretch], keys: Iterable[Key]) -> list[Stretch]:
    """Single replications that show what each method gives: its first that did not fail, if any."""
    chosen: dict[tuple[int, int], list[Key]] = {}
    for key in keys:
        own = [j for j, stretch in enumerate(stretches) if key in stretch.records]
        sound = (
            (j, r)
            for j in own
            for r in stretches[j].span
            if r not in stretches[j].records[key].failures
        )
        if own:
            chosen.setdefault(next(sound, (own[0], stretches[own[0]].span.start)), []).append(key)
    parts = ((stretches[j].cut(range(r, r + 1)), own) for (j, r), own in chosen.items())
    return [Stretch(span, {key: records[key] for key in own}) for (span, records), own in parts]


def changed(known: Stretch, again: Stretch) -> list[Key]:
    """The methods whose figures differ between two runs of one replication."""

    def is_same(key: Key, name: str) -> bool:
        first, second = (each.records[key].figures.get(name, np.nan) for each in (known, again))
        return np.allclose(first, second, rtol=_TOLERANCE, atol=0, equal_nan=True)

    return [
        key
        for key, record in known.records.items()
        if not all(is_same(key, name) for name in record.figures | again.records[key].figures)
    ]
