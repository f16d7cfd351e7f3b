"""How much the controls shrink the residuals where the instruments vary.

    shift = sum over the units c of tr(Pt_cc PW_cc) / sqrt(2 k)

A unit is a cluster, or a row if there are none. The shift is about how many standard deviations
partialling out the controls moves a statistic that leaves out or flips the units.
"""

import math

import numpy as np

from fastiv._algebra.space.pairs import distinct_rows
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.storage.gathered import GatheredMatrix
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._inference.support.blocks import cluster_blocks
from fastiv._types import Array

NOTICEABLE = 0.1  # from here a method must allow for the shift
LARGE = 0.5  # from here only UJIVE's score test does so well enough


def row_shift(equation: Equation) -> float:
    """The shift with rows for units, whatever the model's clusters."""

    def overlap(rows: StandardRows) -> float:
        return rows.count(rows.ht * _control_leverages(rows))

    return equation.first_stage.shared(
        "row shift", lambda: equation.total(overlap) / math.sqrt(2 * equation.form.k)
    )


def from_counts(equation: Equation) -> float:
    """An estimate of the shift that errs upwards, and needs no blocks and no factor of the effects.

    The rows must be in memory.
    """
    rows = equation.rows
    if not rows.clusters and (len(rows.block.effects) < 2 or not equation.has_basis):
        return row_shift(equation)  # whose leverages come with those of the instruments

    def overlap() -> float:
        reach = _reach(rows, rows.clusters[0] if rows.clusters else None)
        return rows.count(rows.ht * reach)

    return equation.first_stage.shared("counted overlap", overlap) / math.sqrt(2 * equation.form.k)


def shift(equation: Equation) -> float:
    """The shift of a model's own units, or a bound from counts if its blocks cannot be had."""
    if equation.dependence.kind == "robust":
        return row_shift(equation)
    if (blocks := cluster_blocks(equation)) is None:
        return from_counts(equation)
    return max(blocks.overlap, 0.0) / math.sqrt(2 * equation.form.k)


def is_surely_within(equation: Equation, limit: float) -> bool:
    """Whether counts and the controls' leverages alone show that the shift is at most ``limit``.

    The instruments' leverages, which cost far more, are at most one and add up to k.
    """
    form = equation.form
    allowed, k = limit * math.sqrt(2 * form.k), form.k
    if min(k, form.rank_w) <= allowed:
        return True
    is_typically_within = k * form.rank_w / form.n <= allowed
    if not equation.is_in_memory or not (is_typically_within or equation.rows.clusters):
        return is_typically_within  # chunks are not read again, and other rows would be no better

    def most_overlap() -> float:
        rows = equation.rows
        block, basis = rows.block, rows.projection.subspace(Onto.CONTROLS).basis
        is_repeated = isinstance(basis.matrix, GatheredMatrix) and block.weights is None
        if is_repeated and not (block.effects or block.clusters):
            return k * float(distinct_rows(basis).leverages(basis.transform, 0)[1].max())
        reach = _reach(rows, rows.clusters[0] if rows.clusters else None)
        return float(np.partition(reach, -k)[-k:].sum() if k < len(reach) else k * reach.max())

    return equation.first_stage.shared("most overlap", most_overlap) <= allowed


def exceeds(equation: Equation, limit: float) -> bool:
    """Whether the shift is above ``limit``."""
    return not is_surely_within(equation, limit) and shift(equation) > limit


def unshrunk(equation: Equation) -> Array:
    """The variables A Y, where A = B(M_W)^(-1/2) undoes their shrinkage by the controls.

    Clusters whose blocks cannot be had are left as they are.
    """
    rows = equation.rows
    if rows.clusters:
        blocks = cluster_blocks(equation)
        return rows.Y if blocks is None else blocks.values
    hw = _control_leverages(rows)
    return scale_rows(rows.Y, np.where(hw > LEVERAGE_ONE, np.inf, 1 - hw) ** -0.5)


def _control_leverages(rows: StandardRows) -> Array:
    """The diagonal of P_W, or an estimate from counts if the effects were absorbed by iteration."""
    return rows.hw if rows.projection.has_cheap_leverages else _reach(rows, None)


def _reach(rows: StandardRows, clusters: Groups | None) -> Array:
    """For each row, about the most of its unit's errors that the controls can take up.

    Each factor adds the unit's share of the row's level, and the other controls the trace of the
    unit's block. What lies wholly within the unit adds nothing, since Pt is at right angles to it.
    """
    block, basis = rows.block, rows.Qw
    if basis.matrix is None:
        reach = np.einsum("ij,ij->i", basis.dense, basis.dense)
    else:  # with any dummies of the effects, since only that basis is triangular
        basis = rows.projection.subspace(Onto.CONTROLS).basis
        assert basis.matrix is not None
        reach = scale_rows(basis.matrix.leverages(basis.transform, 0)[1], block.weights)
    if clusters is not None:
        reach = clusters.sums(reach)[clusters.codes]
    for factor in block.effects:
        if clusters is None:
            mass = np.ones(len(reach)) if block.weights is None else block.weights
        elif factor.is_nested_in(clusters):
            continue
        else:
            cells = factor.crossed(clusters)
            mass = cells.sums(block.weights)[cells.codes]
        share = mass / factor.sums(block.weights)[factor.codes]
        reach = reach + np.where(share > LEVERAGE_ONE, 0.0, share)
    reach = np.minimum(reach, 1.0)
    return reach if clusters is not None else scale_rows(reach, rows.shares)
