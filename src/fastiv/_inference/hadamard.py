"""had(a, a) = sum over i != j of P_ij^2 a_i a_j', the many-instrument term of a variance."""

from collections.abc import Callable

from fastiv._algebra import pairs
from fastiv._algebra.columns import Columns
from fastiv._algebra.matrix import weighted_gram
from fastiv._algebra.rows import Rows
from fastiv._problem import Problem
from fastiv._types import Array


def had(problem: Problem, columns: Callable[[Rows], Columns], mix: Array) -> Array:
    """For the projection P, and a_i the rows of ``columns(rows) @ mix``."""

    def sums(rows: Rows) -> tuple[Array, Array]:
        own = columns(rows)
        by_pairs = pairs.pairs_are_cheaper(rows.Q, mix.shape[1])
        route = pairs.sum_over_pairs if by_pairs else pairs.wide_moment_matrices
        return route(rows.Q, own, mix), own.gram(rows.h**2)

    everything, diagonal = problem.total(sums)
    if everything.ndim == 3:
        everything = pairs.inner_products(everything, everything)
    return everything - mix.T.dot(diagonal).dot(mix)


def had_partial(problem: Problem, values: Callable[[Rows], Array]) -> Array:
    """For the projection Pt, and a_i the rows of ``values(rows)``."""

    def sums(rows: Rows) -> tuple[Array, Array]:
        a = values(rows)
        return pairs.moment_matrices(rows.Qz, a), weighted_gram(a, rows.ht**2)

    matrices, diagonal = problem.total(sums)
    return pairs.inner_products(matrices, matrices) - diagonal
