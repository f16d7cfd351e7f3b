"""The regression table of a paper, with one column for each fit."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from fastiv._errors import InputError, unknown
from fastiv._estimators.base import one_or_several
from fastiv._read.product_names import NameFinder, distinct_names
from fastiv._report.comparison import Comparison
from fastiv._report.data_facts import ignores_dependence
from fastiv._report.own_rows import Entries, own_rows
from fastiv._report.result import Result
from fastiv._report.summary import Summary

_STAR_LEVELS = (0.1, 0.05, 0.01)

Fact = tuple[str, str]  # the name of a row, and one column's entry in it


def table_of_fits(
    results: Mapping[str, Result],
    terms: str | Sequence[str] | Mapping[str, str] | None,
    digits: int,
    stars: bool,
    rows: Mapping[str, Entries] | None,
    title: str,
) -> Summary:
    """The `table` of several fits."""
    labels = results._labels if isinstance(results, Comparison) else list(results)
    fits = [results.get(label) for label in labels]  # None for one that failed

    body = []
    shown = _labelled_terms(terms, list(results.values()))
    cells = [{} if fit is None else _coefficients(fit, shown, digits, stars) for fit in fits]
    for term, label in shown.items():
        estimates, errors = zip(*(column.get(term, ("", "")) for column in cells), strict=True)
        body += [[label, *estimates], ["", *errors]]
    rule = len(body)
    effects = distinct_names(fit._description.effects for fit in results.values())
    absorbed = functools.partial(_effects, effects)
    for facts in (_method, absorbed, _size, _clusters, _instruments, _strength, _j, _j_pvalue):
        body += _fact_rows(facts, fits)
    body += own_rows({} if rows is None else rows, labels, digits)
    header = ["", *map(str, labels)]
    return Summary(title, (), header, body, _notes(results, stars), rules=(rule,), centred=True)


def check_results(caller: str, results: object) -> Mapping[str, Result]:
    """Refuse anything but a mapping of results, in the name of the function ``caller``."""
    if not isinstance(results, Mapping) or not results:
        raise InputError(f"{caller} takes the answer of model.compare, or a dict of results.")
    for label, result in results.items():
        if not isinstance(result, Result):
            raise InputError(
                f"{caller} takes the results of fits, but {label!r} is a {type(result).__name__}."
            )
    return results


def main_terms(results: Iterable[Result]) -> list[str]:
    """The coefficients that a table shows by default.

    These are the endogenous regressors, then the coefficients of plain regressions, with the
    intercept last.
    """
    models = [result._description for result in results]
    endogenous = [data.coefficients[: data.n_endogenous] for data in models]
    plain = distinct_names(data.coefficients for data in models if not data.n_endogenous)
    return distinct_names([*endogenous, sorted(plain, key="Intercept".__eq__)])


def check_terms(terms: Iterable[object], results: Iterable[Result]) -> None:
    """Refuse a coefficient that none of the fits has."""
    names = [result._description.coefficients for result in results]
    finders = list(map(NameFinder, names))
    for term in terms:
        if not isinstance(term, str) or all(each.find(term) is None for each in finders):
            raise unknown("term", term, distinct_names(names))


def _labelled_terms(
    terms: str | Sequence[str] | Mapping[str, str] | None, results: Sequence[Result]
) -> dict[str, str]:
    """The coefficients to show, each with its label."""
    if terms is None:
        return {term: term for term in main_terms(results)}
    names: tuple[str, ...] = one_or_several(terms)
    if not names:
        raise InputError("terms must name at least one coefficient.")
    check_terms(names, results)
    return {term: str(terms[term]) if isinstance(terms, Mapping) else term for term in names}


def _coefficients(
    fit: Result, terms: Iterable[str], digits: int, stars: bool
) -> dict[str, tuple[str, str]]:
    """The two cells of each term that the fit has: its estimate, and its error in parentheses."""
    names, cells = fit._description.coefficients, {}
    figures = dict(
        zip(names, zip(fit.params, fit.std_errors, fit.pvalues, strict=True), strict=True)
    )
    finder = NameFinder(names)
    for term in terms:
        if (own := finder.find(term)) is None:
            continue
        b, se, p = figures[own]
        is_tiny = se > 0 and round(se, digits) == 0
        style = f".{max(digits - 1, 1)}e" if is_tiny else f".{digits}f"
        marks = "*" * sum(p < level for level in _STAR_LEVELS) if stars else ""
        cells[term] = f"{b:{style}}{marks}", f"({se:{style}})"
    return cells


def _fact_rows(
    facts: Callable[[Result], Iterator[Fact]], fits: Sequence[Result | None]
) -> list[list[str]]:
    """The rows of the table's foot for one kind of fact.

    Each name that some column has gets a row, so that unlike statistics never share one.
    """
    columns = [{} if fit is None else dict(facts(fit)) for fit in fits]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[name, *(column.get(name, "") for column in columns)] for name in names]
    return [row for row in rows if any(row[1:])]


def _method(fit: Result) -> Iterator[Fact]:
    """The facts that say what was fitted. Like the next few, it yields rows of the foot."""
    yield "Outcome", fit._description.outcome if _is_linear(fit) else ""
    yield "Estimator", fit._fitted._short_name
    yield "Covariance", fit.cov_type
    if fit._estimate.weight:
        yield "Moment covariance", fit._description.dependence_name


def _is_linear(fit: Result) -> bool:
    """Is this a fit of a `Model`? Only a `MomentModel` has instruments but no first stage."""
    return not (fit._uses_instruments and fit._strength_figure is None)


def _effects(names: Sequence[str], fit: Result) -> Iterator[Fact]:
    """Which of the table's absorbed effects this fit has."""
    finder = NameFinder(fit._description.effects)
    for name in names:
        yield f"{name} effects", "" if finder.find(name) is None else "yes"


def _size(fit: Result) -> Iterator[Fact]:
    yield "N", f"{fit.nobs:,}"
    if fit._description.weighted:
        yield "Weighted", "yes"


def _clusters(fit: Result) -> Iterator[Fact]:
    if fit._estimate.clustered:
        yield "Clusters", " and ".join(f"{n:,}" for n in fit._description.cluster_counts)


def _instruments(fit: Result) -> Iterator[Fact]:
    if fit._uses_instruments:
        yield "Instruments" if _is_linear(fit) else "Moments", f"{fit.n_instruments:,}"


def _strength(fit: Result) -> Iterator[Fact]:
    """The first-stage F, under a name that says which one it is."""
    if fit._strength_figure is not None:
        name, value = fit._strength_figure
        yield f"First-stage F ({name.removesuffix(' F')})", f"{value:,.2f}"


def _j(fit: Result) -> Iterator[Fact]:
    """The overidentification statistic, under a name that says which one it is."""
    test = fit.j_stat
    if not math.isnan(test.statistic):
        yield "J ({})".format(test.name.removesuffix("'s J")), f"{test.statistic:,.2f}"


def _j_pvalue(fit: Result) -> Iterator[Fact]:
    if not math.isnan(fit.j_stat.pvalue):
        yield "p-value of J", f"{fit.j_stat.pvalue:.3f}"


def _notes(results: Mapping[str, Result], stars: bool) -> list[str]:
    """The notes under the table: the legend, and what would make a figure misleading."""
    legend = ", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(_STAR_LEVELS, 1))
    notes = ["Standard errors in parentheses." + f" {legend}." * bool(stars)]
    failures = results.failures if isinstance(results, Comparison) else {}
    notes += [f"Column {label} could not be fitted. {why}" for label, why in failures.items()]
    for label, fit in results.items():
        if not fit.converged:
            notes.append(f"Column {label} did not converge.")
        notes += [f"Column {label}: {doubt}" for doubt in fit._estimate.variance_warnings]
        if ignores_dependence(fit._description, fit._strength_figure):
            notes.append(f"Column {label}: its F assumes independent rows, unlike its model.")
    return notes
