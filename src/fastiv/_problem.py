"""The linear model that estimators work on: a sample, its projection and their shared results."""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fastiv._algebra import absorbing, linalg
from fastiv._algebra.block import in_memory
from fastiv._algebra.dense_projection import DenseProjection
from fastiv._algebra.factorisation import (
    NARROW,
    Factorisation,
    factorise,
    factorise_densely,
    is_sparse,
)
from fastiv._algebra.matrix import scale_rows
from fastiv._algebra.projection import Onto
from fastiv._algebra.standard_form import StandardForm, direction
from fastiv._algebra.standard_rows import StandardRows
from fastiv._data.sample import Sample
from fastiv._data.subsets import as_regression, with_instruments
from fastiv._description import Description, Fingerprint
from fastiv._errors import IdentificationError, InputError, listing
from fastiv._machine import one_blas_thread
from fastiv._types import Array, Indices, Shared, lazy

T = TypeVar("T")
View = TypeVar("View")

LEVERAGE_ONE = 1 - 1e-6
HIGH_LEVERAGE = 0.45  # from which a row nearly fits itself
WIDE = 2000  # columns; from here a factorisation takes long enough to be worth avoiding


class Problem(Shared):
    """A sample of a linear model, with the factorisation and the cache that all its fits share.

    Nothing is computed until it is first used. `form` is the model without its rows, and `total` is
    the way to sum over them, whether they are in memory or in chunks. With ``needs_basis``, the
    instruments get an explicit orthonormal basis even if they are many and sparse.
    """

    is_in_memory = True

    def __init__(self, sample: Sample, needs_basis: bool = False) -> None:
        super().__init__()
        self.sample, self.needs_basis = sample, needs_basis
        self.dependence = sample.dependence
        self.is_wide = sample.width > WIDE

    def threads(self) -> contextlib.AbstractContextManager[object]:
        """A context that keeps BLAS on one thread if the time goes into our own row loops."""
        if self.sample.nobs < 20_000 or not self.is_in_memory:
            return one_blas_thread.only_if(False)
        sample, controls = self.sample, len(self.sample.names.controls)
        has_no_basis = not self.needs_basis and is_sparse(sample.source, controls)
        order = controls + (0 if has_no_basis else len(sample.names.instruments))
        return one_blas_thread.only_if(order <= NARROW)

    @lazy
    def factorisation(self) -> Factorisation:
        """The projection on the controls and instruments, and the variables' split."""
        sample, route = self.sample, factorise_densely if self.needs_basis else factorise
        with self.threads():
            controls, rounding = len(sample.names.controls), sample.names.rounding
            return route(sample.source, sample.nobs, sample.intercept, controls, rounding)

    @lazy
    def form(self) -> StandardForm:
        """The model in standard form. It raises `IdentificationError` if it is not identified."""
        sample, (_, projection, split) = self.sample, self.factorisation
        absorbed, l, k = projection.ranks
        if not sample.names.instruments:
            _check_regression(sample, absorbed, l)
        _check_counts(sample, absorbed + l, k)
        form = StandardForm(projection, split, sample.nobs, sample.names.variables)
        if form.g:
            require_relevance(form.A, sample.names.variables, "The instruments")
        return form

    def checked(self) -> "Problem":
        """This problem, factorised now so that any error is raised here."""
        _ = self.form
        return self

    @property
    def has_basis(self) -> bool:
        """Whether the instruments have an explicit orthonormal basis."""
        return isinstance(self.factorisation.projection, DenseProjection)

    @property
    def dense(self) -> "Problem":
        """The same problem with an explicit basis of the instruments, refused if it cannot fit.

        The standard form is the same, so directions and residuals carry over.
        """
        source, controls = self.sample.source, len(self.sample.names.controls)
        if self.has_basis if "factorisation" in vars(self) else not is_sparse(source, controls):
            return self
        return self.shared("dense", lambda: Problem(self.sample, needs_basis=True).checked())

    @property
    def kept_columns(self) -> Indices:
        """The positions of the independent ones among the user's controls and instruments."""
        return self.factorisation.projection.kept

    @lazy
    def rows(self) -> StandardRows:
        """All the rows in standard form. It raises `InputError` for chunks."""
        self.require_rows("This")
        return StandardRows(self.factorisation.block, self.factorisation.projection, self.form)

    def require_rows(self, what: str) -> None:
        """Raise `InputError` unless the rows are in memory. ``what`` needs them."""
        if not self.is_in_memory:
            raise InputError(
                f"{what} needs all the rows in memory, and these data are read in chunks. The "
                "closed-form estimators, GMM, CUE, RCUE and RCUE2 need only sums over them."
            )

    def require_single_rows(self, what: str) -> None:
        """Raise `InputError` if rows have frequencies, which ``what`` cannot take."""
        if self.sample.has_copies:
            raise InputError(
                f"{what} treats each copy of a row by itself, so it cannot take frequencies. "
                "Repeat the rows instead, as with data.loc[data.index.repeat(counts)]."
            )

    def require_instruments(self, what: object) -> None:
        """Raise `InputError` if this is a plain regression."""
        if not self.sample.names.instruments:
            raise InputError(
                f"{what} needs instruments, and this is a plain regression. Use fit('ols'), or put "
                "[endogenous ~ instruments] in the formula, with the brackets."
            )

    def total(self, work: Callable[[StandardRows], T]) -> T:
        """The sum of ``work`` over the blocks of rows, which takes one pass."""
        return work(self.rows)

    def along(self, key: Hashable, work: Callable[[StandardRows], T]) -> None:
        """Have the next pass over chunks take this `total` too, and keep it under ``key``."""

    def first(self, work: Callable[[StandardRows], T]) -> T:
        """The result of ``work`` on the first block of rows alone."""
        return work(self.rows)

    def mapped(self, view: Callable[[StandardRows], View]) -> Callable[[Callable[[View], T]], T]:
        """A function like `total`, whose ``work`` is given ``view`` of each block.

        If the rows are in memory, ``view`` runs only once.
        """
        seen = view(self.rows)
        return lambda work: work(seen)

    def projected(
        self, values: Callable[[StandardRows], Array], onto: Onto
    ) -> Callable[[StandardRows], Array]:
        """The function that gives a block's rows of the projection of ``values``."""
        found = self.rows.projection.apply(values(self.rows), onto)
        return lambda rows: found

    def without_leverage_one(self) -> "Problem":
        """This problem without the rows of leverage one, which predict themselves.

        Dropping them changes no other leverage.
        """
        return self.shared("without leverage one", self._drop_leverage_one) or self

    def _drop_leverage_one(self) -> "Problem | None":
        """A new problem without those rows, or None if there are none."""
        own_fit = self.rows.h > LEVERAGE_ONE
        return Problem(self.sample.without(own_fit, "leverage one")) if own_fit.any() else None

    def with_instruments(self, items: Sequence[object]) -> "Problem":
        """This problem with other instruments: terms, or names or positions of columns."""
        return Problem(with_instruments(self.sample, items))

    def _of(self, sample: Sample) -> "Problem":
        """A new problem for a sample that is stored as this one's is."""
        return Problem(sample)

    def leading(self, k: int) -> "Problem":
        """This problem with only its first k instruments, from the same dense factor."""
        names, (source, projection, split) = self.sample.names, self.factorisation
        assert isinstance(projection, DenseProjection)
        count = projection.kept[self.form.l + k - 1] + 1 - len(names.controls)
        names = replace(names, instruments=names.instruments[:count], term_sizes=None)
        problem = self._of(replace(self.sample, names=names))
        problem.factorisation = Factorisation(
            source, projection.leading(k), split.leading(projection.w + k)
        )
        return problem

    def regression(self, j: int) -> "Problem":
        """The plain regression of column j of [X, y] on the controls and instruments."""
        return self.shared(("regression", j), lambda: self.dense._regression(j))

    def _regression(self, j: int) -> "Problem":
        problem = self._of(as_regression(self.sample, j))
        source, projection, split = self.factorisation
        assert isinstance(projection, DenseProjection)
        source, controls = source.of_variable(j), len(problem.sample.names.controls)
        problem.factorisation = Factorisation(
            source, DenseProjection(source, projection.triangle, controls), split.of_variable(j)
        )
        return problem

    def with_variables(self, variables: Array) -> "Problem":
        """This problem with another [X, y], keeping the projection and its leverages."""
        return Redrawn(self, np.asfortranarray(variables))

    def user_residuals(self, params: Array) -> Array:
        """The residuals y - R params, less any effects; unweighted, in the user's units."""
        form, block = self.form, self.sample.block
        if form.absorbed:
            e = self.rows.residuals(form.direction_of(params)) * form.scale[-1, -1]
            return e if block.weights is None else scale_rows(e, block.weights**-0.5)
        controls = block.columns.select(self.kept_columns[: form.l])
        return block.variables @ direction(params[: form.g]) - controls.times(params[form.g :])

    @lazy
    def description(self) -> Description:
        """The names and counts that a result keeps of this model."""
        sample, form, names = self.sample, self.form, self.sample.names
        controls, dropped = tuple(names.controls), tuple(names.empty_terms)
        if form.l + form.k < len(names.controls) + len(names.instruments):
            columns = np.array([*names.controls, *names.instruments], dtype=object)
            controls = tuple(columns[self.kept_columns[: form.l]])
            dropped = (*np.delete(columns, self.kept_columns), *dropped)
        coefficients = (*names.variables[:-1], *controls)
        if len(set(coefficients)) < len(coefficients):
            twice = [name for name in set(coefficients) if coefficients.count(name) > 1]
            raise InputError(f"More than one regressor is named {listing(sorted(twice))}.")
        return Description(
            names.variables[-1],
            coefficients,
            form.g,
            form.n,
            form.k,
            form.rank_w,
            dropped,
            sample.dropped_rows,
            self.dependence.cluster_counts,
            sample.is_weighted,
            self.dependence.kind,
            form.absorbed,
            tuple(names.effects),
            form.cragg_donald() if form.g else math.nan,
            Fingerprint(form.to_user, (form.scale.T, form.A)),
            cautions=sample.cautions,
            explained=form.A,
            panel=self.dependence.panel,
            reproduced=tuple(names.variables[j] for j in form.reproduced),
        )


class Redrawn(Problem):
    """A problem with another's columns and projection, and variables of its own."""

    def __init__(self, original: Problem, variables: Array) -> None:
        sample, self.original = original.sample, original
        super().__init__(replace(sample, source=replace(sample.block, variables=variables)))

    @lazy
    def factorisation(self) -> Factorisation:
        source, projection, split = self.original.factorisation
        block = absorbing.with_variables(in_memory(source), self.sample.block.variables)
        return Factorisation(block, projection, projection.split(block, split))


def require_relevance(YPY: Array, names: Sequence[str], instruments: str) -> None:
    """Refuse instruments whose first stage, for some mix of regressors, is only rounding error."""
    if linalg.smallest_eigenvalue(YPY[:-1, :-1]) < (1e-26 if len(YPY) == 2 else 1e-16):
        raise IdentificationError(
            f"{instruments} explain nothing of {listing(names[:-1])}, or of a combination of "
            "them, beyond the controls: the model is not identified."
        )


def _check_regression(sample: Sample, absorbed: int, l: int) -> None:
    """Refuse a plain regression that has no regressor left, or that fits exactly."""
    if not l:
        raise IdentificationError(
            f"No regressor is left: {listing(sample.names.controls)} is zero, or the absorbed "
            "effects span it."
        )
    if absorbed + l >= sample.nobs:
        raise IdentificationError(
            f"There are as many regressors as rows ({sample.nobs:,}), so the fit is exact."
        )


def _check_counts(sample: Sample, l: int, k: int) -> None:
    """Refuse a model with too many columns for its rows, or with too few instruments."""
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
