"""Instruments that live in one cluster, such as judge dummies that are clustered by judge.

First-stage residuals sum to zero along such an instrument within its cluster, and flipping the
cluster's sign changes nothing. So all that rests on the clusters' totals of the moments follows one
rule: it drops those instruments and says so, and is missing if too few are left. The periods of a
Driscoll-Kraay covariance count as clusters.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastiv._algebra import linalg
from fastiv._algebra.space.block import Block
from fastiv._algebra.space.space import NARROW
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.ways import ways_of
from fastiv._equation.equation import Equation
from fastiv._errors import CollinearityWarning, IdentificationError, listing
from fastiv._inference.robust_wald import Residual, cluster_totals, expect_totals
from fastiv._inference.support import blocks
from fastiv._inference.support.units import GOLDEN, examined
from fastiv._types import Array, Indices, Mask

_ROW_MARKS = 1 + np.arange(1021) * GOLDEN % 1
_QUIET = 20  # times less noise in the clusters' totals than in independent rows


class Usable(NamedTuple):
    """A model without the instruments that live in one cluster."""

    equation: Equation | None  # None if too few instruments are left
    note: str = ""  # what was lost, if anything

    @property
    def warnings(self) -> list[Warning]:
        """The warning that some instruments were dropped, if others are left."""
        return [CollinearityWarning(self.note)] if self.note and self.equation else []

    def required(self) -> Equation:
        """The equation, or an `IdentificationError` with the reason why there is none."""
        if self.equation is None:
            raise IdentificationError(self.note)
        return self.equation


def usable(equation: Equation) -> Usable:
    """The model with the instruments that its clusters can support."""
    if equation.dependence.totals == math.inf or not len(lost := _lost(equation)):
        return Usable(equation)
    return equation.shared("usable", lambda: _without(equation, lost))


def none_left(equation: Equation, lost: int) -> str:
    """The reason to refuse a model that has lost so many instruments, and too many."""
    return (
        f"Of the {equation.form.k:,} instruments, {lost:,} are {nesting(equation)}. Their totals "
        "say nothing of such an instrument's noise, and too little is left to identify "
        f"{listing(equation.sample.names.variables[:-1])}. {remedy(equation)}"
    )


def nesting(equation: Equation) -> str:
    """The words for the fault."""
    if equation.dependence.kind == "hac":
        return "nested in single periods"
    return "nested in single clusters, as judge dummies are when clustering by judge"


def remedy(equation: Equation) -> str:
    """The sentence that says what does hold."""
    if equation.dependence.kind == "hac":
        return "Cluster by unit instead, if the units are independent."
    return "Cluster where cases were assigned, or not at all if they were assigned one by one."


def has_suspects(equation: Equation) -> bool:
    """Whether some instrument, or a term's omitted base level, is zero outside one cluster.

    It is cheap, and needs no factorisation.
    """
    is_nested, bases = _suspects(equation)
    return bool(bases) or True in is_nested.tolist()


def plainly_nested(equation: Equation) -> Indices:
    """The positions of the independent instruments that are zero outside one cluster."""
    kept = _kept_instruments(equation)
    return kept[_suspects(equation)[0][kept]]


def lost_at_a_glance(equation: Equation) -> int:
    """How many instruments `usable` loses, or as many as is plain if that would slow a fit.

    It is at least one if a column or a base level is suspected, and all if too few are left.
    """
    if equation.dependence.totals == math.inf or not _may_have_any(equation):
        return 0
    plain = len(plainly_nested(equation))
    if plain == equation.form.k or not equation.is_in_memory:
        return max(plain, 1)
    if is_quiet(equation) or blocks.are_quick(equation):
        return len(_lost(equation)) if usable(equation).equation else equation.form.k
    return max(plain, int(has_suspects(equation)))


def is_quiet(equation: Equation) -> bool:
    """Whether the clusters' totals show next to none of the first stage's noise."""
    return _quietness(equation)[0]


def _may_have_any(equation: Equation) -> bool:
    return has_suspects(equation) or any(_quietness(equation))


def _quietness(equation: Equation) -> tuple[bool, bool]:
    """Whether the totals lack noise for all the instruments, and for some mix of them.

    That betrays nested instruments however they are coded. Chunks are not read again for it.
    """
    form = equation.form

    def measure() -> tuple[bool, bool]:
        residual = Residual(form.regressor(form.first_noisy))
        usual, has_all, has_some = residual.squares(form) / form.df_first_stage, False, False
        counts = equation.dependence.cluster_counts or (equation.dependence.periods,)
        for (trace, sigma), count in zip(cluster_totals(equation, residual), counts, strict=False):
            has_all |= trace * _QUIET < form.k * usual
            if sigma is not None and count > form.k:
                # Even noise of one size gives a least eigenvalue of about this share of it.
                least = (1 - math.sqrt(form.k / count)) ** 2 * usual
                has_some |= linalg.cholesky(sigma - least / 4 * linalg.identity(form.k)) is None
        return has_all, has_some

    return (
        equation.first_stage.shared("quiet", measure) if equation.is_in_memory else (False, False)
    )


def dummy_notes(equation: Equation) -> tuple[str, ...]:
    """A note if some regressors of a plain regression in memory are zero outside one cluster."""
    if (
        equation.form.g
        or not equation.is_in_memory
        or len(examined(equation)) >= equation.form.l - 1
    ):
        return ()  # the effective number of clusters speaks for those that are examined
    moments = equation.first_stage.shared(
        "cluster moments", lambda: _cluster_moments(equation.sample.block, ())
    )
    if not (count := int(_is_one_point(moments[equation.kept_columns], 0.0).sum())):
        return ()
    return (
        f"{count:,} regressors are zero outside one cluster, so their own standard errors are not "
        "estimates of anything.",
    )


def expect_suspects(equation: Equation) -> None:
    """Have the sums for `lost_at_a_glance` taken in a pass that is made anyway."""
    form = equation.form
    if equation.is_in_memory:
        if not equation.first_stage.has_shared("quiet"):
            expect_totals(equation, Residual(form.regressor(form.first_noisy)))
    elif not equation.sample.source.effect_counts:  # or a pass has only the columns' residuals
        equation.along(
            "cluster moments", lambda rows: _cluster_moments(rows.block.given or rows.block, ())
        )


def _without(equation: Equation, lost: Indices) -> Usable:
    form, names = equation.form, equation.sample.names.instruments
    left = np.setdiff1d(_kept_instruments(equation), lost)
    try:
        if len(left) < form.g:
            raise IdentificationError
        rest = equation.with_instruments(left.tolist(), "usable space").checked()
    except IdentificationError:
        return Usable(None, none_left(equation, len(lost)))
    name = equation.dependence.totals_name
    return Usable(
        rest,
        f"Of the {form.k:,} instruments, {len(lost):,} are nested in single {name}. What rests "
        f"on their totals uses the {len(left):,} that are left without "
        f"{listing((names[j] for j in lost), 3)}.",
    )


def _kept_instruments(equation: Equation) -> Indices:
    return equation.kept_columns[equation.form.l :] - len(equation.sample.names.controls)


def _lost(equation: Equation) -> Indices:
    """The positions of the last instruments, without which none lives in one cluster.

    If the clusters' blocks cannot be had, they are only those that plainly do.
    """

    def find() -> Indices:
        kept, plain = _kept_instruments(equation), plainly_nested(equation)
        if len(plain) < len(kept) and not equation.is_in_memory:
            return kept if _are_all_nested(equation) else plain
        if len(plain) == len(kept) or not _may_have_any(equation):
            return plain
        ways = range(len(equation.dependence.cluster_counts) or 1)
        found = [blocks.cluster_blocks(equation, way) for way in ways]
        own = [each.strays.T for each in found if each is not None]
        if len(own) < len(found):
            return plain
        directions = sparse.vstack(own, format="csr")
        return kept[equation.rows.projection.instruments_spanned_with(directions)]

    return equation.first_stage.shared("lost instruments", find)


def _are_all_nested(equation: Equation) -> bool:
    """Whether the instruments add no rank to the clusters' totals of the controls' moments.

    Chunks have no blocks, and without absorbed effects this is exact. It takes a pass.
    """
    form, first = equation.form, len(equation.sample.names.controls)
    if not equation.has_basis and form.k > 2 * NARROW:
        return False  # there are too many for their covariance
    if equation.sample.source.first(lambda block: _is_continuous(block, (), first)):
        return False
    equation = equation.with_basis
    residual = Residual(form.regressor(form.first_noisy))
    totals = equation.total(
        lambda rows: tuple(
            rows.basis.Q.scaled(residual(rows)).sums(w) for w in ways_of(rows.clusters)
        )
    )
    for sums, count in zip(totals, equation.dependence.cluster_counts, strict=True):
        sigma, floor = sums.cross(sums), residual.floor(form) + 1e-12 * sums.sum_of_squares()
        whole, own = (
            (np.linalg.eigvalsh(s) > floor).sum() for s in (sigma, sigma[: form.l, : form.l])
        )
        if whole == own < count - 1 or not whole:
            return True
    return False


def _suspects(equation: Equation) -> tuple[Mask, int]:
    """Which instruments are zero outside one cluster, and how many terms' base levels are."""

    def find() -> tuple[Mask, int]:
        names, source = equation.sample.names, equation.sample.source
        first = len(names.controls)
        is_known, periods = (
            equation.first_stage.has_shared("cluster moments"),
            equation.dependence.totalled(()),
        )
        if not is_known and source.first(lambda block: _is_continuous(block, periods, first)):
            return np.zeros(len(names.instruments), dtype=bool), 0
        moments = equation.first_stage.shared(
            "cluster moments",
            lambda: source.reduce(functools.partial(_cluster_moments, periods=periods)),
        )
        own, ones = moments[first:-1], moments[-1]
        starts = np.cumsum([0, *filter(None, names.term_sizes or [len(own)])])[:-1]
        bases = ones - np.add.reduceat(own, starts)
        return _is_one_point(own, 0.0), int(_is_one_point(bases, 1e-14 * ones[0, 0]).sum())

    return equation.first_stage.shared("suspect instruments", find)


def _is_continuous(block: Block, periods: Sequence[Groups], first: int) -> bool:
    """Whether two rows of different clusters show that no instrument is sparse or a dummy."""
    for way in periods or ways_of(block.clusters):
        other = len(way.codes) - 1
        if way.codes[other] == way.codes[0]:
            other = int((way.codes != way.codes[0]).argmax())
        values = [*block.columns[:1][0, first:].tolist()]
        values += block.columns[other : other + 1][0, first:].tolist()
        if not other or 0 in values or 1 in values:
            return False
    return True


def _cluster_moments(block: Block, periods: Sequence[Groups]) -> Array:
    """The sums of s m r^p, as an array [column s, way, p = 0, 1, 2]. The last s is all ones.

    Each cluster has its own point r, and m varies between rows so that the sums do not cancel.
    """
    ways, size = periods or ways_of(block.clusters), len(block.variables)
    values = np.empty((size, 3 * len(ways)), order="F")
    for way, (m, mr, mrr) in zip(ways, values.T.reshape(-1, 3, size), strict=True):
        r = (
            (np.arange(way.count) * GOLDEN % 1)[way.codes]
            if way.count < size
            else way.codes * GOLDEN % 1
        )
        m[:] = np.resize(_ROW_MARKS, size)
        np.multiply(np.multiply(m, r, out=mr), r, out=mrr)
    return np.vstack([block.columns.cross(values), values.sum(axis=0)]).reshape(-1, len(ways), 3)


def _is_one_point(moments: Array, noise: float) -> Mask:
    """Whether a column's r has no variance in some way of clustering. Sums err by ``noise``."""
    total, first, second = moments.transpose(2, 0, 1)
    size = np.abs(total)
    has_no_spread = np.abs(total * second - first**2) <= size * (1e-11 * size + noise)
    return (has_no_spread & (size > 100 * noise)).any(axis=1)
