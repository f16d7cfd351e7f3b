"""A sample with its factor: what every estimator starts from, and what their fits share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from fastiv import _machine
from fastiv._algebra import small
from fastiv._algebra.factor import Factor, direction
from fastiv._algebra.rows import Rows
from fastiv._algebra.span import Span, find_span
from fastiv._data.dependence import Dependence
from fastiv._data.sample import Sample
from fastiv._errors import (
    CollinearityWarning,
    DroppedRowsWarning,
    IdentificationError,
    InputError,
    listing,
)
from fastiv._types import Array, Shared, lazy

T = TypeVar("T")

LEVERAGE_ONE = 1 - 1e-6


@dataclass
class Description:
    """What a result remembers of its data. Its size does not grow with the rows."""

    outcome: str
    coefficients: tuple[str, ...]
    n_endogenous: int
    nobs: int
    n_instruments: int
    n_controls: int
    dropped_columns: tuple[str, ...]
    dropped_rows: dict[str, int]
    cluster_counts: tuple[int, ...]
    weighted: bool

    @property
    def df_resid(self) -> int:
        return self.nobs - self.n_endogenous - self.n_controls

    def warnings(self) -> list[Warning]:
        found: list[Warning] = []
        if self.dropped_rows:
            counts = ", ".join(f"{n:,} ({why})" for why, n in self.dropped_rows.items())
            found.append(DroppedRowsWarning(f"Dropped rows: {counts}."))
        if self.dropped_columns:
            found.append(
                CollinearityWarning(
                    f"Dropped as collinear with earlier columns: {listing(self.dropped_columns)}."
                )
            )
        return found


class Problem(Shared):
    """An identified linear model in the standard form of `Factor`."""

    def __init__(self, sample: Sample, span: Span | None = None) -> None:
        super().__init__()
        self.sample = sample
        self.dependence = Dependence(sample.nobs, sample.cluster_counts, sample.hac)
        names, n = sample.names, sample.nobs
        span = span or _checked_span(sample)
        l = int(span.recoding.columns.searchsorted(len(names.controls)))
        _check_counts(sample, l, len(span.inverse) - l)
        self.factor = Factor(span, n, l, names.variables)
        require_relevance(self.factor.A, names.variables, "The instruments")

    @lazy
    def rows(self) -> Rows:
        return Rows(self.sample.source, self.factor)

    def total(self, work: Callable[[Rows], T]) -> T:
        """One pass over the rows: the sum of ``work`` over their blocks."""
        return work(self.rows)

    def mapped(self, view: Callable[[Rows], Any]) -> Callable[[Callable[[Any], T]], T]:
        """`total` for blocks seen through ``view``, which runs once if the rows are in memory."""
        seen = view(self.rows)
        return lambda work: work(seen)

    def without_leverage_one(self) -> "Problem":
        """Without the rows that predict themselves. Dropping them changes no other leverage."""

        def drop() -> Problem | None:
            own_fit = self.rows.h > LEVERAGE_ONE
            return Problem(self.sample.without(own_fit, "leverage one")) if own_fit.any() else None

        return self.shared("without leverage one", drop) or self

    def leading(self, k: int) -> "Problem":
        """With the first k instruments alone, from the same factorisation."""
        span, names = self.factor.span.leading(self.factor.l + k), self.sample.names
        count = span.recoding.columns[-1] + 1 - len(names.controls)
        names = replace(names, instruments=names.instruments[:count], term_sizes=None)
        return Problem(replace(self.sample, names=names), span)

    def with_variables(self, variables: Array) -> "Problem":
        """With another [X, y], keeping the factorisation and leverages of the other columns."""
        block = replace(self.sample.source, variables=np.asfortranarray(variables))
        problem = Problem(replace(self.sample, source=block), self.factor.span.refit(block))
        problem.rows.geometry = self.rows.geometry
        return problem

    def user_residuals(self, params: Array) -> Array:
        """y - R params, unweighted and in the user's units."""
        factor, block = self.factor, self.sample.source
        controls = block.columns.select(factor.span.recoding.columns[: factor.l])
        return block.variables @ direction(params[: factor.g]) - controls.times(params[factor.g :])

    @lazy
    def description(self) -> Description:
        sample, factor = self.sample, self.factor
        names, kept = sample.names, factor.span.recoding.columns
        controls, dropped = tuple(names.controls), tuple(names.empty_terms)
        if len(kept) < len(names.controls) + len(names.instruments):
            columns = np.array([*names.controls, *names.instruments], dtype=object)
            controls, dropped = (
                tuple(columns[kept[: factor.l]]),
                (*np.delete(columns, kept), *dropped),
            )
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
            factor.l,
            dropped,
            sample.dropped_rows,
            sample.cluster_counts,
            sample.source.weights is not None,
        )


def require_relevance(YPY: Array, names: Sequence[str], instruments: str) -> None:
    """Refuse instruments whose first stage, for some mix of regressors, is only rounding error."""
    if small.smallest_eigenvalue(YPY[:-1, :-1]) < (1e-26 if len(YPY) == 2 else 1e-16):
        raise IdentificationError(
            f"{instruments} explain nothing of {listing(names[:-1])}, or of a combination of "
            "them, beyond the controls: the model is not identified."
        )


def _checked_span(sample: Sample) -> Span:
    width = len(sample.names.controls) + len(sample.names.instruments)
    if width > 1000:
        _machine.require_memory(
            5.0 * width**2,
            f"The cross-product of {width:,} controls and instruments",
            "Use fewer columns, and check that no continuous variable is inside C().",
        )
    return find_span(sample.source, sample.nobs, sample.intercept)


def _check_counts(sample: Sample, l: int, k: int) -> None:
    names = sample.names
    if k + l >= sample.nobs:
        raise IdentificationError(
            f"There are as many instruments and controls as rows ({sample.nobs:,}), so the first "
            "stage is exact. Use fewer of them."
        )
    if k < len(names.variables) - 1:
        lost = (
            f" ({listing(names.instruments)}, less collinear ones)"
            if k < len(names.instruments)
            else ""
        )
        raise IdentificationError(
            f"Too few instruments: {k}{lost} for the endogenous regressors "
            f"{listing(names.variables[:-1])}."
        )
