"""A sample with its factor: what every estimator starts from, and what their fits share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fastiv import _machine
from fastiv._algebra import effects, small
from fastiv._algebra.block import Block
from fastiv._algebra.columns import Basis
from fastiv._algebra.factor import Factor, direction
from fastiv._algebra.matrix import scale_rows
from fastiv._algebra.rows import Rows
from fastiv._algebra.span import Span, find_span
from fastiv._data.dependence import Dependence
from fastiv._data.sample import Sample
from fastiv._data.subsets import with_instruments
from fastiv._description import Description
from fastiv._errors import IdentificationError, InputError, listing
from fastiv._types import Array, Indices, Shared, lazy

T = TypeVar("T")

LEVERAGE_ONE = 1 - 1e-6
WIDE = 2000  # columns; from here a factorisation takes long enough to be worth avoiding


class Problem(Shared):
    """A linear model in the standard form of `Factor`, which is found on first use."""

    is_in_memory = True

    def __init__(self, sample: Sample) -> None:
        super().__init__()
        self.sample = sample
        self.dependence = Dependence(sample.nobs, sample.cluster_counts, sample.hac)
        self.is_wide = sample.width > WIDE
        if self.is_wide:
            _machine.require_memory(
                5.0 * sample.width**2,
                f"The cross-product of {sample.width:,} controls, instruments and dummies",
                "Check that no continuous variable is inside C(), and absorb the largest set of "
                "dummies: only one absorbed factor can have more than some 20,000 levels.",
            )

    @lazy
    def source(self) -> Block:
        """The rows that are factorised."""
        block = self.sample.source
        return effects.absorb(block) if block.effects else block

    @lazy
    def span(self) -> Span:
        return find_span(self.source, self.sample.nobs, self.sample.intercept)

    @lazy
    def factor(self) -> Factor:
        names, source, columns = self.sample.names, self.source, self.span.recoding.columns
        hidden = int(columns.searchsorted(source.hidden)) if source.hidden else 0
        l = int(columns.searchsorted(source.hidden + len(names.controls))) - hidden
        absorbed = hidden + (source.within.groups.count if source.within else 0)
        _check_counts(self.sample, absorbed + l, len(columns) - hidden - l)
        factor = Factor(self.span, self.sample.nobs, l, hidden, absorbed, names.variables)
        require_relevance(factor.A, names.variables, "The instruments")
        return factor

    def checked(self) -> "Problem":
        """Factorise now, so that any error is raised here."""
        _ = self.factor
        return self

    @lazy
    def kept_columns(self) -> Indices:
        """The positions of the independent ones among the user's controls and instruments."""
        return self.span.recoding.columns[self.factor.hidden :] - self.source.hidden

    @lazy
    def rows(self) -> Rows:
        self.require_rows("This")
        return Rows(self.source, self.factor)

    def require_rows(self, what: str) -> None:
        if not self.is_in_memory:
            raise InputError(
                f"{what} needs all the rows in memory, and these data are read in chunks. The "
                "closed-form estimators, GMM, CUE, RCUE and RCUE2 need only sums over them."
            )

    def total(self, work: Callable[[Rows], T]) -> T:
        """One pass over the rows: the sum of ``work`` over their blocks."""
        return work(self.rows)

    def mapped(self, view: Callable[[Rows], Any]) -> Callable[[Callable[[Any], T]], T]:
        """`total` for blocks seen through ``view``, which runs once if the rows are in memory."""
        seen = view(self.rows)
        return lambda work: work(seen)

    def projection(
        self, values: Callable[[Rows], Array], controls_only: bool
    ) -> Callable[[Rows], Array]:
        """The function that gives a block's rows of P values, or of P_W values."""

        def basis(rows: Rows) -> Basis:
            return rows.geometry.controls if controls_only else rows.geometry.whole

        coordinates = self.total(lambda rows: basis(rows).cross(values(rows)))
        within = self.source.within
        return lambda rows: (
            basis(rows).times(coordinates) + (within.project(values(rows)) if within else 0)
        )

    def without_leverage_one(self) -> "Problem":
        """Without the rows that predict themselves. Dropping them changes no other leverage."""
        return self.shared("without leverage one", self._drop_leverage_one) or self

    def _drop_leverage_one(self) -> "Problem | None":
        # Most such rows of a wide model show in its dummies, without any factorisation.
        if self.is_wide and (evident := self.sample.evident_leverage_one()).any():
            return Problem(self.sample.without(evident, "leverage one")).without_leverage_one()
        own_fit = self.rows.h > LEVERAGE_ONE
        return Problem(self.sample.without(own_fit, "leverage one")) if own_fit.any() else None

    def with_instruments(self, items: Sequence[Any]) -> "Problem":
        """With other instruments: terms, or names or positions of columns."""
        return Problem(with_instruments(self.sample, items))

    def leading(self, k: int) -> "Problem":
        """With the first k instruments alone, from the same factorisation."""
        factor, names = self.factor, self.sample.names
        count = self.kept_columns[factor.l + k - 1] + 1 - len(names.controls)
        names = replace(names, instruments=names.instruments[:count], term_sizes=None)
        problem = type(self)(replace(self.sample, names=names))
        problem.source, problem.span = self.source, self.span.leading(factor.hidden + factor.l + k)
        return problem

    def with_variables(self, variables: Array) -> "Problem":
        """With another [X, y], keeping the factorisation and leverages of the other columns."""
        variables = np.asfortranarray(variables)
        problem = Problem(
            replace(self.sample, source=replace(self.sample.source, variables=variables))
        )
        problem.source = effects.with_variables(self.source, variables)
        problem.span = self.span.refit(problem.source)
        problem.rows.geometry = self.rows.geometry
        return problem

    def user_residuals(self, params: Array) -> Array:
        """y - R params, less any absorbed effects; unweighted and in the user's units."""
        factor, block = self.factor, self.sample.source
        if factor.absorbed:
            e = self.rows.residuals(factor.direction_of(params)) * factor.scale[-1, -1]
            return e if block.weights is None else scale_rows(e, block.weights**-0.5)
        controls = block.columns.select(self.kept_columns[: factor.l])
        return block.variables @ direction(params[: factor.g]) - controls.times(params[factor.g :])

    @lazy
    def description(self) -> Description:
        sample, factor, names = self.sample, self.factor, self.sample.names
        controls, dropped = tuple(names.controls), tuple(names.empty_terms)
        if factor.l + factor.k < len(names.controls) + len(names.instruments):
            columns = np.array([*names.controls, *names.instruments], dtype=object)
            controls = tuple(columns[self.kept_columns[: factor.l]])
            dropped = (*np.delete(columns, self.kept_columns), *dropped)
        coefficients = (*names.variables[:-1], *controls)
        if len(set(coefficients)) < len(coefficients):
            twice = [name for name in set(coefficients) if coefficients.count(name) > 1]
            raise InputError(f"More than one regressor is named {listing(sorted(twice))}.")
        return Description(
            names.variables[-1],
            coefficients,
            factor.g,
            factor.n,
            factor.k,
            factor.rank_w,
            dropped,
            sample.dropped_rows,
            self.dependence.cluster_counts,
            sample.is_weighted,
            self.dependence.kind,
            factor.absorbed,
            tuple(names.effects),
            factor.cragg_donald(),
            (factor.k, factor.scale.item(-1), factor.A.item(0), factor.A.item(-1)),
        )


def require_relevance(YPY: Array, names: Sequence[str], instruments: str) -> None:
    """Refuse instruments whose first stage, for some mix of regressors, is only rounding error."""
    if small.smallest_eigenvalue(YPY[:-1, :-1]) < (1e-26 if len(YPY) == 2 else 1e-16):
        raise IdentificationError(
            f"{instruments} explain nothing of {listing(names[:-1])}, or of a combination of "
            "them, beyond the controls: the model is not identified."
        )


def _check_counts(sample: Sample, l: int, k: int) -> None:
    names = sample.names
    if k + l >= sample.nobs:
        raise IdentificationError(
            f"There are as many instruments and controls as rows ({sample.nobs:,}), so the first "
            "stage is exact. Use fewer of them."
        )
    if k < len(names.variables) - 1:
        lost = f" ({listing(names.instruments)}, less collinear ones)"
        raise IdentificationError(
            f"Too few instruments: {k}{lost if k < len(names.instruments) else ''} for the "
            f"endogenous regressors {listing(names.variables[:-1])}."
        )
