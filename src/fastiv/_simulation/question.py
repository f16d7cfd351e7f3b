"""The truth and the nulls of a study, matched to the coefficients of its samples."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from fastiv._errors import InputError, check_number, listing, unknown
from fastiv._sample.coefficients import (
    CoefficientsLike,
    Labelled,
    in_order,
    labels_of,
    read_coefficients,
)
from fastiv._simulation.design import Draw, Unusable
from fastiv._simulation.results import PVALUES, TRUE_PVALUE
from fastiv._types import Array, Indices

type Values = tuple[float, ...]  # of the leading coefficients, or `Labelled` with their names
type Terms = tuple[str, ...]


class Nulls(NamedTuple):
    """The distinct hypotheses that a test is run at."""

    values: Array  # [hypothesis, tested coefficient]
    places: Indices  # of the study's nulls among them, and then of the truth if it is needed too
    asked: int  # the number of the study's nulls

    def figures(self, pvalues: Array) -> dict[str, Array]:
        """The figures of a test that has these p-values along the last axis."""
        found = {PVALUES: pvalues[..., self.places[: self.asked]]}
        has_truth = len(self.places) > self.asked
        return found | {TRUE_PVALUE: pvalues[..., self.places[-1]]} if has_truth else found


@dataclass(frozen=True)
class Question:
    """One design's true coefficients, and the nulls to test. Either may be empty."""

    truth: Values
    nulls: tuple[Values, ...]
    _known: dict[tuple[Terms, Terms], Nulls] = field(default_factory=dict, repr=False)

    @property
    def rows(self) -> tuple[Values, ...]:
        """The nulls, which by default are the truth."""
        return self.nulls or (self.truth,)

    @property
    def leading_truth(self) -> Values:
        """The first coefficient's truth, as far as it is known without a sample."""
        return (math.nan,) if labels_of(self.truth) or not self.truth else self.truth[:1]

    def true_values(self, terms: Terms) -> dict[str, float]:
        """The truth of each coefficient, or NaN where it is not known."""
        return dict.fromkeys(terms, math.nan) | _named("truth", self.truth, terms, terms)

    def named(self, terms: Terms) -> Terms:
        """The coefficients that the nulls name, in the model's order."""
        return tuple(term for term in terms if term in labels_of(self.rows[0]))

    def of(self, terms: Terms, tested: Terms) -> Nulls:
        """The nulls for a test of some coefficients. Those that a null omits have their truth."""
        if (terms, tested) not in self._known:
            for term in tested:
                check_term(term, terms)
            truth = self.true_values(terms)
            rows = [truth | _named("A null", null, terms, tested) for null in self.nulls] or [truth]
            if lacking := [term for term in tested if math.isnan(rows[0][term])]:
                raise Unusable(
                    f"A test needs a value for {listing(lacking)}. Give one in truth= or nulls=, "
                    "or name the coefficients to test with the option 'term'."
                )
            is_adjustable = self.nulls and not any(math.isnan(truth[term]) for term in tested)
            table = [[row[term] for term in tested] for row in rows + [truth] * bool(is_adjustable)]
            values, places = np.unique(table, axis=0, return_inverse=True)
            self._known[terms, tested] = Nulls(values, places, len(rows))
        return self._known[terms, tested]


def check_term(term: str, terms: Terms) -> None:
    """End a study that names a coefficient which it does not keep."""
    if term not in terms:
        raise Unusable(f"{unknown('term', term, terms)} A study keeps the endogenous coefficients.")


def _named(what: str, values: Values, terms: Terms, tested: Terms) -> dict[str, float]:
    """Values by coefficient. Without labels they are for those tested, or if more, for all."""
    if len(values) > len(terms):
        raise Unusable(f"{what} has {len(values)} values, but a sample has only {listing(terms)}.")
    names = labels_of(values) or (tested if len(values) <= len(tested) else terms)
    for name in labels_of(values):
        check_term(name, terms)
    return dict(zip(names, values, strict=False))


def read_nulls(given: object) -> tuple[Values, ...]:
    """Check the ``nulls`` argument of `simulate`."""
    if given is None:
        return ()
    if isinstance(given, (Mapping, pd.DataFrame)) or labels_of(given):
        assert isinstance(given, (Mapping, pd.DataFrame, pd.Series))
        try:
            columns = np.broadcast_arrays(*(np.atleast_1d(each) for _, each in given.items()))
        except ValueError:
            raise InputError("Each coefficient in nulls needs one value, or as many.") from None
        given = [dict(zip(given.keys(), row, strict=True)) for row in zip(*columns, strict=True)]
    is_many = isinstance(given, Iterable) and not isinstance(given, str) and _rank(given) != 0
    listed = cast("Iterable[CoefficientsLike]", given if is_many else [given])
    nulls = tuple(read_coefficients("nulls", each) for each in listed)
    if len({(len(null), frozenset(labels_of(null))) for null in nulls}) != 1:
        raise InputError("nulls needs at least one null, and each must have the same coefficients.")
    if not (names := labels_of(nulls[0])):
        return nulls
    ordered = (in_order("nulls", null, labels_of(null), names).tolist() for null in nulls)
    return tuple(Labelled.of(names, values) for values in ordered)


def _rank(value: object) -> int | None:
    return getattr(value, "ndim", None)


def read_truths(
    given: object, designs: Sequence[Draw], labels: Sequence[object] | None, is_grid: bool
) -> list[Values]:
    """Check the ``truth`` argument of `simulate`, and return that of each design."""
    if given is None:
        return [_own_truth(design) for design in designs]
    each = [given(design) if callable(given) else given for design in designs]
    if isinstance(given, Mapping) and labels and not given.keys().isdisjoint(labels):
        if given.keys() != set(labels):
            raise InputError(f"truth needs a value for each of the designs {listing(labels)}.")
        each = [given[label] for label in labels]
    elif is_grid and (isinstance(given, (list, tuple, range)) or type(given) is np.ndarray):
        each = np.atleast_1d(given).tolist() if type(given) is np.ndarray else list(given)
        if len(each) != len(designs):
            raise InputError(
                f"truth has {len(each)} values, for {len(designs)} designs. To give all of them "
                "the same values of several coefficients, use a dict by name."
            )
    return [_truth(value) for value in each]


def _truth(value: object) -> Values:
    if isinstance(value, (Mapping, list, tuple)) or _rank(value):
        return read_coefficients("truth", cast("CoefficientsLike", value))
    return (check_number("truth", value),)


def _own_truth(design: Draw) -> Values:
    value = getattr(design, "truth", math.nan)
    if isinstance(value, (Mapping, list, tuple)) or _rank(value):
        return _truth(value)
    return () if math.isnan(float(value)) else (float(value),)
