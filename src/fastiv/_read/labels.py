"""Reading a column of labels, for ``C()``, absorbed effects or clusters.

The checks look at the distinct labels, not at the rows.
"""

import datetime
import numbers
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._algebra.storage.groups import Groups, code_labels
from fastiv._errors import InputError, InputWarning, listing
from fastiv._read import text
from fastiv._read.values import as_numbers
from fastiv._types import Indices

Corrections = Mapping[Hashable, Hashable]  # what a label really is; None if it marks a gap


class Labels(NamedTuple):
    """A column of labels, as a code for each row and the distinct labels that they index."""

    codes: Indices  # -1 where missing
    distinct: np.ndarray | pd.Index

    @property
    def groups(self) -> Groups:
        return Groups(self.codes, len(self.distinct))

    def corrected(self, corrections: Corrections) -> Labels:
        """The same column, with some labels merged into others or made missing."""
        if not corrections:
            return self
        given = self.distinct.tolist()
        right = [corrections.get(label, label) for label in given]
        stay = [label for label in given if label not in corrections]
        levels = [label for label in dict.fromkeys([*stay, *right]) if label is not None]
        position = {label: j for j, label in enumerate(levels)}
        table = np.array([*(position.get(label, -1) for label in right), -1])
        return Labels(table[self.codes], object_index(levels))


def object_index(labels: Sequence[Hashable]) -> pd.Index:
    """An index of the labels as they are, in which tuples do not become levels."""
    return pd.Index(labels, dtype=object, tupleize_cols=False)


def read_labels(column: object, name: str, sort: bool = False) -> Labels:
    """Code the labels as they are given, in order of appearance unless sorted."""
    if isinstance(column, pd.MultiIndex):
        codes, distinct = pd.factorize(column.to_flat_index(), sort=sort)
        return Labels(np.where(np.min(column.codes, axis=0) < 0, -1, codes), distinct)
    try:
        values = column if type(column) is np.ndarray else pd.Series(column, copy=False)
        if isinstance(values.dtype, np.dtype) and not values.dtype.isnative:
            values = np.asarray(values).astype(values.dtype.newbyteorder("="))
        if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "f":
            values = as_numbers(values, name)  # Arrow keeps NaN apart from its own gaps
        if values.dtype == np.float16:
            values = np.asarray(values, dtype=np.float32)
        return Labels(*code_labels(values, sort=sort))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{name!r} cannot be read as one column of labels: {error}") from error


def review_labels(distinct: np.ndarray | pd.Index, name: str) -> tuple[Corrections, list[Warning]]:
    """Look for untidy labels, and return the corrections that are certain and the warnings.

    There is a warning for each kind of correction, and for each doubt that is left alone.
    """
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.dtype.categories.dtype)
    if distinct.dtype.kind not in "OSUT":
        return {}, rounded_ids(distinct, name)
    labels = distinct.tolist()
    is_all_text = pd.api.types.infer_dtype(distinct) == "string"
    words = labels if is_all_text else [label for label in labels if isinstance(label, str)]
    others = [] if is_all_text else [label for label in labels if not isinstance(label, str)]
    corrections = {**_text_duplicates(words, others), **_days_among_times(others)}
    cautions = []
    if corrections:
        word, value = next(iter(corrections.items()))
        cautions.append(
            f"{name!r} has {len(corrections):,} labels in two types, such as {value!r} and "
            f"{word!r}. Each counts as one. Give the column one type to silence this."
        )
        words = [word for word in words if word not in corrections]
    as_bytes = {str(text.decoded(each)): each for each in others if isinstance(each, bytes)}
    if as_bytes:
        words, others = [*words, *as_bytes], [o for o in others if not isinstance(o, bytes)]

    spellings = text.Spellings(words)
    markers, rest = spellings.markers()
    if markers and text.are_plain_numbers([*others[:1000], *rest[:: len(rest) // 1000 + 1]]):
        doubtful = [marker for marker in markers if text.may_be_an_answer(marker)]
        if gaps := [marker for marker in markers if marker not in doubtful]:
            corrections |= dict.fromkeys([*gaps, *(as_bytes.get(gap, gap) for gap in gaps)])
            cautions.append(
                f"{name!r} holds numbers, so {listing(gaps)} among them was read as missing. If "
                "it is a group of its own, give it a number."
            )
    else:
        doubtful = text.likely_markers(markers, rest)
    if doubtful:
        cautions.append(
            f"{name!r} has the label {listing(doubtful)}, which counts as a group like any other. "
            "If it marks a missing value, replace it with NaN, and otherwise with a name."
        )
    if twins := spellings.twins():
        cautions.append(_twins_caution(name, *twins))
    return corrections, [InputWarning(each) for each in cautions]


def _twins_caution(name: str, first: str, second: str) -> str:
    if unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second):
        how, remedy = (
            f"how an accent is stored, such as {first!a} and {second!a}",
            "normalize('NFC')",
        )
    else:
        how = f"spaces, case or zeros, such as {first!r} and {second!r}"
        remedy = "strip().str.lower()"
    return (
        f"{name!r} has labels that differ only by {how}. They count as different. If they are one, "
        f"tidy them, as with .str.{remedy}."
    )


def whole_as_int(label: Hashable) -> Hashable:
    """The label, with a whole float as an integer.

    The names of dummies then do not depend on whether a gap made the column float.
    """
    return int(label) if isinstance(label, (float, np.floating)) and label.is_integer() else label


def _text_duplicates(words: list[str], others: list[Hashable]) -> Corrections:
    """Corrections for text that spells a label also held as a number, a date or bytes."""
    if not words or not others:
        return {}
    spelt: dict[str, Hashable] = {}
    for label in others:
        written = str(text.decoded(whole_as_int(label)))
        spelt[written] = spelt[written.removesuffix(" 00:00:00")] = label
    found: dict[Hashable, Hashable] = {word: spelt[word] for word in words if word in spelt}
    read: dict[Hashable, Hashable] = {
        (isinstance(each, bool), each): each for each in others if isinstance(each, numbers.Number)
    }
    if read:
        # A reader made 7 of "007", and 7.5 of "7.50". Two such spellings are left apart.
        taken = set(found.values())
        for word in words:
            number = read.get(text.as_read(word))
            if number is not None and number not in taken:
                found[word] = number
                taken.add(number)
    return found


def _days_among_times(labels: list[Hashable]) -> Corrections:
    """Corrections for days also held as their midnight, which Python takes for different."""
    days = [label for label in labels if type(label) is datetime.date]
    known = set(labels) if 0 < len(days) < len(labels) else set()
    midnights = {day: datetime.datetime.combine(day, datetime.time()) for day in days if known}
    return {day: midnight for day, midnight in midnights.items() if midnight in known}


def rounded_ids(distinct: np.ndarray | pd.Index, name: str) -> list[Warning]:
    """A warning if the labels are whole floats too large for their type to tell apart."""
    if distinct.dtype.kind != "f" or not len(distinct):
        return []
    values = np.asarray(distinct)
    values, limit = values[np.isfinite(values)], 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if np.abs(values).max(initial=0) <= limit or (values % 1).any():
        return []
    return [
        InputWarning(
            f"{name!r} holds ids too long for its type, {values.dtype}, so different ones may have "
            "been rounded to the same label. Read them as integers or as text."
        )
    ]
