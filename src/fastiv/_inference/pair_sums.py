"""Sums over pairs of rows of P_ij^2 a_i a_j', the many-instrument term of a variance."""

from fastiv._algebra.space.projection import Onto, PairSum
from fastiv._equation.equation import Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._types import Array

AFFORDABLE = 4e9  # operations, about a tenth of a second

CONTROLS_LEFT_OUT = (
    "The controls' standard errors leave out their own many-instrument term, which has mean zero "
    "and would take a pass over the data for each. Those of the endogenous regressors are exact."
)


def pair_sum_of(rows: StandardRows, a: Array, onto: Onto) -> PairSum:
    """The sum over i != j of P_ij^2 a_i a_j', for one block and one projection."""
    return rows.projection.pair_sum(a, onto)


def affords_controls(equation: Equation) -> bool:
    """Whether the pair sum is cheap with a column for every control too."""
    form = equation.form
    count, order = form.l + form.g, form.rank_w + form.k
    if form.l <= form.g or count * (form.n + 4 * order) * order**2 <= AFFORDABLE:
        return True
    each_row = equation.first(lambda rows: rows.projection.wide_pair_operations(count) / len(rows))
    return each_row * form.n <= AFFORDABLE
