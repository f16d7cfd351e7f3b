"""The linear model that estimators work on: a sample, its projection and their shared results."""

import contextlib
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.dense_projection import DenseProjection
from fastiv._algebra.space.projection import Onto, Projection
from fastiv._algebra.space.space import NARROW, Space, has_room_for, in_tiles, is_sparse
from fastiv._algebra.space.tiles import changed
from fastiv._algebra.space.triangle import Split
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.description import Description, Fingerprint
from fastiv._equation.standard_form import StandardForm, direction
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import IdentificationError, InputError, listing
from fastiv._machine import one_blas_thread
from fastiv._sample.sample import Sample
from fastiv._sample.subsets import as_regression, with_instruments
from fastiv._types import Array, Indices, Shared

LEVERAGE_ONE = 1 - 1e-6
HIGH_LEVERAGE = 0.45  # from which a row nearly fits itself
WIDE = 2000  # columns; from here a factorisation takes long enough to be worth avoiding
_AS_THEY_ARE = contextlib.nullcontext()


class Equation(Shared):
    """A linear equation: a space of columns with variables [X, y], and what all its fits share.

    Nothing is computed until it is first used. `form` is the equation without its rows, and `total`
    is the way to sum over them, whether they are in memory or in chunks. A ``space`` that is given
    must be that of the sample's columns. The cache ``first_stage`` holds what does not depend on y,
    so that equations with the same space and the same X can have one between them.
    """

    is_in_memory = True
    _riders: Mapping[Hashable, Callable[[StandardRows], object]] = {}  # for the next pass

    def __init__(
        self, sample: Sample, space: Space | None = None, first_stage: Shared | None = None
    ) -> None:
        super().__init__()
        self.sample, self.borrows_space = sample, space is not None
        if space is None:
            l = len(sample.names.controls)
            counts = sample.source.effect_counts
            # Chunks have no other way to keep dummies sparse beside effects.
            narrow = 0 if counts and not self.is_in_memory else None
            is_wide = is_sparse(lambda: sample.layout, sample.width, l, narrow)
            space = Space(sample.nobs, sample.intercept, l, is_wide)
        self.space, self.dependence = space, sample.dependence
        self.first_stage = first_stage or Shared()
        self.is_wide = sample.width > WIDE

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_riders": {}}

    def threads(self) -> contextlib.AbstractContextManager[object]:
        """A context that keeps BLAS on one thread if the time goes into our own row loops."""
        if self.sample.nobs < 20_000 or not self.is_in_memory:
            return _AS_THEY_ARE
        names = self.sample.names
        order = len(names.controls) + (0 if self.space.is_sparse else len(names.instruments))
        return one_blas_thread.only_if(order <= NARROW)

    @cached_property
    def on_space(self) -> tuple[Source, Split]:
        """The rows without the effects, and the variables' split. It factorises a new space."""
        source = self.sample.source
        if isinstance(source, Block) and self.sample.hac is None and self.space.known is None:
            source = in_tiles(source, self.space)
        with self.threads():
            return self.space.split(source, self.sample.names.rounding)

    @property
    def projection(self) -> Projection:
        """The projections on the controls and instruments."""
        _ = self.on_space
        return self.space.projection

    @cached_property
    def form(self) -> StandardForm:
        """The model in standard form. It raises `IdentificationError` if it is not identified."""
        sample, (_, split), projection = self.sample, self.on_space, self.space.projection
        absorbed, l, k = projection.ranks
        if not sample.names.instruments:
            _check_regression(sample, absorbed, l)
        _check_counts(sample, absorbed + l, k)
        form = StandardForm(projection, split, sample.nobs, sample.names.variables)
        if form.g:
            require_relevance(form.A, sample.names.variables, "The instruments")
        return form

    def checked(self) -> Equation:
        """This equation, factorised now so that any error is raised here."""
        _ = self.form
        return self

    @property
    def has_basis(self) -> bool:
        """Whether the instruments have an explicit orthonormal basis."""
        _ = self.on_space
        return not self.space.is_sparse

    @property
    def with_basis(self) -> Equation:
        """The same equation with an explicit basis of the instruments, refused if it cannot fit.

        The standard form is the same, so directions and residuals carry over.
        """
        if not self.space.is_sparse:
            return self
        return self.shared(
            "basis", lambda: type(self)(self.sample, self.space.with_basis).checked()
        )

    @property
    def kept_columns(self) -> Indices:
        """The positions of the independent ones among the user's controls and instruments."""
        return self.projection.kept

    @cached_property
    def rows(self) -> StandardRows:
        """All the rows in standard form."""
        return StandardRows(self.on_space[0].whole, self.projection, self.form)

    @property
    def is_whole(self) -> bool:
        """Whether a pass has all the rows as one block: they are few, or `rows` was asked for."""
        return "rows" in vars(self) or isinstance(self.on_space[0], Block)

    def standardiser(self) -> Callable[[Block], StandardRows]:
        """The function that brings a block to standard form.

        Tasks carry this function, and not the whole equation.
        """
        form, projection = self.form, self.projection
        return lambda block: StandardRows(block, projection.on(block), form)

    def total[T](self, work: Callable[[StandardRows], T]) -> T:
        """The sum of ``work`` over the blocks of rows, which takes one pass."""
        if self.is_whole:
            return work(self.rows)
        standardise, riders, self._riders = self.standardiser(), self._riders, {}

        def together(block: Block) -> tuple[T, tuple[object, ...]]:
            rows = standardise(block)
            return work(rows), tuple(each(rows) for each in riders.values())

        found, others = self.on_space[0].reduce(together)
        self.first_stage.keep(zip(riders, others, strict=True))
        return found

    def along[T](self, key: Hashable, work: Callable[[StandardRows], T]) -> None:
        """Have the next pass over blocks take this `total` too, and keep it in `first_stage`."""
        if not self.first_stage.has_shared(key):
            self._riders = {**self._riders, key: work}

    def first[T](self, work: Callable[[StandardRows], T]) -> T:
        """The result of ``work`` on the first block of rows alone."""
        if self.is_whole:
            return work(self.rows)
        standardise = self.standardiser()
        return self.on_space[0].first(lambda block: work(standardise(block)))

    def mapped[View, T](
        self, view: Callable[[StandardRows], View]
    ) -> Callable[[Callable[[View], T]], T]:
        """A function like `total`, whose ``work`` is given ``view`` of each block.

        If the rows are in memory, ``view`` runs only once, on all of them.
        """
        if not self.is_in_memory:
            return lambda work: self.total(lambda rows: work(view(rows)))
        seen = view(self.rows)
        return lambda work: work(seen)

    def projected(
        self, values: Callable[[StandardRows], Array], onto: Onto
    ) -> Callable[[StandardRows], Array]:
        """The function that gives a block's rows of the projection of ``values``."""
        if self.is_whole:
            found = self.rows.projection.apply(values(self.rows), onto)
            return lambda rows: found
        project = self.projection.projector(
            lambda work: self.total(lambda rows: work(rows.projection, values(rows))), onto
        )
        return lambda rows: project(rows.projection, values(rows))

    def without_leverage_one(self) -> Equation:
        """This equation without the rows of leverage one, which predict themselves.

        Dropping them changes no other leverage.
        """
        return self.shared("without leverage one", self._drop_leverage_one) or self

    def _drop_leverage_one(self) -> Equation | None:
        """A new equation without those rows, or None if there are none."""
        sample = self.sample
        if self.is_whole or has_room_for(sample.block):  # the many passes to come are then quicker
            own_fit = self.rows.h > LEVERAGE_ONE
        else:
            own_fit = np.concatenate(self.total(lambda rows: [rows.h > LEVERAGE_ONE]))
        if not own_fit.any():
            return None
        first = self.space.shared("rest", lambda: Equation(sample.without(own_fit, "leverage one")))
        rest = sample.without(own_fit, "leverage one", first.sample.block)
        return Equation(rest, first.space, self.first_stage.shared("rest", Shared))

    def with_instruments(self, items: Sequence[object], key: str = "") -> Equation:
        """This equation with other instruments: terms, or names or positions of columns.

        Under a ``key``, their space is kept for the equations that share this first stage.
        """
        columns = set(self.sample.names.instruments)
        has_terms = any(isinstance(item, str) and item not in columns for item in items)
        equation = type(self)(
            self.sample.changed(partial(with_instruments, items=items), has_terms)
        )
        if key and self.is_in_memory:
            equation.space = self.first_stage.shared(key, lambda: equation.space)
        return equation

    def _on(self, sample: Sample, source: Source, basis: DenseProjection, split: Split) -> Equation:
        """An equation of the same kind, whose basis and split follow from this one's."""
        equation = type(self)(sample)
        equation.space.known, equation.space.is_sparse = basis, False
        equation.on_space = source, split
        return equation

    def leading(self, k: int) -> Equation:
        """This equation with only its first k instruments, from the same dense factor."""
        names, (source, split), basis = self.sample.names, self.on_space, self.space.basis
        count = basis.kept[self.form.l + k - 1] + 1 - len(names.controls)
        names = replace(names, instruments=names.instruments[:count], term_sizes=None)
        sample = replace(self.sample, names=names)
        return self._on(sample, source, basis.leading(k), split.leading(basis.w + k))

    def regression(self, j: int) -> Equation:
        """The plain regression of column j of [X, y] on the controls and instruments."""
        return self.shared(("regression", j), lambda: self.with_basis._regression(j))

    def _regression(self, j: int) -> Equation:
        sample, (rows, split) = self.sample.changed(partial(as_regression, j=j)), self.on_space
        source = changed(rows, partial(_one_variable, j))  # the effects are already out of these
        basis = DenseProjection(source, self.space.basis.triangle, len(sample.names.controls))
        return self._on(sample, source, basis, split.of_variable(j))

    def user_residuals(self, params: Array) -> Array:
        """The residuals y - R params, less any effects; unweighted, in the user's units."""
        form, block = self.form, self.sample.block
        if form.absorbed:
            e = self.rows.residuals(form.direction_of(params)) * form.scale[-1, -1]
            return e if block.weights is None else scale_rows(e, block.weights**-0.5)
        controls = block.columns.select(self.kept_columns[: form.l])
        return block.variables @ direction(params[: form.g]) - controls.times(params[form.g :])

    @cached_property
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
            outcome=names.variables[-1],
            coefficients=coefficients,
            n_endogenous=form.g,
            nobs=form.n,
            n_instruments=form.k,
            n_controls=form.rank_w,
            dropped_columns=dropped,
            dropped_rows=sample.dropped_rows,
            cluster_counts=self.dependence.cluster_counts,
            weighted=sample.is_weighted,
            dependence=self.dependence.kind,
            absorbed=form.absorbed,
            effects=tuple(names.effects),
            cragg_donald=form.cragg_donald() if form.g else math.nan,
            fingerprint=Fingerprint(form.to_user, (form.scale.T, form.A)),
            cautions=sample.cautions,
            explained=form.A,
            panel=self.dependence.panel,
            reproduced=tuple([names.variables[j] for j in form.reproduced]),
        )


def _one_variable(j: int, block: Block) -> Block:
    return replace(block, variables=block.variables[:, j : j + 1], lost=None, original=None)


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
