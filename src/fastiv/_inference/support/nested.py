"""Instruments that live in one cluster, such as judge dummies that are clustered by judge.

First-stage residuals sum to zero along such an instrument within its cluster, and flipping the
cluster's sign changes nothing. So all that rests on the clusters' totals of the moments follows one
rule: it drops those instruments and says so, and is missing if too few are left.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastiv._algebra.block import Block
from fastiv._algebra.ways import ways_of
from fastiv._errors import CollinearityWarning, IdentificationError, listing
from fastiv._inference.robust_wald import Residual, cluster_traces
from fastiv._inference.support import blocks
from fastiv._inference.support.units import GOLDEN
from fastiv._problem import Problem
from fastiv._types import Array, Indices, Mask

RECLUSTER = "Cluster where cases were assigned, or not at all if they were assigned one by one."

_ROW_MARKS = 1 + np.arange(1021) * GOLDEN % 1
_QUIET = 20  # times less noise in the clusters' totals than in independent rows


class Usable(NamedTuple):
    """A model without the instruments that live in one cluster."""

    problem: Problem | None  # None if too few instruments are left
    note: str = ""  # what was lost, if anything

    @property
    def warnings(self) -> list[Warning]:
        """The warning that some instruments were dropped, if others are left."""
        return [CollinearityWarning(self.note)] if self.note and self.problem else []

    def required(self) -> Problem:
        """The problem, or an `IdentificationError` with the reason why there is none."""
        if self.problem is None:
            raise IdentificationError(self.note)
        return self.problem


def usable(problem: Problem) -> Usable:
    """The model with the instruments that its clusters can support."""
    if problem.dependence.kind != "cluster" or not len(lost := _lost(problem)):
        return Usable(problem)
    return problem.shared("usable", lambda: _without(problem, lost))


def none_left(problem: Problem, lost: int) -> str:
    """The reason to refuse a model that has lost so many instruments, and too many."""
    return (
        f"Of the {problem.form.k:,} instruments, {lost:,} are nested in single clusters, as judge "
        "dummies are when clustering by judge. The clusters' totals say nothing of such an "
        "instrument's noise, and too little is left to identify "
        f"{listing(problem.sample.names.variables[:-1])}. {RECLUSTER}"
    )


def has_suspects(problem: Problem) -> bool:
    """Whether some instrument, or a term's omitted base level, is zero outside one cluster.

    It is cheap, and needs no factorisation.
    """
    is_nested, bases = _suspects(problem)
    return bool(bases) or True in is_nested.tolist()


def plainly_nested(problem: Problem) -> Indices:
    """The positions of the independent instruments that are zero outside one cluster."""
    kept = _kept_instruments(problem)
    return kept[_suspects(problem)[0][kept]]


def has_enough_left(problem: Problem) -> bool:
    """Whether `usable` has a problem. Counts answer if they can, or if the blocks are slow."""
    if problem.dependence.kind != "cluster" or not (has_suspects(problem) or is_quiet(problem)):
        return True
    spare, (is_nested, bases) = problem.form.k - problem.form.g, _suspects(problem)
    if len(plainly_nested(problem)) > spare:
        return False
    if not is_quiet(problem) and (
        is_nested.sum() + bases <= spare or not blocks.are_quick(problem)
    ):
        return True
    return len(_lost(problem)) <= spare


def is_quiet(problem: Problem) -> bool:
    """Whether the clusters' totals show next to none of the first stage's noise.

    That betrays nested instruments however they are coded. Chunks are not read again for it.
    """
    form = problem.form

    def measure() -> bool:
        residual = Residual(form.regressor(form.first_noisy))
        least = min(ways_of(cluster_traces(problem, residual)))
        return least * _QUIET < form.k * residual.squares(form) / form.df_first_stage

    return problem.is_in_memory and problem.shared("quiet", measure)


def expect_suspects(problem: Problem) -> None:
    """Have the sums for `has_suspects` taken in a pass that is made anyway."""
    problem.along("cluster moments", lambda rows: _cluster_moments(rows.block))


def _without(problem: Problem, lost: Indices) -> Usable:
    form, names = problem.form, problem.sample.names.instruments
    left = np.setdiff1d(_kept_instruments(problem), lost)
    try:
        if len(left) < form.g:
            raise IdentificationError
        rest = problem.with_instruments(left.tolist()).checked()
    except IdentificationError:
        return Usable(None, none_left(problem, len(lost)))
    return Usable(
        rest,
        f"Of the {form.k:,} instruments, {len(lost):,} are nested in single clusters. What rests "
        f"on the clusters' totals uses the {len(left):,} that are left without "
        f"{listing((names[j] for j in lost), 3)}.",
    )


def _kept_instruments(problem: Problem) -> Indices:
    return problem.kept_columns[problem.form.l :] - len(problem.sample.names.controls)


def _lost(problem: Problem) -> Indices:
    """The positions of the last instruments, without which none lives in one cluster.

    If the clusters' blocks cannot be had, they are only those that plainly do.
    """

    def find() -> Indices:
        kept, plain = _kept_instruments(problem), plainly_nested(problem)
        if len(plain) == len(kept) or not (has_suspects(problem) or is_quiet(problem)):
            return plain
        ways = range(len(problem.dependence.cluster_counts))
        found = [blocks.cluster_blocks(problem, way) for way in ways]
        own = [each.strays.T for each in found if each is not None]
        if len(own) < len(found):
            return plain
        directions = sparse.vstack(own, format="csr")
        return kept[problem.rows.projection.instruments_spanned_with(directions)]

    return problem.shared("lost instruments", find)


def _suspects(problem: Problem) -> tuple[Mask, int]:
    """Which instruments are zero outside one cluster, and how many terms' base levels are."""

    def find() -> tuple[Mask, int]:
        names, source = problem.sample.names, problem.sample.source
        first = len(names.controls)
        is_known = problem.has_shared("cluster moments")
        if not is_known and source.first(functools.partial(_is_continuous, first=first)):
            return np.zeros(len(names.instruments), dtype=bool), 0
        moments = problem.shared("cluster moments", lambda: source.reduce(_cluster_moments))
        own, ones = moments[first:-1], moments[-1]
        starts = np.cumsum([0, *filter(None, names.term_sizes or [len(own)])])[:-1]
        bases = ones - np.add.reduceat(own, starts)
        return _is_one_point(own, 0.0), int(_is_one_point(bases, 1e-14 * ones[0, 0]).sum())

    return problem.shared("suspect instruments", find)


def _is_continuous(block: Block, first: int) -> bool:
    """Whether two rows of different clusters show that no instrument is sparse or a dummy."""
    for way in ways_of(block.clusters):
        other = len(way.codes) - 1
        if way.codes[other] == way.codes[0]:
            other = int((way.codes != way.codes[0]).argmax())
        values = [*block.columns[:1][0, first:].tolist()]
        values += block.columns[other : other + 1][0, first:].tolist()
        if not other or 0 in values or 1 in values:
            return False
    return True


def _cluster_moments(block: Block) -> Array:
    """The sums of s m r^p, as an array [column s, way, p = 0, 1, 2]. The last s is all ones.

    Each cluster has its own point r, and m varies between rows so that the sums do not cancel.
    """
    ways, size = ways_of(block.clusters), len(block.variables)
    values = np.empty((size, 3 * len(ways)), order="F")
    for way, (m, mr, mrr) in zip(ways, values.T.reshape(-1, 3, size), strict=True):
        r = (np.arange(way.count) * GOLDEN % 1)[way.codes]
        m[:] = np.resize(_ROW_MARKS, size)
        np.multiply(np.multiply(m, r, out=mr), r, out=mrr)
    return np.vstack([block.columns.cross(values), values.sum(axis=0)]).reshape(-1, len(ways), 3)


def _is_one_point(moments: Array, noise: float) -> Mask:
    """Whether a column's r has no variance in some way of clustering. Sums err by ``noise``."""
    total, first, second = moments.transpose(2, 0, 1)
    size = np.abs(total)
    has_no_spread = np.abs(total * second - first**2) <= size * (1e-11 * size + noise)
    return (has_no_spread & (size > 100 * noise)).any(axis=1)
