"""The first passes, which learn what no single chunk can tell."""

import functools
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv import _machine
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.totals import SparseTotals, add
from fastiv._chunks.groupings import (
    ClusterCodes,
    Distinct,
    GroupCodes,
    Grouping,
    is_nested,
    shared_pairs,
)
from fastiv._chunks.notes import ChunkNotes, Precomputed
from fastiv._chunks.passes import Passes, changed_data_error, other_columns_error
from fastiv._chunks.reading import Chunk, ChunkReader
from fastiv._errors import InputError, listing
from fastiv._read.formula.cautions import formula_cautions, lag_cautions
from fastiv._read.formula.encoding import Cells, encode
from fastiv._read.formula.endogenous import endogenous_terms
from fastiv._read.formula.expressions import ExpressionValue, Scope
from fastiv._read.formula.factors import Categorical, EvaluatedFactor, Evaluator, check_text
from fastiv._read.formula.fitted_types import example_of
from fastiv._read.formula.learnt_state import LearntState
from fastiv._read.formula.mixed_types import Forms, clash_cautions, lost_spelling_cautions
from fastiv._read.formula.terms import Expression
from fastiv._read.frames import FrameReader
from fastiv._read.labels import object_index, read_labels, review_labels
from fastiv._read.no_rows import NoRowsError
from fastiv._read.row_mask import RowMask
from fastiv._read.text import odd_one
from fastiv._read.time_order import TimeOrder
from fastiv._types import Array, Mask

_NO_ROWS = np.arange(0)


@dataclass
class Survey:
    """The counts, levels and labels that the first pass found in some of the chunks."""

    notes: list[ChunkNotes]
    dropped: Counter[str] = field(default_factory=Counter)
    gaps: Counter[str] = field(default_factory=Counter)  # of each column
    factors: dict[Expression, EvaluatedFactor] = field(default_factory=dict)  # without their rows
    labels: dict[Grouping, Distinct] = field(default_factory=dict)  # of clusters and effects
    forms: dict[str, Forms] = field(default_factory=dict)  # of the columns that code reads
    examples: dict[str, pd.Series] = field(default_factory=dict)  # a value of each of those
    cautions: list[Warning] = field(default_factory=list)
    learnt: dict[Expression, LearntState] = field(default_factory=dict)

    def merged(self, other: Survey) -> Survey:
        """The survey of these chunks and then the other's."""
        factors = self.factors | {
            key: _united(key, self.factors.get(key, factor), factor)
            for key, factor in other.factors.items()
        }
        labels = self.labels | other.labels
        labels |= {
            key: self.labels[key].merged(other.labels[key])
            for key in self.labels.keys() & other.labels
        }
        counts = self.dropped + other.dropped, self.gaps + other.gaps
        forms = self.forms | {
            name: self.forms.get(name, each).merged(each) for name, each in other.forms.items()
        }
        notes, examples = self.notes + other.notes, other.examples | self.examples
        cautions = _each_once(self.cautions + other.cautions)
        return Survey(notes, *counts, factors, labels, forms, examples, cautions)


def _each_once(cautions: list[Warning]) -> list[Warning]:
    return list({str(each): each for each in cautions}.values())


def survey(reader: ChunkReader, passes: Passes) -> Survey:
    """Count the rows, and teach the reader the levels, cells and clusters of all the chunks."""
    found, values = _count(reader, passes)
    cautions = _review_labels(reader, found)
    if any(reader.corrections.values()):  # which may drop rows, and levels with them
        found, values = _count(reader, passes)
    for expression, factor in found.factors.items():
        if isinstance(factor, Categorical):
            factor.levels = reader.levels[expression] = _ordered(factor)
            cautions += check_text(factor, reader.corrections)
    scope = Scope(FrameReader(pd.DataFrame(columns=reader.columns)), reader.context)
    cautions += formula_cautions(reader.parsed, scope, found.factors, values)
    found.cautions = _each_once(cautions + found.cautions + clash_cautions(found.forms))
    found.examples = {n: each for n, each in found.examples.items() if not found.forms[n].clash()}

    reader.codes = {names: GroupCodes(each.frame()) for names, each in found.labels.items()}
    if reader.clusters:
        reader.cluster_codes = ClusterCodes(reader.codes[tuple(reader.clusters)], reader.ways)
    _find_constant_within(reader, passes, found)
    terms = reader.parsed.controls + reader.parsed.instruments + reader.parsed.endogenous
    if any(sum(factor in reader.levels for factor in term) > 1 for term in terms):
        cells = passes.reduce(functools.partial(_cells, reader), Cells.merged, found.notes)
        assert cells is not None  # the count found rows
        reader.cells, cells.is_learning = cells, False
    return found


def _count(reader: ChunkReader, passes: Passes) -> tuple[Survey, dict[Expression, ExpressionValue]]:
    """Survey every chunk. Also returns the values of any whole-column transforms."""
    notes, evaluator = (
        _whole_column_transforms(reader, passes) if reader.whole_column else (None, None)
    )
    found = passes.reduce(functools.partial(_survey_chunk, reader), Survey.merged, notes)
    if found is None:
        raise changed_data_error("there were chunks, and now there are none")
    if not found.factors:
        raise NoRowsError(found.gaps)
    first, *others = [each.names for each in found.notes if each.size]
    for names in others:
        if names != first:
            raise other_columns_error(names ^ first)
    if evaluator is None:
        return found, {}
    frame, found.learnt = evaluator.scope.frame, evaluator.scope.learnt
    lags = lag_cautions(evaluator.values, TimeOrder(frame.index, {}, frame), bool(reader.clusters))
    found.cautions += [*evaluator.mask.cautions.values(), *lags]
    return found, evaluator.values


def _review_labels(reader: ChunkReader, found: Survey) -> list[Warning]:
    """Check all the chunks' labels together, and give the reader its corrections."""
    distinct = {
        name: pd.Index(column if len(names) == 1 else column.unique())
        for names, each in found.labels.items()
        for name, (_, column) in zip(names, each.frame().items(), strict=True)
    }
    for expression in reader.row_wise:
        factor = found.factors[expression]
        if isinstance(factor, Categorical) and not factor.is_listed:
            distinct[factor.name] = object_index(_ordered(factor))
    cautions = []
    for name, labels in distinct.items():
        reader.corrections[name], own = review_labels(labels, name)
        cautions += own or lost_spelling_cautions(labels, name)
    return cautions


def _survey_chunk(reader: ChunkReader, data: object, notes: ChunkNotes | None) -> Survey:
    chunk = Chunk(reader, data, notes)
    if not chunk.notes.size:
        return Survey([chunk.notes])
    factors, mask = chunk.evaluate()
    found = Survey([chunk.notes], Counter(mask.dropped()), Counter(mask.gaps))
    found.forms = {name: Forms.of(chunk.columns[name]) for name in reader.in_code}
    filled = [name for name, each in found.forms.items() if each.words or each.others]
    found.examples = {name: example_of(chunk.columns[name]) for name in filled}
    found.cautions = list(mask.cautions.values())
    if factors is not None:
        kept = mask.kept()
        chunk.notes.nobs = mask.count(~mask.unusable())
        found.factors = {key: factor.take(_NO_ROWS) for key, factor in factors.items()}
        found.labels = {
            names: Distinct.of(names, [chunk.labels[name] for name in names], kept)
            for names in reader.groupings
        }
    return found


def _united(
    expression: Expression, first: EvaluatedFactor, second: EvaluatedFactor
) -> EvaluatedFactor:
    """One factor with the levels that it has in either of two chunks."""
    if type(first) is not type(second):
        word = odd_one(getattr(first, "levels", []) + getattr(second, "levels", []))
        example = "" if word is None else f", such as {word!r}"
        raise InputError(
            f"{expression.text!r} holds numbers in some chunks and text or categories in others"
            f"{example}. Give it one type, as with read_csv's na_values= or dtype=."
        )
    if isinstance(first, Categorical) and isinstance(second, Categorical):
        levels = list(dict.fromkeys(first.levels + second.levels))
        return replace(
            first, levels=levels, order=first.order if first.order == second.order else None
        )
    return first


def _ordered(factor: Categorical) -> list[Hashable]:
    """The levels in the order that the whole column would give them."""
    if factor.order is None:
        column = pd.Series(factor.levels, dtype=object)
        return read_labels(column, factor.name, sort=True).distinct.tolist()
    seen = set(factor.levels)
    return [level for level in factor.order if level in seen]


def _find_constant_within(reader: ChunkReader, passes: Passes, found: Survey) -> None:
    """Tell the reader which endogenous categories are constant within each absorbed factor."""
    categorical = {e for term in reader.parsed.endogenous for e in term if e in reader.levels}
    pairs = [(j, e) for j in range(len(reader.effects)) for e in categorical]

    def tables(data: object, notes: ChunkNotes | None) -> tuple[SparseTotals, ...] | None:
        assert notes is not None
        if (evaluated := reader.factors(data, notes)) is None:
            return None
        factors, mask, chunk = evaluated
        rows, effects = ~mask.unusable(), chunk.groupings(mask.kept())
        own = {
            e: Groups(f.codes[rows], len(f.levels))
            for e, f in factors.items()
            if isinstance(f, Categorical)
        }
        return tuple(shared_pairs(effects[reader.effects[j]], own[e]) for j, e in pairs)

    totals = passes.reduce(tables, add, found.notes) if pairs else None
    for (j, expression), table in zip(pairs, totals or (), strict=True):
        reader.constant_within[j] |= {expression} if is_nested(table) else set()


def _cells(reader: ChunkReader, data: object, notes: ChunkNotes | None) -> Cells | None:
    """The cells of the formula's interactions that occur in one chunk."""
    assert notes is not None
    found = reader.factors(data, notes)
    if found is None:
        return None
    (factors, mask, _), parsed, cells = found, reader.parsed, Cells(is_learning=True)
    for terms in (parsed.controls + parsed.instruments, endogenous_terms(parsed, factors, mask)):
        encode(terms, factors, notes.size, cells)
    return cells


class _Gathered(NamedTuple):
    """What the whole-column transforms need of one chunk."""

    notes: ChunkNotes
    columns: pd.DataFrame
    missing: Mask
    unusable: Mask
    copies: Array | None = None


def _whole_column_transforms(
    reader: ChunkReader, passes: Passes
) -> tuple[list[ChunkNotes], Evaluator]:
    """Evaluate the transforms that need whole columns, and note each chunk's share.

    Gather the few columns that such transforms read, evaluate them once, and cut them up.
    """
    names = list(dict.fromkeys(name for each in reader.whole_column.values() for name in each))

    def merge(first: list[_Gathered], second: list[_Gathered]) -> list[_Gathered]:
        both = first + second
        _machine.require_memory(
            4.0 * (len(names) + 1) * sum(part.notes.size for part in both),
            f"Evaluating {listing(e.text for e in reader.whole_column)} on whole columns",
            "Compute it beforehand and store it as a column.",
        )
        return both

    parts = passes.reduce(functools.partial(_gather, reader, names), merge, None)
    if parts is None:
        raise changed_data_error("there were chunks, and now there are none")
    filled = [part for part in parts if part.notes.size]
    if not filled:
        raise NoRowsError()
    index = filled[0].columns.index  # mere row numbers may start again in each chunk
    is_numbering = index.name is None and index.dtype.kind in "iu"
    frame = FrameReader(pd.concat([part.columns for part in filled], ignore_index=is_numbering))
    missing = np.concatenate([part.missing for part in filled])
    unusable = np.concatenate([part.unusable for part in filled])
    counted = [part.copies for part in filled if part.copies is not None]
    copies = np.concatenate(counted) if counted else None
    weights = missing | ~unusable  # zero where the model's are
    mask = RowMask(len(frame), weights, [], None, frequencies=copies)
    mask.exclude(missing, "other columns")
    evaluator = Evaluator(Scope(frame, reader.context), mask)
    factors, start = evaluator.evaluate_all(list(reader.whole_column)), 0
    for part in filled:
        rows = np.arange(start, start := start + part.notes.size)
        precomputed = part.notes.precomputed
        assert precomputed is not None
        precomputed.factors = {key: factor.take(rows) for key, factor in factors.items()}
        precomputed.missing = None if mask.missing is None else mask.missing[rows] & ~part.missing
    return [part.notes for part in parts], evaluator


def _gather(
    reader: ChunkReader, names: list[str], data: object, _: ChunkNotes | None
) -> list[_Gathered]:
    chunk = Chunk(reader, data, None)
    if not chunk.notes.size:
        return [_Gathered(chunk.notes, pd.DataFrame(), np.empty(0, bool), np.empty(0, bool))]
    assert chunk.hashes is not None
    chunk.notes.precomputed, evaluator = Precomputed(chunk.hashes), chunk.new_evaluator()
    evaluator.evaluate_gaps(reader.row_wise)
    mask = evaluator.mask
    missing = np.zeros(mask.size, dtype=bool) if mask.missing is None else mask.missing
    columns = pd.DataFrame(
        {name: chunk.columns[name].array.copy() for name in names}, chunk.scope.frame.row_index
    )
    return [_Gathered(chunk.notes, columns, missing, mask.unusable(), mask.copies)]
