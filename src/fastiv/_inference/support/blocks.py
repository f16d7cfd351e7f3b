"""What the diagonal blocks of P and P_W tell of a model's clusters."""

import math

import numpy as np

from fastiv import _machine
from fastiv._algebra.cluster_basis import ClusterBasis, ClusterLayout
from fastiv._algebra.cluster_blocks import Blockwise, blockwise, inverse_root_times
from fastiv._algebra.projection import Onto, Projection
from fastiv._errors import InputError, TooLargeError
from fastiv._problem import Problem

_QUICK, _AFFORDABLE = 1e8, 5e11  # operations


def cluster_bases(projection: Projection, layout: ClusterLayout) -> list[ClusterBasis]:
    """P and P_W, in the form from which the clusters' blocks are computed."""
    spaces = projection.subspace(Onto.BOTH), projection.subspace(Onto.CONTROLS)
    return _machine.map_range(
        lambda j: ClusterBasis(spaces[j], layout), 2, 300.0 * len(layout.order)
    )


def are_quick(problem: Problem) -> bool:
    """Whether the blocks take so little time that a fit can afford them."""
    return problem.shared("quick blocks", lambda: _operations(problem, 0) <= _QUICK)


def _operations(problem: Problem, way: int) -> float:
    """About how many operations the blocks take. It is infinite for chunks and iterated effects."""
    if not (problem.is_in_memory and problem.rows.projection.has_cheap_leverages):
        return math.inf
    clusters = problem.dependence.totalled(problem.rows.clusters)[way]
    (span, basis), sizes = problem.rows.projection.subspace(Onto.BOTH), clusters.sums(None)
    widths = np.full(clusters.count, float(basis.width))
    if span is not None:
        widths += np.diff((clusters.summing(None).tocsr() @ abs(span.columns)).indptr)
    return float(10 * (sizes * widths) @ np.minimum(sizes, widths))


def cluster_blocks(problem: Problem, way: int = 0) -> Blockwise | None:
    """The blocks' overlap and own directions, with the values A Y in the order of the rows.

    Here A = B(M_W)^(-1/2). It is None where the blocks cannot be had within some seconds.
    """

    def visit() -> Blockwise | None:
        if _operations(problem, way) > _AFFORDABLE:
            return None
        rows = problem.rows
        layout = ClusterLayout(problem.dependence.totalled(rows.clusters)[way])
        try:
            whole, controls = cluster_bases(rows.projection, layout)
            found = blockwise(
                whole, controls, layout, lambda _, PW, Y: inverse_root_times(PW, Y), rows.Y
            )
        except (InputError, TooLargeError):
            return None
        found.values = found.values[layout.places]
        return found

    return problem.shared(("cluster blocks", way), visit)
