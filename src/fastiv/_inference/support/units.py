"""A model's independent units, and how many of them each coefficient in effect rests on.

Let F be a coefficient's instrument with all else partialled out, and s_c the share of cluster c in
F'F. The effective number of clusters is C* = 1 / sum s_c^2. It is C if the shares are equal, and
near one if a single cluster is treated.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.groups import Groups
from fastiv._algebra.standard_rows import StandardRows
from fastiv._algebra.ways import ways_of
from fastiv._problem import Problem
from fastiv._types import Array

FEW_CLUSTERS = 30
FEW_EFFECTIVE = 15  # clusters
LARGE = 1 / 5 + 1e-9  # of the rows; the controls take up much of a larger cluster's errors
DOMINANT = 1 / 3 + 1e-9  # of the rows; with a larger cluster no method keeps its level
_MOST_EXAMINED = 64  # coefficients of a plain regression
_SAMPLE = 20_000  # rows


def obstacle(problem: Problem) -> str:
    """The reason why this model's units cannot be left out or flipped, or "" if they can.

    Both need independent rows or one-way clusters, in memory.
    """
    if problem.dependence.kind == "hac":
        return (
            "Leaving out needs independent clusters or rows, and the model has hac. Cluster by "
            "long blocks of periods instead."
        )
    if len(problem.dependence.cluster_counts) > 1:
        return (
            "Leaving out needs one-way clusters, and the model has several ways. Cluster by the "
            "coarsest, and absorb the effects of the others."
        )
    if problem.dependence.kind == "robust" and problem.sample.has_copies:
        return "Without clusters this treats each copy by itself, so it cannot take frequencies."
    if not problem.is_in_memory:
        return (
            "Leaving out needs a cluster's rows together in memory, and these are read in chunks."
        )
    return ""


def units_of(problem: Problem) -> Groups:
    """The clusters of a model without an `obstacle`, or its rows if it has none."""
    rows = problem.rows
    return rows.clusters[0] if rows.clusters else Groups(np.arange(len(rows)), len(rows))


def largest_share(problem: Problem) -> float:
    """The share of the rows, by weight, in the largest cluster; zero without clusters in memory."""

    def measure() -> float:
        block = problem.sample.block
        sizes = [way.sums(block.weights) for way in ways_of(block.clusters)]
        return max(float(each.max() / each.sum()) for each in sizes)

    is_known = problem.dependence.kind == "cluster" and problem.is_in_memory
    return problem.shared("largest share", measure) if is_known else 0.0


class Effective(NamedTuple):
    """The effective number of clusters or pooled periods, for some coefficients."""

    names: list[str]
    counts: list[float]  # the least over the ways

    def below(self, limit: float) -> list[str]:
        """The coefficients that rest on fewer."""
        return [name for name, count in zip(*self, strict=True) if count < limit]


def effective_clusters(problem: Problem, uses_instruments: bool) -> Effective:
    """C* of each endogenous regressor, or of a plain regression's regressors.

    F is the instrument of 2SLS, or else the regressor itself.
    """
    key, work = _share_sums(problem, uses_instruments)
    sums = problem.shared(key, lambda: problem.total(work))
    counts = [(each.sum(axis=0) ** 2 / np.square(each).sum(axis=0)).tolist() for each in sums]
    names = problem.description.coefficients
    examined = [names[j] for j in _examined(problem)]
    return Effective(examined, [min(each) for each in zip(*counts, strict=True)])


def expect_effective_clusters(problem: Problem, uses_instruments: bool) -> None:
    """Have the sums for `effective_clusters` taken in a pass that is made anyway."""
    problem.along(*_share_sums(problem, uses_instruments))


def own_instruments(problem: Problem, uses_instruments: bool) -> Callable[[StandardRows], Array]:
    """The function that gives a block's F, with a column for each coefficient that is examined."""
    mix = instrument_mixes(problem, uses_instruments)
    if not problem.form.g:
        return lambda rows: rows.Qw.times(mix)

    def columns(rows: StandardRows) -> Array:
        F = (rows.fitted if uses_instruments else rows.Y)[:, :-1]
        return F if len(mix) == 1 else F @ mix

    return columns


def instrument_mixes(problem: Problem, uses_instruments: bool) -> Array:
    """The combinations that give F: of the regressors or their fits, or else of the basis Qw."""
    form = problem.form
    if form.g == 1:
        return linalg.identity(1)
    mix = form.to_user[_examined(problem), -1 - (form.g or form.l) : -1].T
    mix = linalg.solve(form.A[:-1, :-1], mix) if uses_instruments else mix
    return mix / np.abs(mix).max(axis=0)


def _share_sums(
    problem: Problem, uses_instruments: bool
) -> tuple[tuple[str, bool], Callable[[StandardRows], tuple[Array, ...]]]:
    """The key and the work that give each cluster's part of F'F, for each way."""
    timeline, F = problem.dependence.timeline, own_instruments(problem, uses_instruments)
    mix = None if problem.form.g else instrument_mixes(problem, False)

    def work(rows: StandardRows) -> tuple[Array, ...]:
        ways = ways_of(rows.clusters) if timeline is None else [timeline.periods]
        if mix is not None:
            return _regressor_sums(rows, mix, ways)
        squares = np.square(F(rows))
        return tuple([way.sums(squares) for way in ways])

    return ("shares", uses_instruments), work


def _regressor_sums(rows: StandardRows, mix: Array, ways: Sequence[Groups]) -> tuple[Array, ...]:
    """Each cluster's part of F'F, for the columns F = Qw mix of a plain regression.

    With many rows and columns, some rows stand in for all where they leave no doubt.
    """
    sums = [np.zeros((way.count, mix.shape[1])) for way in ways]
    is_open = np.ones(mix.shape[1], dtype=bool)
    if rows.block.is_whole and len(rows) > 4 * _SAMPLE and mix.shape[1] > 2:
        some = np.sort(np.random.default_rng(0).integers(len(rows), size=_SAMPLE))
        squares = np.square(rows.Qw.take(some).times(mix)) * (len(rows) / _SAMPLE)
        sums = [Groups(way.codes[some], way.count).sums(squares) for way in ways]
        whole = np.square(mix).sum(axis=0)
        is_open = np.abs(squares.sum(axis=0) / whole - 1) > 0.1
        for each in sums:
            is_open |= whole**2 < 1.5 * FEW_EFFECTIVE * np.square(each).sum(axis=0)
    for part in np.array_split(np.flatnonzero(is_open), 1 + is_open.sum() * len(rows) // 2**23):
        squares = np.square(rows.Qw.times(mix[:, part]))
        for way, each in zip(ways, sums, strict=True):
            each[:, part] = way.sums(squares)
    return tuple(sums)


def _examined(problem: Problem) -> list[int]:
    """The positions of the coefficients that a user is likely to be after.

    In a plain regression that leaves out the intercept, and sets of dummies so large that they are
    fixed effects.
    """
    if problem.form.g:
        return list(range(problem.form.g))
    terms = [re.sub(r"\[.*?\]", "", name) for name in problem.description.coefficients]
    sizes, most = Counter(terms), max(min(FEW_CLUSTERS, problem.dependence.totals) - 2, 1)
    chosen = [j for j, term in enumerate(terms) if term != "Intercept" and sizes[term] <= most]
    chosen = chosen or list(range(len(terms)))
    half = _MOST_EXAMINED // 2
    return chosen if len(chosen) <= _MOST_EXAMINED else chosen[:half] + chosen[-half:]
