"""Samples derived from another: the same rows and controls, with other instruments or none."""

import numbers
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastiv._algebra.storage.joining import side_by_side
from fastiv._errors import InputError, unknown
from fastiv._sample.named_columns import NamedColumns, piece_names
from fastiv._sample.sample import Sample


def with_instruments(sample: Sample, items: Sequence[object]) -> Sample:
    """The sample with only some instruments.

    ``items`` are names or positions of instrument columns, or else terms of a formula.
    """
    names, block = sample.names, sample.block
    positions = {name: j for j, name in enumerate(names.instruments)}
    chosen, terms = set(), []
    for item in items:
        if isinstance(item, numbers.Integral) and not isinstance(item, bool):
            if not 0 <= int(item) < len(names.instruments):
                raise InputError(f"There is no instrument at position {item}.")
            chosen.add(int(item))
        elif isinstance(item, str) and item in positions:
            chosen.add(positions[item])
        elif isinstance(item, str) and sample.formula is not None:
            terms.append(item)
        else:
            raise unknown("instrument", item, positions)

    if terms and sample.formula is not None:
        # A term is coded afresh: its dummies in the model lack what earlier terms span.
        columns, names = sample.formula.recode(terms, sorted(chosen))
        names = names.with_variables(sample.names.variables, sample.names.rounded)
        columns = columns if sample.kept is None else columns.take(sample.kept)
    else:
        split, order = len(names.controls), sorted(chosen)
        columns = block.columns.select(np.concatenate([np.arange(split), split + np.array(order)]))
        instruments = [names.instruments[j] for j in order]
        names = replace(names, instruments=instruments, empty_terms=(), term_sizes=None)
    source = replace(block, columns=columns, recoded=None, names=names.columns)
    return replace(sample, source=source, names=names)


def as_regression(sample: Sample, j: int) -> Sample:
    """The sample of a plain regression of variable j on the controls and the instruments."""
    names, taken = sample.names, set(sample.names.controls)
    added = [f"{name} (instrument)" if name in taken else name for name in names.instruments]
    names = replace(
        names,
        variables=names.variables[j : j + 1],
        controls=(*names.controls, *added),
        instruments=(),
        term_sizes=None,
    )
    return sample.with_variables(sample.block.variables[:, j : j + 1], names)


def replace_instruments(sample: Sample, pieces: Sequence[NamedColumns]) -> Sample:
    """The sample with new instruments, which were built for its kept rows."""
    block, count = sample.block, len(sample.names.controls)
    controls = block.columns.select(np.arange(count)).plain() if count else None
    columns = side_by_side(([] if controls is None else [controls]) + [p.values for p in pieces])
    names = replace(sample.names, instruments=piece_names(pieces), empty_terms=(), term_sizes=None)
    source = replace(block, columns=columns, recoded=None, names=names.columns)
    return replace(sample, source=source, names=names, formula=None)
