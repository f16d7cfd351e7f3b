"""The tables of a study, made from its figures."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._errors import InputError
from fastiv._sample.coefficients import labels_of
from fastiv._simulation import statistics
from fastiv._simulation.results import (
    ESTIMATE,
    KW,
    NUMBER,
    PVALUE,
    PVALUES,
    SET,
    T_DF,
    TRUE_PVALUE,
    Key,
    Results,
    united,
)
from fastiv._types import Array, Mask

type _Row = dict[str, float]

_FIGURES = {"estimator": {ESTIMATE}, "test": {PVALUE, PVALUES}, "set": {SET}}


def of_kind(results: Results, kind: str) -> list[Key]:
    """The estimators, tests or sets. The user's function is whatever it has returned."""
    named = {key: set(results.names(key)) - {KW, T_DF} for key in results.keys}
    return [
        key
        for key, names in named.items()
        if (names & _FIGURES[kind] if names else key.role == kind)
    ]


def labels(keys: Sequence[Key], kind: str) -> pd.Index:
    return pd.Index([key.label for key in keys], name=kind)


def by_replication(results: Results, columns: Sequence[Array], names: pd.Index) -> pd.DataFrame:
    """A frame with a row for each replication."""
    spans = united(stretch.span for stretch in results.stretches)
    numbers = np.concatenate([np.arange(span.start, span.stop) for span in spans or [range(0)]])
    values = np.column_stack(columns) if columns else np.empty((len(numbers), 0))
    return pd.DataFrame(values, pd.Index(numbers, name="replication"), names, copy=False)


def has_negative_error(results: Results, key: Key) -> bool:
    """Whether a function's second number is sometimes negative, and so is never an error."""
    figures = (stretch.records[key].figures for stretch in results.stretches)
    return any((each[ESTIMATE][:, 1] < 0).any() for each in figures if ESTIMATE in each)


def estimates_and_errors(results: Results, key: Key) -> Array:
    """An estimator's estimates and their standard errors, as two rows."""
    pairs = results.figure(key, ESTIMATE, (2,))
    if has_negative_error(results, key):
        pairs[:, 1] = np.nan
    return pairs.T


def _row(has_result: Mask, measured: Mapping[str, statistics.Measured], **counts: int) -> _Row:
    return {
        "reps": int(has_result.sum()),
        "failures": int((~has_result).sum()),
        **counts,
        **{name: each.value for name, each in measured.items()},
        **{f"{name}_se": each.error for name, each in measured.items()},
    }


def _frame(rows: Sequence[_Row], index: pd.Index, blank: _Row) -> pd.DataFrame:
    """A table, which has the columns of a ``blank`` row if it has no rows."""
    return pd.DataFrame(rows, index, None if rows else list(blank))


class _Measures(NamedTuple):
    """One estimator's statistics, and the replications that they come from."""

    measured: dict[str, statistics.Measured]
    has_estimate: Mask
    no_std_error: int

    def row(self, base: _Measures | None) -> _Row:
        """Its row of a summary, with the spreads relative to those of ``base`` if there is one."""
        measured = dict(self.measured)
        if base is not None:
            for name in statistics.SPREADS:
                measured[f"relative_{name}"] = statistics.ratio(
                    measured[name], self.has_estimate, base.measured[name], base.has_estimate
                )
        return _row(self.has_estimate, measured, no_std_error=self.no_std_error)


def of_estimators(
    results: Results, level: float, tail: float, relative_to: str | None
) -> pd.DataFrame:
    """The frame of `Study.summary`."""
    keys = of_kind(results, "estimator")
    has_sizes = any(KW in results.names(key) for key in keys)

    def measures(key: Key, own: Results = results) -> _Measures:
        estimates, errors = estimates_and_errors(own, key)
        has_estimate = ~np.isnan(estimates)
        kept = estimates[has_estimate], errors[has_estimate], own.figure(key, T_DF)[has_estimate]
        measured = statistics.describe(*kept, results.truth[0], level, tail)
        if has_sizes:
            sizes = map(statistics.mean, own.figure(key, KW, (2,))[has_estimate].T)
            measured.update(zip(("kw_plus", "kw_minus"), sizes, strict=True))
        return _Measures(measured, has_estimate, int(np.isnan(errors[has_estimate]).sum()))

    base = next((measures(key) for key in keys if key.label == relative_to), None)
    blank = {} if keys else measures(Key("", "", ""), results.completed([])).row(None)
    return _frame([measures(key).row(base) for key in keys], labels(keys, "estimator"), blank)


def null_index(results: Results) -> pd.Index:
    """The labels of the nulls: numbers, or tuples if each is of several coefficients."""
    if len(results.nulls[0]) <= 1:
        return pd.Index([null[0] if null else np.nan for null in results.nulls], name="null")
    names = labels_of(results.nulls[0]) or results.terms[: len(results.nulls[0])] or None
    return pd.MultiIndex.from_tuples(list(map(tuple, results.nulls)), names=names)


def pvalues(results: Results, key: Key) -> Array:
    """A test's p-values as [replication, null]. One that takes no null is the same at each."""
    if PVALUES in results.names(key):
        return results.figure(key, PVALUES, (len(results.nulls),))
    own = results.figure(key, PVALUE)
    return np.broadcast_to(own[:, None], (len(own), len(results.nulls)))


def of_tests(results: Results, level: float, is_adjusted: bool) -> list[pd.DataFrame]:
    """The rates of rejection, and their Monte Carlo errors."""
    keys = of_kind(results, "test")
    found = np.full((2, len(results.nulls), len(keys)), np.nan)
    for j, key in enumerate(keys):
        table, at_truth = pvalues(results, key), _at_truth(results, key) if is_adjusted else None
        has_result = ~np.isnan(table[:, 0])
        for i, column in enumerate(table.T):
            if not is_adjusted:
                found[:, i, j] = statistics.rejection(column[has_result], level)[:2]
            elif at_truth is not None:
                both = column[has_result], at_truth[has_result]
                found[:, i, j] = statistics.adjusted_rejection(*both, level)[:2]
    return [pd.DataFrame(each, null_index(results), labels(keys, "test")) for each in found]


def sizes(results: Results, level: float) -> tuple[pd.Series, pd.Series]:
    """The rates at which the tests reject the truth, and their Monte Carlo errors."""
    keys, found = of_kind(results, "test"), []
    for key in keys:
        if (own := _at_truth(results, key)) is None:
            own = results.figure(key, PVALUE)
        found.append(statistics.rejection(own[~np.isnan(own)], level)[:2])
    rates, errors = np.reshape(found, (-1, 2)).T
    return pd.Series(rates, labels(keys, "test")), pd.Series(errors, labels(keys, "test"))


def _at_truth(results: Results, key: Key) -> Array | None:
    """A test's p-values at the truth, or None if it takes no null."""
    names = results.names(key)
    if TRUE_PVALUE in names:
        return results.figure(key, TRUE_PVALUE)
    if PVALUES not in names:
        return None
    if results.has_own_nulls:
        raise InputError(
            f"The size of {key.label!r} is not known, since simulate was not given the truth of "
            "every coefficient that it tests."
        )
    return pvalues(results, key)[:, 0]


def of_sets(results: Results) -> pd.DataFrame:
    """The frame of `Study.set_summary`."""

    def row(figures: Array) -> _Row:
        has_set = ~np.isnan(figures[:, 1])
        return _row(has_set, statistics.describe_sets(*figures[has_set].T))

    keys = of_kind(results, "set")
    rows = [row(results.figure(key, SET, (3,))) for key in keys]
    return _frame(rows, labels(keys, "set"), row(np.empty((0, 3))))


def numbers(results: Results) -> pd.DataFrame:
    """The named numbers of the user's functions, by replication."""
    found = [
        (key, name)
        for key in results.keys
        for name in results.names(key)
        if name.startswith(NUMBER)
    ]
    levels = [key.label for key, _ in found], [name.removeprefix(NUMBER) for _, name in found]
    columns = pd.MultiIndex.from_arrays(levels, names=["function", "number"])
    return by_replication(results, [results.figure(*each) for each in found], columns)


@np.errstate(all="ignore")  # the numbers may be infinite
def of_numbers(results: Results) -> pd.DataFrame:
    """The frame of `Study.number_summary`."""

    def row(values: Array) -> _Row:
        has_value = ~np.isnan(values)
        kept = values[has_value]
        return _row(has_value, {"mean": statistics.mean(kept), "median": statistics.median(kept)})

    frame = numbers(results)
    return _frame(list(map(row, frame.to_numpy().T)), frame.columns, row(np.empty(0)))


def failure_counts(results: Results, keys: Sequence[Key]) -> dict[str, int]:
    """How often each of these methods failed, if it ever did."""
    counts, plain = {}, [key.label for key in keys]
    for key in keys:
        name = key.label + f" {key.role}" * (plain.count(key.label) > 1)
        counts[name] = sum(len(stretch.records[key].failures) for stretch in results.stretches)
    return {name: count for name, count in counts.items() if count}
