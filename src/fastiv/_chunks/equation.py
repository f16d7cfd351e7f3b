"""A linear model whose rows are read one chunk at a time, for every sum."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastiv._algebra.space.block import Block, Source
from fastiv._algebra.space.space import Layout
from fastiv._algebra.space.tiles import Tiles
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.totals import SparseTotals, Totals
from fastiv._algebra.storage.ways import ways_of
from fastiv._chunks.chunks import Chunks, Step
from fastiv._chunks.dask_passes import DaskPasses
from fastiv._chunks.groupings import is_nested, shared_pairs
from fastiv._chunks.local_passes import LocalPasses
from fastiv._chunks.passes import Passes
from fastiv._chunks.reading import ChunkReader
from fastiv._chunks.survey import survey
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import IdentificationError, check_flag
from fastiv._read.formula.endogenous import endogenous_terms
from fastiv._read.formula.grammar import parse
from fastiv._read.formula.recipe import Recipe
from fastiv._read.frames import is_dask
from fastiv._read.row_mask import label_columns
from fastiv._sample.dependence import Dependence
from fastiv._sample.sample import Sample
from fastiv._types import Indices, Mask


@dataclass
class ChunkedSample(Sample):
    """A sample whose rows are in chunks. It has their names and counts, but no `block`."""

    source: Chunks
    cluster_counts: tuple[int, ...] = ()

    @property
    def dependence(self) -> Dependence:
        counts = self.source.effect_counts
        return Dependence(self.nobs, self.cluster_counts, None, None, counts, self._are_nested)

    def _are_nested(self) -> list[bool]:
        """Whether each absorbed factor is nested in some way of clustering. It may take a pass."""

        def at_a_glance(block: Block) -> tuple[list[bool], list[tuple[int, int]]]:
            ways, factors = ways_of(block.clusters), block.effects
            are_same = [any(factor is way for way in ways) for factor in factors]
            return are_same, [
                (i, j)
                for i, factor in enumerate(factors)
                for j, way in enumerate(ways)
                if not are_same[i] and factor.is_nested_in(way)
            ]

        def tables(block: Block) -> tuple[SparseTotals, ...]:
            return tuple(shared_pairs(block.effects[i], block.clusters[j]) for i, j in doubtful)

        found, doubtful = self.source.first(at_a_glance)
        for (i, _), pairs in zip(
            doubtful, self.source.reduce(tables) if doubtful else (), strict=True
        ):
            found[i] |= is_nested(pairs)
        return found

    @property
    def layout(self) -> Layout:
        own = self.source.first(lambda block: Layout.of(block.columns))
        return own._replace(rows=self.nobs)

    def changed(self, change: Callable[[Sample], Sample], needs_formula: bool = False) -> Sample:
        sample = self.then(change)
        if needs_formula:  # whose factors come from the frames, not from the coded blocks
            sample.source.stored = None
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

    @cached_property
    def rows(self) -> StandardRows:
        return self.standardiser()(self.sample.source.whole)  # which says why there are none

    def _drop_leverage_one(self) -> Equation | None:
        def count(rows: StandardRows) -> tuple[float, tuple[Totals, ...]]:
            others = (rows.h <= LEVERAGE_ONE).astype(float)
            groupings = (*rows.block.effects, *rows.clusters)
            return rows.count(others), tuple(Totals.of(each, others) for each in groupings)

        sample, (left, sizes) = self.sample, self.total(count)
        if left == sample.nobs:
            return None
        if left == 0:
            raise IdentificationError("No rows are left once those of leverage one are dropped.")
        are_left, factors = [each.array() > 0 for each in sizes], len(sample.source.effect_counts)
        counts = tuple(int(each.sum()) for each in are_left)
        codes = [each.cumsum() - 1 for each in are_left]
        step = functools.partial(
            _without_leverage_one, self.on_space[0], self.standardiser(), codes
        )
        source = replace(sample.then(step).source, effect_counts=counts[:factors])
        return ChunkedEquation(
            replace(
                sample,
                source=source.kept() if source.stored else source,
                nobs=int(left),
                dropped_rows={**sample.dropped_rows, "leverage one": sample.nobs - int(left)},
                cluster_counts=tuple(ways_of(counts[factors:])),
            )
        )


def _without_leverage_one(
    rows: Source,
    standardise: Callable[[Block], StandardRows],
    codes: Sequence[Indices],
    sample: Sample,
) -> Sample | None:
    """One chunk's sample without its rows of leverage one; None if all are such.

    ``codes`` has the new code of each level of the effects and clusters, since some become empty.
    """
    block = sample.block
    own: Source = replace(rows, rows=block) if isinstance(rows, Tiles) else block
    own_fit: Mask = np.concatenate(own.reduce(lambda each: [standardise(each).h > LEVERAGE_ONE]))
    if own_fit.all():
        return None
    rest = sample.without(own_fit, "leverage one", block.part(np.flatnonzero(~own_fit)))
    part, factors = rest.block, len(block.effects)
    recoded = tuple(
        Groups(new[groups.codes], int(new[-1]) + 1)
        for new, groups in zip(codes, (*part.effects, *part.clusters), strict=True)
    )
    part.effects, part.clusters = recoded[:factors], recoded[factors:]
    return rest


def chunked_equation(
    formula: str,
    data: object,
    weights: object,
    clusters: object,
    progress: bool | None,
    context: Mapping[str, object],
    frequencies: object,
    scratch: object = False,
) -> ChunkedEquation:
    """Survey the chunks, and build the equation of a formula on them."""
    check_flag("progress", progress, optional=True)
    passes: Passes = (
        DaskPasses(data, progress) if is_dask(data) else LocalPasses(data, progress, scratch)
    )
    with contextlib.closing(passes):
        parsed = parse(formula, lambda: passes.header().column_names)
        reader = ChunkReader(
            parsed, passes.header(), weights, label_columns(clusters), context, frequencies
        )
        passes.narrow(reader.columns, bool(reader.whole_column), bool(parsed.absorbed))
        found = survey(reader, passes)

    chunks = Chunks(passes, reader, found.notes, reader.effect_counts)
    if reader.codes or reader.levels:  # coding labels is most of the work of reading
        chunks = chunks.kept()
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
