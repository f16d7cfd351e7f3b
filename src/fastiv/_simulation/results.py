"""What a study keeps: the figures of each method, in stretches of consecutive replications."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fastiv._types import Array

# The names of the figures. They are stored in files, so they never change.
ESTIMATE = "estimate"  # with its standard error; "estimate:x1" is that of a later coefficient
T_DF = "t_df"  # of the fit's own interval; NaN for the normal distribution
KW = "kw"  # KW+ and KW-
PVALUE = "pvalue"  # of a test that takes no null
PVALUES = "pvalues"  # at each null
TRUE_PVALUE = "true_pvalue"  # at the truth, if the nulls are others
SET = "set"  # whether it covers, its length, and its number of pieces
NUMBER = "number:"  # followed by the user's name


class Key(NamedTuple):
    """A method of a study. Figures are reused only under the same key."""

    role: str  # "estimator", "test" or "set": the argument of `simulate` that gave it
    label: str
    recipe: str  # its options, and any truth and nulls that its figures depend on


@dataclass
class Record:
    """One method's results in a stretch. A figure that it lacks is NaN in every replication."""

    figures: dict[str, Array] = field(default_factory=dict)  # with the replications first
    failures: dict[int, str] = field(default_factory=dict)  # the reason, by replication


class Stretch(NamedTuple):
    """The results of consecutive replications of one design."""

    span: range
    records: Mapping[Key, Record]

    def cut(self, span: range) -> Stretch:
        """The part of it that lies in ``span``, which shares its memory."""
        if span == self.span:
            return self
        rows = slice(span.start - self.span.start, span.stop - self.span.start)
        records = {
            key: Record(
                {name: values[rows] for name, values in record.figures.items()},
                {r: why for r, why in record.failures.items() if r in span},
            )
            for key, record in self.records.items()
        }
        return Stretch(span, records)


@dataclass(frozen=True)
class Results:
    """All that is kept of one design's study. It holds no code and no sample."""

    seed: int
    settings: Mapping[str, object]  # the design's name and options
    keys: Sequence[Key]
    asked: Sequence[range]  # the replications that the runs were to make
    nulls: Sequence[tuple[float, ...]]  # as given, or else the truth
    has_own_nulls: bool  # were they given?
    terms: Sequence[str] = ()  # the coefficients that are kept
    truth: Sequence[float] = (math.nan,)  # for each of them
    digest: Sequence[float] = ()  # of the first sample that the seed gives, if it is known
    stretches: Sequence[Stretch] = ()

    @property
    def count(self) -> int:
        """The number of replications that have finished."""
        return sum(len(stretch.span) for stretch in self.stretches)

    @property
    def is_interrupted(self) -> bool:
        return self.count < sum(map(len, united(self.asked)))

    def names(self, key: Key) -> list[str]:
        """The names of a method's figures, in the order in which they first appear."""
        found = (name for stretch in self.stretches for name in stretch.records[key].figures)
        return list(dict.fromkeys(found))

    def figure(self, key: Key, name: str, shape: tuple[int, ...] = ()) -> Array:
        """A new array of one figure in all the replications. It has ``shape`` in each."""
        out, first = np.full((self.count, *shape), np.nan), 0
        for span, records in self.stretches:
            if name in (figures := records[key].figures):
                out[first : first + len(span)] = figures[name]
            first += len(span)
        return out

    def completed(self, stretches: Iterable[Stretch]) -> Results:
        """These results with the replications that the stretches have for every method."""
        whole = [each for each in aligned(stretches) if each.records.keys() >= set(self.keys)]
        own = [Stretch(span, {key: records[key] for key in self.keys}) for span, records in whole]
        return replace(self, stretches=own)


def aligned(stretches: Iterable[Stretch]) -> Iterator[Stretch]:
    """Stretches that may overlap, cut and joined so that each replication is in just one."""
    waiting = sorted((each for each in stretches if each.span), key=lambda each: -each.span.start)
    edges = sorted({edge for span, _ in waiting for edge in (span.start, span.stop)})
    current: list[Stretch] = []
    for span in itertools.starmap(range, itertools.pairwise(edges)):
        current = [each for each in current if each.span.stop > span.start]
        while waiting and waiting[-1].span.start == span.start:
            current.append(waiting.pop())
        if current:
            parts = (each.cut(span).records for each in current)
            yield Stretch(span, {key: record for part in parts for key, record in part.items()})


def gaps(
    stretches: Iterable[Stretch], keys: Sequence[Key], span: range
) -> list[tuple[range, tuple[Key, ...]]]:
    """The parts of ``span`` that some methods lack, each with those methods."""
    parts, start = [], span.start
    for own, records in aligned(stretches):
        if common := overlap(own, span):
            lacking = tuple(key for key in keys if key not in records)
            parts += [(range(start, common.start), tuple(keys)), (common, lacking)]
            start = common.stop
    parts.append((range(start, span.stop), tuple(keys)))
    runs = itertools.groupby((part for part in parts if part[0]), lambda part: part[1])
    return [(united(own for own, _ in run)[0], lacking) for lacking, run in runs if lacking]


def overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def united(spans: Iterable[range]) -> list[range]:
    """The fewest ranges that hold the same replications, in order."""
    found: list[range] = []
    for span in sorted(spans, key=lambda each: each.start):
        if found and span.start <= found[-1].stop:
            found[-1] = range(found[-1].start, max(found[-1].stop, span.stop))
        else:
            found.append(span)
    return found
