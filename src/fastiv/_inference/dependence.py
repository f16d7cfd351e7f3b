"""Sums over pairs of rows, weighted by w(s, t): one for the same row, cluster or nearby period."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from fastiv._algebra.storage.columns import Columns, GroupSums
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._algebra.storage.totals import Totals
from fastiv._algebra.storage.ways import combine_ways
from fastiv._sample.dependence import Dependence
from fastiv._sample.hac import require_timeline_memory
from fastiv._types import Array
from fastiv.kernels import hac


class LinkedRows(Protocol):
    """What these sums need to know of one block of rows. See `Block` for the attributes."""

    @property
    def clusters(self) -> Sequence[Groups]: ...

    @property
    def copies(self) -> Array | None: ...

    @property
    def shares(self) -> Array | None: ...

    def __len__(self) -> int: ...


type Scores[Rows: LinkedRows] = Callable[
    [Rows], Columns
]  # from a block to a row of scores for each of its rows


class RowSource[Rows: LinkedRows](Protocol):
    """Rows that can be summed block by block: an `Equation`, or the moments at one point."""

    @property
    def dependence(self) -> Dependence: ...

    def total[T](self, work: Callable[[Rows], T]) -> T:
        """The sum of ``work`` over the blocks."""


def meat[Rows: LinkedRows](
    source: RowSource[Rows], scores: Scores[Rows], kind: str, others: Scores[Rows] | None = None
) -> Array:
    """The middle of a sandwich covariance: the sum over s, t of w(s, t) scores_s others_t'.

    ``kind`` is "robust", "cluster" or "hac", and ``others`` defaults to ``scores``.
    """
    if kind == "robust":
        if others is None:
            return source.total(lambda rows: scores(rows).gram(rows.shares))
        return source.total(lambda rows: scores(rows).cross_columns(others(rows), rows.shares))
    if kind == "hac":
        links = source.dependence
        out = source.total(lambda rows: _hac_meat(scores(rows), (others or scores)(rows), links))
        return (out + out.T) / 2 if others is None else out

    def sums(rows: Rows) -> tuple[tuple[GroupSums, ...], ...]:
        sides = [scores(rows)] + ([] if others is None else [others(rows)])
        return tuple(tuple(side.sums(groups) for side in sides) for groups in rows.clusters)

    return combine_ways([sides[0].cross(sides[-1]) for sides in source.total(sums)])


def neighbour_sums[Rows: LinkedRows](
    source: RowSource[Rows], values: Callable[[Rows], Array]
) -> Callable[[Rows], Array]:
    """The function that gives, for each row s of a block, sum over t of w(s, t) values_t."""
    dependence = source.dependence
    if dependence.kind == "robust":
        return lambda rows: scale_rows(values(rows), rows.shares)
    if dependence.kind == "hac":
        return lambda rows: _nearby_sums(values(rows), dependence)
    sums = source.total(lambda rows: tuple(Totals.of(each, values(rows)) for each in rows.clusters))
    totals = [each.array() for each in sums]
    return lambda rows: combine_ways(
        [total[groups.codes] for total, groups in zip(totals, rows.clusters, strict=True)]
    )


def copies_of(rows: LinkedRows) -> Array:
    """The number of observations that each row stands for."""
    return np.ones(len(rows)) if rows.copies is None else rows.copies


def centred_meat[Rows: LinkedRows](
    source: RowSource[Rows], scores: Scores[Rows], others: Scores[Rows] | None = None
) -> Array:
    """The `meat` of the demeaned scores, for the source's own kind of dependence."""
    counts = neighbour_sums(source, copies_of)

    def sums(rows: Rows) -> tuple[Array, Array, Array]:
        both = np.column_stack([np.ones(len(rows)) / source.dependence.nobs, counts(rows)])
        return (
            scores(rows).cross(both),
            (others or scores)(rows).cross(both),
            copies_of(rows) @ both[:, 1],
        )

    left, right, pairs = source.total(sums)  # columns: the mean, and the total over all pairs
    correction = left @ np.array([[pairs, -1], [-1, 0]]) @ right.T
    return meat(source, scores, source.dependence.kind, others) + correction


def small_sample_factor(dependence: Dependence, kind: str, parameters: int, absorbed: int) -> float:
    """The degrees-of-freedom correction that multiplies a covariance.

    ``absorbed`` of the ``parameters`` are effects, which may be nested in the clusters.
    """
    n = dependence.nobs
    if kind != "cluster":
        return n / (n - parameters)
    clusters = min(dependence.cluster_counts)
    nested = max(absorbed - dependence.counted_effects, 0) if absorbed else 0
    return (n - 1) / (n - parameters + nested) * clusters / (clusters - 1)


def _nearby_sums(values: Array, dependence: Dependence) -> Array:
    """For each row, the kernel-weighted sum of the values of the rows near it in time."""
    places = dependence.places
    if places is None:
        return smooth(values, dependence.lag_weights)
    require_timeline_memory(3.0 * places.count * (values.size // len(values)))
    return smooth(places.sums(values), dependence.lag_weights)[places.codes]


def smooth(values: Array, weights: Array) -> Array:
    """The sum over s of weights[|t - s|] values_s, for every period t."""
    if len(weights) <= 150:
        out = np.empty(values.shape)
        hac.smooth(values.ravel(), values.size // len(values), weights, out.ravel())
        return out
    from scipy import fft

    size = fft.next_fast_len(len(values) + len(weights), real=True)
    circle = np.zeros(size)
    circle[: len(weights)], circle[: -len(weights) : -1] = weights, weights[1:]
    spectrum = fft.rfft(values.T, size) * fft.rfft(circle).real
    return fft.irfft(spectrum, size).T[: len(values)]


def hac_trace(scores: Columns, dependence: Dependence) -> float:
    """The trace of the scores' HAC `meat`, without the rest of it."""
    units = np.eye(scores.width)
    parts = (np.ascontiguousarray(scores.times(units[:, part])) for part in scores.in_parts())
    return sum(float(np.vdot(part, _nearby_sums(part, dependence))) for part in parts)


def _hac_meat(scores: Columns, others: Columns, dependence: Dependence) -> Array:
    if others.matrix is None:
        return scores.cross(_nearby_sums(others.dense, dependence))
    units = np.eye(others.width)
    parts = (_nearby_sums(others.times(units[:, part]), dependence) for part in others.in_parts())
    return np.hstack([scores.cross(part) for part in parts])
