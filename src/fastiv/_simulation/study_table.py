"""The Monte Carlo table of a paper, with a panel for each statistic."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._errors import InputError, check_choice, check_level
from fastiv._estimators.base import one_or_several
from fastiv._report.own_rows import Entries, own_rows
from fastiv._report.summary import Summary
from fastiv._simulation import summaries
from fastiv._simulation.study import Studies, Study

_OF_SETS = {
    "set_coverage": "coverage",
    "median_length": "median_length",
    "unbounded": "unbounded",
    "empty": "empty",
}
_OF_TESTS = ("size", "rejections", "adjusted_rejections")
_DEFAULT = (
    "median_bias",
    "nine_decile_range",
    "interval_coverage",
    "rejections",
    "set_coverage",
    "median_length",
)
_HEADINGS = {
    "iqr": "Interquartile range",
    "sd": "Standard deviation",
    "mse": "MSE",
    "rmse": "RMSE",
    "nine_decile_range": "Nine-decile range",
    "reps": "Replications",
    "unbounded": "Share unbounded",
    "empty": "Share empty",
}


class _Line(NamedTuple):
    """One design's figures in one panel, by the methods' labels."""

    heading: str
    values: pd.Series
    errors: pd.Series | None


_BLANK = _Line("", pd.Series(dtype=float), None)


def as_studies(given: object) -> Studies | None:
    """A study, several, or a dict or list of them, as `Studies`. None for anything else."""
    if isinstance(given, Studies):
        return given
    labels = list(given) if isinstance(given, Mapping) else None
    parts = one_or_several(given.values() if isinstance(given, Mapping) else given)
    studies = [each for each in parts if isinstance(each, Study)]
    return Studies(studies, labels) if studies and len(studies) == len(parts) else None


def design_labels(studies: Studies) -> list[str]:
    """A name for each design: its label, or else the settings in which it differs from others."""
    if studies._labels is not None:
        return list(map(str, studies._labels))
    every = [{name: _text(value) for name, value in s._results.settings.items()} for s in studies]
    labels = [
        ", ".join(
            value if name == "design" else f"{name}={value}"
            for name, value in own.items()
            if any(other.get(name) != value for other in every)
        )
        or own["design"]
        for own in every
    ]
    is_distinct = len(set(labels)) == len(labels)
    return labels if is_distinct else [f"{label} ({j})" for j, label in enumerate(labels, 1)]


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:g}" if isinstance(value, float) else str(getattr(value, "__name__", value))


def _heading(name: str) -> str:
    return _HEADINGS.get(name, name.replace("_", " ").capitalize())


def _lines(
    study: Study, terms: Mapping[str | None, str], names: Sequence[str], level: float
) -> Iterator[_Line]:
    """One study's part of every panel."""
    estimators = functools.cache(lambda term: study.summary(level, term=term))
    for name in names:
        if name in _OF_TESTS:
            yield from _of_tests(study, name, 1 - level)
        elif name in _OF_SETS:
            sets = study.set_summary()
            yield _Line(_heading(name), sets[_OF_SETS[name]], sets[f"{_OF_SETS[name]}_se"])
        else:
            for term, label in terms.items():
                table = estimators(term)
                known = [each for each in table if not each.endswith("_se")]
                check_choice("statistic", name, [*known, *_OF_TESTS, *_OF_SETS])
                heading = _heading(name) + f", {label}" * bool(label)
                yield _Line(heading, table[name], table.get(f"{name}_se"))


def _of_tests(study: Study, name: str, size: float) -> Iterator[_Line]:
    results, is_adjusted = study._results, name == "adjusted_rejections"
    if name == "size" or (name == "rejections" and not results.has_own_nulls):
        yield _Line(f"Size at {100 * size:g}%", *summaries.sizes(results, size))
        return
    rates, errors = summaries.of_tests(results, size, is_adjusted)
    for j, null in enumerate(rates.index):
        kind = "Size-adjusted rejections" if is_adjusted else "Rejections"
        yield _Line(f"{kind} of {_text(null)} at {100 * size:g}%", rates.iloc[j], errors.iloc[j])


def _cell(figures: pd.Series | None, method: str, digits: int, style: str) -> str:
    value = math.nan if figures is None else figures.get(method, math.nan)
    if isinstance(value, (int, np.integer)):
        return style.format(f"{value:,}")
    return "" if math.isnan(value) else style.format(f"{value:z.{digits}f}")


def table_of_studies(
    studies: Studies,
    terms: str | Sequence[str] | Mapping[str, str] | None,
    statistics: str | Sequence[str] | None,
    designs: str,
    level: float,
    errors: bool,
    digits: int,
    rows: Mapping[str, Entries] | None,
    title: str,
) -> Summary:
    """The `table` of several studies."""
    check_choice("designs", designs, ("rows", "columns"))
    names: tuple[str, ...] = one_or_several(_DEFAULT if statistics is None else statistics)
    shown: dict[str | None, str] = {None: ""} if terms is None else {}
    named: tuple[str, ...] = one_or_several(() if terms is None else terms)
    for term in named:
        shown[term] = str(terms[term]) if isinstance(terms, Mapping) else term
    labels, panels = design_labels(studies), dict[str, dict[int, _Line]]()
    for j, study in enumerate(studies):
        for line in _lines(study, shown, names, check_level(level)):
            if len(line.values):
                panels.setdefault(line.heading, {})[j] = line
    if not panels:
        raise InputError("These studies have none of the statistics that the table is to show.")

    header: list[str] = []
    current: list[str] = []  # the latest headings of the columns
    body: list[list[str]] = []
    rules = []
    for heading, panel in panels.items():
        methods = list(dict.fromkeys(m for line in panel.values() for m in line.values.index))
        lines = [panel.get(j, _BLANK) for j in range(len(labels))]
        values = [[_cell(line.values, m, digits, "{}") for m in methods] for line in lines]
        doubts = [[_cell(line.errors, m, digits, "({})") for m in methods] for line in lines]
        down, across = (labels, methods) if designs == "rows" else (methods, labels)
        if designs == "columns":
            values, doubts = (list(map(list, zip(*each, strict=True))) for each in (values, doubts))
        rules.append(len(body))
        is_headed = not header or across == current == header
        header, current = header or across, across
        body.append([heading] if is_headed else [heading, *across])
        for label, own, its_errors in zip(down, values, doubts, strict=True):
            body += [[label, *own], *[["", *its_errors]] * (errors and any(its_errors))]
    if rows:
        rules.append(len(body))
        body += own_rows(rows, header, digits)
    width = 1 + max(len(header), *(len(row) - 1 for row in body))
    first, *rest = ([*row, *[""] * (width - len(row))] for row in (["", *header], *body))
    return Summary(title, (), first, rest, _notes(studies, labels, errors), rules=rules[1:])


def _notes(studies: Studies, labels: Sequence[str], errors: bool) -> list[str]:
    """The notes under the table: the replications, and what was left out of them."""
    counts = sorted({study._results.count for study in studies})
    amount = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
    notes = [f"{amount} replications." + " Monte Carlo standard errors in parentheses." * errors]
    for label, study in zip(labels, studies, strict=True):
        failed = summaries.failure_counts(study._results, study._results.keys)
        if failed:
            listed = ", ".join(f"{method} {count:,}" for method, count in failed.items())
            notes.append(f"Failures that are left out in {label}: {listed}.")
        notes += [f"{label} was interrupted."] * study.interrupted
    return notes
