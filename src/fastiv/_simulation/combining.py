"""Results made from other results: the parts of a study joined, or one coefficient taken out."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastiv._errors import InputError, listing
from fastiv._simulation.agreement import difference
from fastiv._simulation.methods import estimate_name
from fastiv._simulation.results import ESTIMATE, KW, T_DF, Record, Results, Stretch, overlap
from fastiv._simulation.storage import Saved
from fastiv._simulation.summaries import of_kind


def combined(parts: Sequence[Saved]) -> Saved:
    """The parts of one study as a whole."""
    # Those whose samples are known come first, so that all of them are compared.
    parts = sorted(parts, key=lambda part: -sum(bool(each.digest) for each in part.studies))
    for part in parts[1:]:
        if why := difference(parts[0], part) or _other_question(parts[0], part):
            raise InputError(f"These are not parts of one study: {why}.")
    studies = [_joined(same) for same in zip(*(part.studies for part in parts), strict=True)]
    return parts[0]._replace(studies=studies)


def _other_question(first: Saved, second: Saved) -> str:
    if first.labels != second.labels:
        return "their designs have different labels"
    for one, two in zip(first.studies, second.studies, strict=True):
        has_samples = one.terms and two.terms  # without which the truths have no names
        if has_samples and list(one.terms) != list(two.terms):
            return f"their coefficients are {listing(one.terms)} and {listing(two.terms)}"
        if has_samples and not np.array_equal(one.truth, two.truth, equal_nan=True):
            return f"their truths are {listing(one.truth)} and {listing(two.truth)}"
        if odd := set(one.keys) ^ set(two.keys):
            labels = listing(sorted({key.label for key in odd}))
            return f"one lacks {labels}, or has other options or nulls for it"
    return ""


def _joined(parts: Sequence[Results]) -> Results:
    stretches = [stretch for part in parts for stretch in part.stretches]
    stretches.sort(key=lambda stretch: stretch.span.start)
    for first, second in itertools.pairwise(stretches):
        if common := overlap(first.span, second.span):
            raise InputError(
                f"The parts overlap: two of them have replication {common.start:,}. Give each a "
                "start= beyond the replications of the others."
            )
    asked = [span for part in parts for span in part.asked]
    return replace(parts[0], asked=asked, stretches=stretches)


def of_term(results: Results, term: str) -> Results:
    """The estimators' results with this coefficient as their only one. They share the arrays."""
    j, keys = results.terms.index(term), of_kind(results, "estimator")
    names = {estimate_name(results.terms, j): ESTIMATE, T_DF: T_DF, KW: KW}

    def record(own: Record) -> Record:
        kept = {new: own.figures[old] for old, new in names.items() if old in own.figures}
        return Record(kept, own.failures)

    stretches = [
        Stretch(span, {key: record(records[key]) for key in keys})
        for span, records in results.stretches
    ]
    return replace(results, keys=keys, terms=[term], truth=[results.truth[j]], stretches=stretches)
