"""A model's independent units, and how many of them each coefficient in effect rests on.

Let F be a coefficient's instrument with all else partialled out, and s_c the share of cluster c in
F'F. The effective number of clusters is C* = 1 / sum s_c^2. It is C if the shares are equal, and
near one if a single cluster is treated.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.totals import Later, Totals
from fastiv._algebra.storage.ways import ways_of
from fastiv._equation.equation import Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._sample.dependence import Dependence
from fastiv._types import Array, Indices

FEW_CLUSTERS = 30
FEW_EFFECTIVE = 15  # clusters
LARGE = 1 / 5 + 1e-9  # of the rows; the controls take up much of a larger cluster's errors
DOMINANT = 1 / 3 + 1e-9  # of the rows; with a larger cluster no method keeps its level
_MOST_EXAMINED = 64  # coefficients of a plain regression
_SAMPLE = 8000  # rows
GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly between zero and one


def obstacle(equation: Equation) -> str:
    """The reason why this model's units cannot be left out or flipped, or "" if they can.

    Both need independent rows or one-way clusters, in memory.
    """
    if equation.dependence.kind == "hac":
        return (
            "Leaving out needs independent clusters or rows, and the model has hac. Cluster by "
            "long blocks of periods instead."
        )
    if len(equation.dependence.cluster_counts) > 1:
        return (
            "Leaving out needs one-way clusters, and the model has several ways. Cluster by the "
            "coarsest, and absorb the effects of the others."
        )
    if equation.dependence.kind == "robust" and equation.sample.has_copies:
        return "Without clusters this treats each copy by itself, so it cannot take frequencies."
    if not equation.is_in_memory:
        return (
            "Leaving out needs a cluster's rows together in memory, and these are read in chunks."
        )
    return ""


def units_of(equation: Equation) -> Groups:
    """The clusters of a model without an `obstacle`, or its rows if it has none."""
    rows = equation.rows
    return rows.clusters[0] if rows.clusters else Groups(np.arange(len(rows)), len(rows))


def largest_share(equation: Equation) -> float:
    """The share of the rows, by weight, in the largest cluster; zero without clusters.

    Below a tenth it may be an estimate.
    """
    if equation.dependence.kind != "cluster":
        return 0.0

    return equation.first_stage.shared("sizes", lambda: equation.total(_largest_share)).value()


def _largest_share(rows: StandardRows) -> Later[float]:
    """From the clusters' weights in each way, or from some rows if they show none is large."""
    ways, block = ways_of(rows.clusters), rows.block
    sizes = tuple([Totals.of(way, block.weights) for way in ways])
    if block.weights is None and block.is_whole and (some := _some_rows(len(rows))) is not None:
        counts = [np.bincount(way.codes[some]).astype(float) for way in ways]
        if max(each.max() for each in counts) < 0.1 * len(some):
            sizes = tuple(map(Totals.known, counts))
    return Later(sizes, lambda parts: max(float((s := t.array()).max() / s.sum()) for t in parts))


def _some_rows(size: int) -> Indices | None:
    """Rows spread evenly but irregularly over a large sample, or None for a small one."""
    if size < 5 * _SAMPLE:
        return None
    return ((np.arange(_SAMPLE) + np.arange(_SAMPLE) * GOLDEN % 1) * (size / _SAMPLE)).astype(int)


class Effective(NamedTuple):
    """The effective number of clusters or pooled periods, for some coefficients."""

    names: list[str]
    counts: list[float]  # the least over the ways

    def below(self, limit: float) -> list[str]:
        """The coefficients that rest on fewer."""
        return [name for name, count in zip(*self, strict=True) if count < limit]


def effective_clusters(equation: Equation, uses_instruments: bool) -> Effective:
    """C* of each endogenous regressor, or of a plain regression's regressors.

    F is the instrument of 2SLS, or else the regressor itself. Well above `FEW_EFFECTIVE`, a count
    may be an estimate.
    """
    chosen, key = examined(equation), ("shares", uses_instruments)
    counts = equation.first_stage.shared(
        key, lambda: equation.total(_share_sums(equation, uses_instruments))
    )
    names = [equation.description.coefficients[j] for j in chosen]
    return Effective(names, counts.value())


def expect_shares(equation: Equation, uses_instruments: bool) -> None:
    """Have the sums for `effective_clusters` and `largest_share` taken in a pass made anyway."""
    equation.along("sizes", _largest_share)
    equation.along(("shares", uses_instruments), _share_sums(equation, uses_instruments))


def instrument_mixes(equation: Equation, uses_instruments: bool) -> Array:
    """The combinations of `instrument_sources` that give each F, of length one."""
    form = equation.form
    if form.g == 1:
        return np.array([[form.A.item(0) ** -0.5 if uses_instruments else 1.0]])
    mix = form.to_user[examined(equation), -1 - (form.g or form.l) : -1].T
    mix = mix / np.abs(mix).max(axis=0)
    solved = linalg.solve(form.A[:-1, :-1], mix) if uses_instruments else mix
    return solved / np.sqrt(np.vecdot(solved.T, mix.T))


def instrument_sources(rows: StandardRows, uses_instruments: bool) -> Columns:
    """The regressors' first-stage fits, the regressors, or a plain regression's basis."""
    if not rows.form.g:
        return rows.Qw
    return Columns((rows.fitted if uses_instruments else rows.Y)[:, :-1])


def _stretches(dependence: Dependence) -> Sequence[Groups]:
    """A HAC's stand-in for clusters: pooled periods, or else stretches of one bandwidth."""
    if dependence.kind != "hac" or dependence.totals < math.inf:
        return dependence.totalled(())
    line = dependence.places
    places = np.arange(dependence.nobs) if line is None else line.codes
    codes = places // min(dependence.lags + 1, dependence.span)
    return (Groups(codes, int(codes.max()) + 1),)


def _share_sums(
    equation: Equation, uses_instruments: bool
) -> Callable[[StandardRows], Later[list[float]]]:
    """The work that gives C* of each F, from each way's shares as an array [cluster, F]."""
    periods, mix = _stretches(equation.dependence), instrument_mixes(equation, uses_instruments)

    def shares(rows: StandardRows) -> tuple[Totals, ...]:
        ways = periods or ways_of(rows.clusters)
        sources = instrument_sources(rows, uses_instruments)
        some = _some_rows(len(rows)) if rows.block.is_whole else None
        if some is None:
            squares = np.square(sources.times(mix))
            return tuple([Totals.of(way, squares) for way in ways])
        # Some rows stand in for all, except for a column about which they leave a doubt.
        squares = np.square(sources.take(some).times(mix)) * (len(rows) / len(some))
        sums = tuple(Groups(way.codes[some], way.count).sums(squares) for way in ways)
        is_open = np.abs(squares.sum(axis=0) - 1) > 0.1
        for each in sums:
            is_open |= 1.5 * FEW_EFFECTIVE * np.square(each).sum(axis=0) > 1
        for j in np.flatnonzero(is_open):
            squares = np.square(sources.times(mix[:, j]))
            for way, each in zip(ways, sums, strict=True):
                each[:, j] = way.sums(squares)
        return tuple(map(Totals.known, sums))

    def effective(totals: tuple[Totals, ...]) -> list[float]:
        counts = [[s.sum() ** 2 / s.dot(s) for s in each.array().T] for each in totals]
        return np.min(counts, axis=0).tolist()

    return lambda rows: Later(shares(rows), effective)


def examined(equation: Equation) -> list[int]:
    """The positions of the coefficients that a user is likely to be after.

    In a plain regression that leaves out the intercept, and sets of dummies so large that they are
    fixed effects.
    """
    if equation.form.g:
        return list(range(equation.form.g))
    terms = [re.sub(r"\[.*?\]", "", name) for name in equation.description.coefficients]
    sizes, most = Counter(terms), max(min(FEW_CLUSTERS, equation.dependence.totals) - 2, 1)
    chosen = [j for j, term in enumerate(terms) if term != "Intercept" and sizes[term] <= most]
    chosen = chosen or list(range(len(terms)))
    half = _MOST_EXAMINED // 2
    return chosen if len(chosen) <= _MOST_EXAMINED else chosen[:half] + chosen[-half:]
