"""Several ways of clustering, by inclusion and exclusion.

Two rows are linked if they share a cluster in any way. The clusters of a block are the ways
themselves and then the intersection of every two, of every three, and so on.
"""

import functools
import itertools
from collections.abc import Sequence

from fastiv._algebra.storage.groups import Groups
from fastiv._types import Array

MOST_WAYS = 8  # each one more doubles the work


@functools.cache
def _subsets(ways: int) -> list[tuple[int, ...]]:
    """Every non-empty subset of the ways, in the order of a block's clusters."""
    sizes = range(1, ways + 1)
    return [each for size in sizes for each in itertools.combinations(range(ways), size)]


def intersected(columns: Sequence[Groups], ways: Sequence[Sequence[int]]) -> tuple[Groups, ...]:
    """A block's clusters, where each way is the combinations of some of the columns."""
    found: dict[tuple[int, ...], Groups] = {}
    for subset in _subsets(len(ways)):
        if len(subset) == 1:
            found[subset] = functools.reduce(Groups.crossed, [columns[j] for j in ways[subset[0]]])
        else:
            found[subset] = found[subset[:-1]].crossed(found[subset[-1:]])
    return tuple(found.values())


def ways_of[T](clusters: Sequence[T]) -> Sequence[T]:
    """The ways among a block's clusters, without their intersections: w of the 2^w - 1."""
    return clusters[: len(clusters).bit_length()]


def combine_ways[Sum: (float, Array)](parts: Sequence[Sum]) -> Sum:
    """The sum over linked pairs of rows, from the sums within each of a block's clusterings."""
    total = parts[0]
    for subset, part in zip(_subsets(len(ways_of(parts)))[1:], parts[1:], strict=True):
        total = total + part if len(subset) % 2 else total - part
    return total
