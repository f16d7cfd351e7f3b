"""A linear model whose rows are read afresh, one chunk at a time, for every sum."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastiv._algebra.space.block import Block, add
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.ways import ways_of
from fastiv._chunks.notes import ChunkNotes
from fastiv._chunks.passes import DaskPasses, LocalPasses, Passes, Work
from fastiv._chunks.reading import ChunkReader
from fastiv._chunks.survey import survey
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.needs import ROWS
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import IdentificationError, InputError, check_flag
from fastiv._read.formula.endogenous import endogenous_terms
from fastiv._read.formula.grammar import parse
from fastiv._read.formula.recipe import Recipe
from fastiv._read.row_mask import label_columns
from fastiv._sample.dependence import Dependence
from fastiv._sample.sample import Sample
from fastiv._types import Array

Step = Callable[[Sample], Sample | None]


@dataclass
class Chunks:
    """The `Source` of data that are not in memory, which reads every chunk anew in each pass.

    Each chunk becomes a `Sample`. The ``steps`` then change that in turn, as by dropping rows or
    choosing instruments, and give None if no row is left.
    """

    passes: Passes
    reader: ChunkReader
    notes: list[ChunkNotes]
    steps: tuple[Step, ...] = ()
    variable_count: int = 0

    @property
    def effects(self) -> tuple[Groups, ...]:
        """The factors to absorb. There are none, since a group can span chunks."""
        return ()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "notes": []}  # a task is sent its own chunk's notes

    def _on_sample[T](
        self, work: Callable[[Sample], T], data: object, notes: ChunkNotes | None
    ) -> T | None:
        """The result of ``work`` on one chunk's sample, or None if it has no usable rows."""
        assert notes is not None
        sample = self.reader.sample(data, notes)
        for step in self.steps:
            sample = sample and step(sample)
        return None if sample is None else work(sample)

    def reduce[T](self, work: Callable[[Block], T], merge: Callable[[T, T], T] = add) -> T:
        task: Work[T] = functools.partial(self._on_sample, lambda sample: work(sample.block))
        found = self.passes.reduce(task, merge, self.notes)
        assert found is not None  # the survey found rows
        return found

    def first_sample[T](self, work: Callable[[Sample], T]) -> T:
        """The result of ``work`` on the sample of the first chunk that has rows."""
        task: Work[T] = functools.partial(self._on_sample, work)
        found = self.passes.first(task, self.notes)
        assert found is not None
        return found

    def first[T](self, work: Callable[[Block], T]) -> T:
        return self.first_sample(lambda sample: work(sample.block))


@dataclass
class ChunkedSample(Sample):
    """A sample whose rows are in chunks. It has their names and counts, but no `block`."""

    source: Chunks
    cluster_counts: tuple[int, ...] = ()

    @property
    def dependence(self) -> Dependence:
        return Dependence(self.nobs, self.cluster_counts, None)

    def changed(self, change: Callable[[Sample], Sample]) -> Sample:
        sample = self.then(change)
        sample.names = sample.source.first_sample(lambda each: each.names)
        sample.source.variable_count = len(sample.names.variables)
        return sample

    def then(self, step: Step) -> ChunkedSample:
        """This sample with one more step for each chunk."""
        return replace(self, source=replace(self.source, steps=(*self.source.steps, step)))


class ChunkedEquation(Equation):
    """An `Equation` on chunks, for which every sum over the rows is a pass over the data."""

    sample: ChunkedSample
    is_in_memory = False
    _riders: Mapping[Hashable, Callable[[StandardRows], object]] = {}  # for the next pass

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_riders": {}}

    @cached_property
    def rows(self) -> StandardRows:
        raise InputError(ROWS.of("This").complaint)

    def _standardiser(self) -> Callable[[Block], StandardRows]:
        """The function that brings a chunk's block to standard form.

        Tasks carry this function, and not the whole equation.
        """
        form, projection = self.form, self.space.basis
        return lambda block: StandardRows(block, projection.on(block), form)

    def total[T](self, work: Callable[[StandardRows], T]) -> T:
        standardise, riders, self._riders = self._standardiser(), self._riders, {}

        def together(block: Block) -> tuple[T, tuple[object, ...]]:
            rows = standardise(block)
            return work(rows), tuple(each(rows) for each in riders.values())

        found, others = self.sample.source.reduce(together)
        self.first_stage.keep(zip(riders, others, strict=True))
        return found

    def along[T](self, key: Hashable, work: Callable[[StandardRows], T]) -> None:
        if not self.first_stage.has_shared(key):
            self._riders = {**self._riders, key: work}

    def first[T](self, work: Callable[[StandardRows], T]) -> T:
        standardise = self._standardiser()
        return self.sample.source.first(lambda block: work(standardise(block)))

    def projected(
        self, values: Callable[[StandardRows], Array], onto: Onto
    ) -> Callable[[StandardRows], Array]:
        coordinates = self.total(lambda rows: rows.basis.of(onto).cross(values(rows)))
        return lambda rows: rows.basis.of(onto).times(coordinates)

    def mapped[View, T](
        self, view: Callable[[StandardRows], View]
    ) -> Callable[[Callable[[View], T]], T]:
        return lambda work: self.total(lambda rows: work(view(rows)))

    def _drop_leverage_one(self) -> Equation | None:
        def count(rows: StandardRows) -> tuple[float, tuple[Array, ...]]:
            others = (rows.h <= LEVERAGE_ONE).astype(float)
            return rows.count(others), tuple(each.sums(others) for each in ways_of(rows.clusters))

        sample, (left, sizes) = self.sample, self.total(count)
        if left == sample.nobs:
            return None
        if left == 0:
            raise IdentificationError("No rows are left once those of leverage one are dropped.")
        return ChunkedEquation(
            replace(
                sample.then(functools.partial(_without_leverage_one, self._standardiser())),
                nobs=int(left),
                dropped_rows={**sample.dropped_rows, "leverage one": sample.nobs - int(left)},
                cluster_counts=tuple(int(np.count_nonzero(each)) for each in sizes),
            )
        )


def _without_leverage_one(
    standardise: Callable[[Block], StandardRows], sample: Sample
) -> Sample | None:
    """One chunk's sample without its rows of leverage one; None if all are such."""
    own_fit = standardise(sample.block).h > LEVERAGE_ONE
    if own_fit.all() or not own_fit.any():
        return None if own_fit.any() else sample
    rest = sample.without(own_fit, "leverage one")
    # Clusters keep their codes, which all the chunks share.
    rest.block.clusters = tuple(replace(g, codes=g.codes[~own_fit]) for g in sample.block.clusters)
    rest.block.is_whole = False
    return rest


def chunked_equation(
    formula: str,
    data: object,
    is_dask: bool,
    weights: object,
    clusters: object,
    progress: bool | None,
    context: Mapping[str, object],
    frequencies: object,
) -> ChunkedEquation:
    """Survey the chunks, and build the equation of a formula on them."""
    check_flag("progress", progress, optional=True)
    passes = DaskPasses(data, progress) if is_dask else LocalPasses(data, progress)
    parsed = parse(formula, lambda: passes.header().column_names)
    if parsed.absorbed:
        raise InputError(
            "Absorbing effects needs the rows in memory, since a group can span chunks. Write the "
            "effects as controls with C()."
        )
    reader = ChunkReader(
        parsed, passes.header(), weights, label_columns(clusters), context, frequencies
    )
    passes.narrow(reader.columns)
    found = survey(reader, passes)

    chunks = Chunks(passes, reader, found.notes)
    names = chunks.first_sample(lambda sample: sample.names)
    chunks.variable_count = len(names.variables)
    nobs = sum(each.nobs for each in found.notes)
    counts = () if reader.cluster_codes is None else reader.cluster_codes.counts
    dropped = {why: found.dropped[why] for why in ("missing", "zero weight") if found.dropped[why]}
    endogenous = endogenous_terms(parsed, found.factors, None)
    known = reader.names, reader.context, found.learnt
    recipe = Recipe(parsed, endogenous, found.factors, *known, examples=found.examples)
    return ChunkedEquation(
        ChunkedSample(
            chunks,
            nobs,
            names,
            parsed.intercept,
            None,
            dropped,
            None,
            None,
            tuple(found.cautions),
            is_weighted=weights is not None,
            has_copies=frequencies is not None,
            recipe=recipe,
            cluster_counts=counts,
        )
    )
