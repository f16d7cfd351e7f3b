"""Reading one data frame as its share of the sample, coded as the whole sample is."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from fastiv._algebra.storage.groups import Groups
from fastiv._chunks.groupings import ClusterCodes, GroupCodes, Grouping
from fastiv._chunks.notes import ChunkNotes, Narrowed
from fastiv._chunks.passes import changed_data_error, other_columns_error
from fastiv._chunks.row_hashes import row_hashes
from fastiv._errors import InputError, listing, unknown
from fastiv._read.cluster_names import split_ways
from fastiv._read.formula.absorbed import read_effects
from fastiv._read.formula.encoding import Cells, Factors
from fastiv._read.formula.expressions import Scope
from fastiv._read.formula.factors import Categorical, EvaluatedFactor, Evaluator
from fastiv._read.formula.from_formula import assemble
from fastiv._read.formula.grammar import ParsedFormula
from fastiv._read.formula.mixed_types import columns_in_code
from fastiv._read.formula.terms import Expression
from fastiv._read.frames import FrameReader
from fastiv._read.labels import Corrections, object_index
from fastiv._read.no_rows import NoRowsError
from fastiv._read.row_mask import RowMask
from fastiv._sample.sample import Sample
from fastiv._types import Indices


class Chunk:
    """One data frame, whose columns are read once and checked against earlier passes."""

    def __init__(self, reader: ChunkReader, data: object, notes: ChunkNotes | None) -> None:
        narrowed = data if isinstance(data, Narrowed) else None
        self.reader = reader
        frame = FrameReader(data if narrowed is None else narrowed.frame, reader.columns)
        self.notes = ChunkNotes(len(frame), narrowed.names if narrowed else frozenset(frame.names))
        if notes and notes.names != self.notes.names:
            raise changed_data_error(
                f"a chunk has other columns ({listing(notes.names ^ self.notes.names)})"
            )
        if len(frame) and not self.notes.names.issuperset(reader.columns):
            raise other_columns_error(self.notes.names ^ reader.names)
        self.columns = {name: frame[name] for name in reader.columns if len(frame)}
        if notes and narrowed and narrowed.is_stored:  # so it is as it was
            self.hashes, self.notes.finite, self.notes.checksum = None, notes.finite, notes.checksum
        else:
            self.hashes, self.notes.finite = row_hashes(self.columns, len(frame))
            self.notes.checksum = int(self.hashes.sum())
        if notes and (notes.size, notes.checksum) != (len(frame), self.notes.checksum):
            raise changed_data_error("a chunk has other rows or values")
        self.notes.precomputed = None if notes is None else notes.precomputed
        self.scope = Scope(frame, reader.context)

    def new_evaluator(self) -> Evaluator:
        """An evaluator of the formula's factors on this chunk, with a fresh row mask."""
        reader, columns = self.reader, self.columns
        weights = None if reader.weights is None else columns[reader.weights]
        frequencies = None if reader.frequencies is None else columns[reader.frequencies]
        clusters = [columns[name] for name in reader.clusters]
        mask = RowMask(
            self.notes.size, weights, clusters, None, reader.corrections, frequencies, reader.ways
        )
        evaluator = Evaluator(self.scope, mask, self.notes.finite)
        _, levels = read_effects(reader.parsed.absorbed, evaluator)
        self.labels = dict(zip(reader.clusters, mask.clusters, strict=True))
        self.labels |= {expression.text: labels for expression, labels in levels.items()}
        mask.clusters, mask.effects = [], []  # they get the codes of all the chunks instead
        mask.constant_within = reader.constant_within
        return evaluator

    def groupings(self, kept: Indices | None) -> dict[Grouping, Groups]:
        """The clusters' cells and the absorbed effects of the usable rows, in the shared codes."""
        rows = slice(None) if kept is None else kept
        return {
            names: codes.cells([self.labels[name] for name in names], rows)
            for names, codes in self.reader.codes.items()
        }

    def evaluate(self) -> tuple[Factors | None, RowMask]:
        """The formula's factors, or None if no row is usable; and the mask of the rows."""
        evaluator = self.new_evaluator()
        known: Factors = {}
        if self.notes.precomputed is not None:
            precomputed = self.notes.precomputed.in_order_of(self.hashes)
            known = precomputed.factors
            evaluator.mask.exclude(precomputed.missing, listing(e.text for e in known))
        factors = evaluator.evaluate_all(self.reader.row_wise) | dict(known)
        try:
            kept = evaluator.mask.kept()
        except NoRowsError:
            return None, evaluator.mask
        return {key: factor.on_rows(kept) for key, factor in factors.items()}, evaluator.mask


class ChunkReader:
    """The reader that turns any chunk into a sample, with the same columns for all.

    It holds the formula, and what the survey has learnt of the whole data: levels, cells and
    clusters.
    """

    def __init__(
        self,
        parsed: ParsedFormula,
        header: FrameReader,
        weights: object,
        clusters: Sequence[object],
        context: Mapping[str, object],
        frequencies: object,
    ) -> None:
        self.parsed, self.names = parsed, frozenset(header.names)
        self.weights = None if weights is None else _column_name(weights, header)
        self.frequencies = None if frequencies is None else _column_name(frequencies, header)
        clusters, self.ways = split_ways(clusters, header.names)
        self.clusters = [_column_name(each, header) for each in clusters]
        scope = Scope(header, context)
        used = {e: list(scope.columns_of(e).values()) for e in parsed.expressions}
        labels = [n for n in (self.weights, self.frequencies, *self.clusters) if n is not None]
        absorbed = {e: scope.columns_of(e).values() for term in parsed.absorbed for e in term}
        if unsure := [e.text for e in absorbed if not scope.is_row_wise(e)]:
            raise InputError(
                f"The absorbed {listing(unsure)} may depend on other rows, and these data are read "
                "in chunks. Compute it beforehand and store it as a column."
            )
        labels += [name for names in absorbed.values() for name in names]
        self.effects: list[Grouping] = [tuple(e.text for e in term) for term in parsed.absorbed]
        self.columns = list(dict.fromkeys([*labels, *(n for each in used.values() for n in each)]))
        self.whole_column = {e: names for e, names in used.items() if not scope.is_row_wise(e)}
        self.row_wise = [e for e in used if e not in self.whole_column]
        self.in_code = columns_in_code(parsed, scope)
        self.context = {
            name: value for e in (*used, *absorbed) for name, value in scope.constants_of(e).items()
        }

        self.corrections: dict[str, Corrections] = {}
        self.levels: dict[Expression, list[Hashable]] = {}
        self.cells = Cells()
        self.codes: dict[Grouping, GroupCodes] = {}
        self.cluster_codes: ClusterCodes | None = None
        self.constant_within: list[set[Expression]] = [set() for _ in self.effects]

    @property
    def groupings(self) -> list[Grouping]:
        """The columns of the clusters, and those of each absorbed factor, each set once."""
        return list(dict.fromkeys(filter(None, [tuple(self.clusters), *self.effects])))

    @property
    def effect_counts(self) -> tuple[int, ...]:
        return tuple(self.codes[names].count for names in self.effects)

    def factors(self, data: object, notes: ChunkNotes) -> tuple[Factors, RowMask, Chunk] | None:
        """A chunk's factors with the levels of all the data; None if it has no rows."""
        chunk = Chunk(self, data, notes)
        factors, mask = chunk.evaluate() if notes.nobs else (None, None)
        if factors is None or mask is None:
            return None
        return {e: self._with_all_levels(e, f) for e, f in factors.items()}, mask, chunk

    def _with_all_levels(self, expression: Expression, factor: EvaluatedFactor) -> EvaluatedFactor:
        if not isinstance(factor, Categorical):
            return factor
        levels = self.levels[expression]
        position = object_index(levels).get_indexer(object_index(factor.levels))
        return replace(factor, codes=np.append(position, -1)[factor.codes], levels=levels)

    def sample(self, data: object, notes: ChunkNotes) -> Sample | None:
        """A chunk's share of the sample, or None if it has no usable rows."""
        found = self.factors(data, notes)
        if found is None:
            return None
        factors, mask, chunk = found
        sample = assemble(self.parsed, factors, mask, chunk.scope, index=None, cells=self.cells)
        groups = chunk.groupings(sample.kept)
        sample.block.effects = tuple(groups[names] for names in self.effects)
        if self.cluster_codes is not None:
            sample.block.clusters = self.cluster_codes.of(groups[tuple(self.clusters)])
        sample.block.is_whole = False
        return sample


def _column_name(name: object, header: FrameReader) -> str:
    if not isinstance(name, str):
        raise InputError(
            "With data larger than memory, weights, frequencies and clusters name columns."
        )
    if name not in header.names:
        raise unknown("column", name, header.names)
    return name
