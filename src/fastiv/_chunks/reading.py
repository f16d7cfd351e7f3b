"""From one data frame to its share of the sample, coded as the whole sample is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fastiv import _machine
from fastiv._algebra.groups import Groups
from fastiv._chunks.passes import changed, other_columns
from fastiv._chunks.row_wise import is_row_wise
from fastiv._data.encoding import Cells, Factors
from fastiv._data.factors import Categorical, Evaluated, Evaluator
from fastiv._data.formula import Expression, ParsedFormula
from fastiv._data.frames import FrameReader
from fastiv._data.from_formula import assemble
from fastiv._data.sample import NoRows, RowMask, Sample
from fastiv._errors import InputError, listing
from fastiv._types import Mask
from fastiv.kernels.checksum import checksum


@dataclass
class Notes:
    """What the first pass learnt of one chunk."""

    size: int
    names: frozenset[Any]  # of all its columns
    fingerprint: tuple[int, ...] = ()
    nobs: int = 0
    given: dict[Expression, Evaluated] = field(default_factory=dict)  # whole-column transforms
    given_missing: Mask | None = None  # the rows on which they are missing


class Chunk:
    """One data frame, with the columns in use read once."""

    def __init__(self, reader: "Reader", data: Any, notes: Notes | None) -> None:
        self.reader, frame = reader, FrameReader(data)
        self.notes = Notes(len(frame), frozenset(frame.names))
        if notes:
            self.notes.given, self.notes.given_missing = notes.given, notes.given_missing
        if notes and notes.names != self.notes.names:
            raise changed(f"a chunk has other columns ({listing(notes.names ^ self.notes.names)})")
        if len(frame) and not self.notes.names.issuperset(reader.columns):
            raise other_columns(self.notes.names ^ reader.names)
        self.columns = {name: frame[name] for name in reader.columns if len(frame)}
        sums = dict(zip(self.columns, _fingerprints(list(self.columns.values())), strict=True))
        self.notes.fingerprint = tuple(total for total, _ in sums.values())
        if notes and (notes.size, notes.fingerprint) != (len(frame), self.notes.fingerprint):
            raise changed("a chunk has other rows or values")
        finite = {name for name, (_, is_finite) in sums.items() if is_finite}
        self.evaluator = Evaluator(frame, reader.context, finite)

    def new_mask(self) -> RowMask:
        reader, columns = self.reader, self.columns
        weights = None if reader.weights is None else columns[reader.weights]
        return RowMask(self.notes.size, weights, [columns[name] for name in reader.clusters], None)

    def evaluate(self) -> tuple[Factors | None, RowMask]:
        """The factors, or None if no row is usable; and the mask."""
        mask, given = self.new_mask(), self.notes.given
        mask.exclude(self.notes.given_missing)
        try:
            factors = self.evaluator.evaluate_all(self.reader.row_wise, mask)
        except NoRows:
            return None, mask
        kept = mask.kept()
        return factors | {key: factor.on_rows(kept) for key, factor in given.items()}, mask


def _fingerprints(columns: list[pd.Series]) -> list[tuple[int, bool]]:
    """Each column's checksum, and whether it is known to hold finite numbers."""
    arrays = [
        (
            c if c.dtype in (np.float64, np.int64) else pd.util.hash_pandas_object(c, index=False)
        ).to_numpy()
        for c in columns
    ]

    def work(start: int, stop: int) -> list[tuple[int, bool]]:
        sums = [(checksum(each.view(np.uint64)), each.dtype) for each in arrays[start:stop]]
        return [(total, is_finite and kind == np.float64) for (total, is_finite), kind in sums]

    parts = _machine.split(work, len(arrays), 4.0 * sum(map(len, arrays)))
    return [each for part in parts for each in part]


class Reader:
    """The formula, and what the survey has learnt of the whole: levels, cells and clusters."""

    def __init__(
        self,
        parsed: ParsedFormula,
        header: FrameReader,
        weights: Any,
        clusters: Sequence[Any],
        context: Mapping[str, Any],
    ) -> None:
        self.names = frozenset(header.names)
        self.parsed, self.weights, self.clusters = parsed, weights, list(clusters)
        labels = [*([] if weights is None else [weights]), *clusters]
        if not all(isinstance(name, str) for name in labels):
            raise InputError("With data larger than memory, weights and clusters name columns.")
        for name in labels:
            header[name]
        evaluator = Evaluator(header, context)
        used = {e: evaluator.columns_of(e) for e in parsed.expressions}
        self.columns = list(
            dict.fromkeys([*labels, *(n for each in used.values() for n in each.values())])
        )
        self.row_wise = [e for e in used if is_row_wise(e, used[e], context)]
        self.whole = {e: list(used[e].values()) for e in used if e not in self.row_wise}
        self.context = {
            name: value for e in used for name, value in evaluator.constants_of(e).items()
        }

        self.levels: dict[Expression, list[Any]] = {}
        self.cells = Cells()
        self.cluster_labels: list[pd.Index] = []  # one for each way; then the pairs of their codes

    def factors(self, data: Any, notes: Notes) -> tuple[Factors, RowMask] | None:
        chunk = Chunk(self, data, notes)
        factors, mask = chunk.evaluate() if notes.nobs else (None, None)
        if factors is None or mask is None:
            return None
        return {e: self._with_all_levels(e, factor) for e, factor in factors.items()}, mask

    def _with_all_levels(self, expression: Expression, factor: Evaluated) -> Evaluated:
        if not isinstance(factor, Categorical):
            return factor
        levels = self.levels[expression]
        position = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(factor.levels)
        return replace(factor, codes=np.append(position, -1)[factor.codes], levels=levels)

    def sample(self, data: Any, notes: Notes) -> Sample | None:
        found = self.factors(data, notes)
        if found is None:
            return None
        sample = assemble(self.parsed, *found, index=None, cells=self.cells)
        block, frame = sample.source, FrameReader(data)
        rows = slice(None) if sample.kept is None else sample.kept
        ways = [
            Groups(labels.get_indexer(frame[name].iloc[rows]), len(labels))
            for name, labels in zip(self.clusters, self.cluster_labels, strict=False)
        ]
        if len(ways) == 2:
            pairs = self.cluster_labels[2]
            ways.append(Groups(pairs.get_indexer(ways[0].pair_codes(ways[1])), len(pairs)))
        block.clusters, block.is_whole = tuple(ways), False
        return sample
