"""The first passes, which learn what no single chunk can tell."""

import functools
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fastiv import _machine
from fastiv._algebra.groups import Groups
from fastiv._chunks.passes import Passes, changed, other_columns
from fastiv._chunks.reading import Chunk, Notes, Reader
from fastiv._data.encoding import Cells, encode
from fastiv._data.factors import Categorical, Evaluated, Evaluator, check_text, code_labels
from fastiv._data.formula import Expression
from fastiv._data.frames import FrameReader
from fastiv._data.from_formula import endogenous_terms
from fastiv._data.sample import NoRows, RowMask
from fastiv._errors import InputError, listing

_NO_ROWS = np.arange(0)


@dataclass
class Survey:
    notes: list[Notes]
    dropped: Counter[str] = field(default_factory=Counter)
    factors: dict[Expression, Evaluated] = field(default_factory=dict)  # without their rows
    clusters: pd.DataFrame | None = None  # the distinct labels

    def merged(self, other: "Survey") -> "Survey":
        self.notes += other.notes
        self.dropped += other.dropped
        for key, factor in other.factors.items():
            self.factors[key] = _united(key, self.factors.get(key, factor), factor)
        if other.clusters is not None:
            self.clusters = pd.concat([self.clusters, other.clusters]).drop_duplicates()
        return self


def survey(reader: Reader, passes: Passes) -> Survey:
    """Count the rows, and teach the reader the levels, cells and clusters of all the chunks."""
    notes = _whole_column_transforms(reader, passes) if reader.whole else None
    found = passes.reduce(functools.partial(_survey_chunk, reader), Survey.merged, notes)
    if found is None:
        raise changed("there were chunks, and now there are none")
    if not found.factors:
        raise NoRows()
    first, *others = [each.names for each in found.notes if each.size]
    for names in others:
        if names != first:
            raise other_columns(names ^ first)

    for expression, factor in found.factors.items():
        if isinstance(factor, Categorical):
            factor.levels = reader.levels[expression] = _ordered(factor)
            check_text(factor)
    if found.clusters is not None:
        columns = [column for _, column in found.clusters.items()]
        reader.cluster_labels = [pd.Index(column.unique()) for column in columns]
        if len(columns) == 2:
            first_way, second_way = map(Groups.of, columns)
            reader.cluster_labels.append(pd.Index(first_way.pair_codes(second_way)))
    terms = reader.parsed.controls + reader.parsed.instruments + reader.parsed.endogenous
    if any(sum(factor in reader.levels for factor in term) > 1 for term in terms):
        reader.cells = passes.reduce(functools.partial(_cells, reader), Cells.merged, found.notes)
        reader.cells.is_learning = False
    return found


def _survey_chunk(reader: Reader, data: Any, notes: Notes | None) -> Survey:
    chunk = Chunk(reader, data, notes)
    if not chunk.notes.size:
        return Survey([chunk.notes])
    factors, mask = chunk.evaluate()
    found = Survey([chunk.notes], Counter(mask.dropped()))
    if factors is not None:
        kept = mask.kept()
        chunk.notes.nobs = chunk.notes.size if kept is None else len(kept)
        found.factors = {key: factor.take(_NO_ROWS) for key, factor in factors.items()}
        if reader.clusters:
            labels = pd.DataFrame(
                {j: chunk.columns[name].array for j, name in enumerate(reader.clusters)}
            )
            found.clusters = (labels if kept is None else labels.iloc[kept]).drop_duplicates()
    return found


def _united(expression: Expression, first: Evaluated, second: Evaluated) -> Evaluated:
    if type(first) is not type(second):
        raise InputError(
            f"{expression.text!r} holds numbers in some chunks and text or categories in others."
        )
    if isinstance(first, Categorical) and isinstance(second, Categorical):
        first.levels = list(dict.fromkeys(first.levels + second.levels))
        first.order = first.order if first.order == second.order else None
    return first


def _ordered(factor: Categorical) -> list[Any]:
    """The levels in the order that the whole column would give them."""
    if factor.order is None:
        return code_labels(factor.name, pd.Series(factor.levels, dtype=object), None)[1]
    seen = set(factor.levels)
    return [level for level in factor.order if level in seen]


def _cells(reader: Reader, data: Any, notes: Notes) -> Cells | None:
    found = reader.factors(data, notes)
    if found is None:
        return None
    parsed, cells = reader.parsed, Cells(is_learning=True)
    for terms in (parsed.controls + parsed.instruments, endogenous_terms(parsed)):
        encode(terms, found[0], notes.size, cells)
    return cells


def _whole_column_transforms(reader: Reader, passes: Passes) -> list[Notes]:
    """Gather the few columns that such transforms read, evaluate them once, and cut them up."""
    names = list(dict.fromkeys(name for each in reader.whole.values() for name in each))

    def merge(first: list[Any], second: list[Any]) -> list[Any]:
        first += second
        _machine.require_memory(
            4.0 * (len(names) + 1) * sum(notes.size for notes, _, _ in first),
            f"Evaluating {listing(e.text for e in reader.whole)} on whole columns",
            "Compute it beforehand and store it as a column.",
        )
        return first

    parts = passes.reduce(functools.partial(_gather, reader, names), merge, None)
    if parts is None:
        raise changed("there were chunks, and now there are none")
    filled = [part for part in parts if part[0].size]
    if not filled:
        raise NoRows()
    frame = FrameReader(pd.concat([columns for _, columns, _ in filled], ignore_index=True))
    missing, unusable = np.concatenate([flags for _, _, flags in filled], axis=1)
    mask = RowMask(len(frame), missing | ~unusable, [], None)  # zero where the weights are
    mask.exclude(missing)
    factors = Evaluator(frame, reader.context).evaluate_all(
        list(reader.whole), mask, keep_unused=True
    )
    start = 0
    for notes, _, _ in filled:
        rows = np.arange(start, start := start + notes.size)
        notes.given = {expression: factor.take(rows) for expression, factor in factors.items()}
        notes.given_missing = None if mask.missing is None else mask.missing[rows]
    return [notes for notes, _, _ in parts]


def _gather(reader: Reader, names: list[str], data: Any, _: None) -> list[Any]:
    """A chunk's notes, those columns, and its missing and its unusable rows so far."""
    chunk = Chunk(reader, data, None)
    if not chunk.notes.size:
        return [(chunk.notes, None, None)]
    mask = chunk.new_mask()
    chunk.evaluator.exclude_incomplete(reader.row_wise, mask)
    missing = np.zeros(mask.size, dtype=bool) if mask.missing is None else mask.missing
    columns = pd.DataFrame(
        {name: chunk.columns[name].array.copy() for name in names}, range(mask.size)
    )
    return [(chunk.notes, columns, np.array([missing, mask.unusable()]))]
