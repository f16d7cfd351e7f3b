"""What the diagonal blocks of P and P_W tell of a model's clusters."""

import math
from typing import NamedTuple

import numpy as np

from fastiv import _machine
from fastiv._algebra.clusters.basis import ClusterBasis, ClusterLayout
from fastiv._algebra.clusters.blocks import ClusterBlocks, inverse_root_times
from fastiv._algebra.space.projection import Onto
from fastiv._equation.equation import Equation
from fastiv._errors import InputError, TooLargeError
from fastiv._inference.support.units import units_of
from fastiv._types import Array, Sparse

_QUICK, _AFFORDABLE = 1e8, 5e11  # operations


def blocks_of(equation: Equation, way: int = 0) -> ClusterBlocks:
    """The blocks of one way of clusters, of pooled periods, or else of single rows."""

    def build() -> ClusterBlocks:
        is_grouped = equation.dependence.totals < math.inf
        rows, spaces = equation.rows, (Onto.BOTH, Onto.CONTROLS)
        layout = ClusterLayout(
            equation.dependence.totalled(rows.clusters)[way] if is_grouped else units_of(equation)
        )
        subspaces = [rows.projection.subspace(onto) for onto in spaces]
        whole, controls = _machine.map_range(
            lambda j: ClusterBasis(subspaces[j], layout), 2, 300.0 * len(rows)
        )
        return ClusterBlocks(whole, controls, layout)

    return equation.space.shared(("cluster blocks", way), build)


class Blockwise(NamedTuple):
    """What one visit to the blocks finds, as `ClusterBlocks` describes it."""

    values: Array
    overlap: float
    strays: Sparse


def are_quick(equation: Equation) -> bool:
    """Whether the blocks take so little time that a fit can afford them."""
    return equation.space.shared("quick blocks", lambda: _operations(equation, 0) <= _QUICK)


def _operations(equation: Equation, way: int) -> float:
    """About how many operations the blocks take. It is infinite for chunks and iterated effects."""
    if not (equation.is_in_memory and equation.rows.projection.has_cheap_leverages):
        return math.inf
    clusters = equation.dependence.totalled(equation.rows.clusters)[way]
    (span, basis), sizes = equation.rows.projection.subspace(Onto.BOTH), clusters.sums(None)
    widths = np.full(clusters.count, float(basis.width))
    if span is not None:
        widths += np.diff((clusters.summing(None).tocsr() @ abs(span.columns)).indptr)
    return float(10 * (sizes * widths) @ np.minimum(sizes, widths))


def cluster_blocks(equation: Equation, way: int = 0) -> Blockwise | None:
    """The blocks' overlap and own directions, with the values A Y in the order of the rows.

    Here A = B(M_W)^(-1/2). It is None where the blocks cannot be had within some seconds.
    """

    def visit() -> Blockwise | None:
        if _operations(equation, way) > _AFFORDABLE:
            return None
        try:
            blocks, Y = blocks_of(equation, way), equation.rows.Y
            AY = blocks.apply(lambda _, PW, Y: inverse_root_times(PW, Y), Y, Y.shape[1])
        except InputError, TooLargeError:
            return None
        return Blockwise(AY[blocks.layout.places], blocks.overlap, blocks.strays)

    return equation.shared(("cluster blocks", way), visit)
