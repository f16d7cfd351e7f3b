"""Read a column of labels: for C(), for absorbed effects and for clusters, in memory or in chunks.

The checks look at the distinct labels, not at the rows.
"""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._algebra.groups import Groups, factorize
from fastiv._data import text
from fastiv._errors import InputError, InputWarning, listing
from fastiv._types import Indices

Corrections = Mapping[Hashable, Hashable]  # what a label really is; None if it marks a gap


class Labels(NamedTuple):
    codes: Indices  # -1 where missing
    distinct: np.ndarray | pd.Index

    @property
    def groups(self) -> Groups:
        return Groups(self.codes, len(self.distinct))

    def corrected(self, corrections: Corrections) -> "Labels":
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
        if values.dtype == np.float16:
            values = np.asarray(values, dtype=np.float32)
        return Labels(*factorize(values, sort=sort))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{name!r} cannot be read as one column of labels: {error}") from error


def review(distinct: np.ndarray | pd.Index, name: str) -> tuple[Corrections, list[Warning]]:
    """The corrections that are certain, and a warning for each of them and for each doubt."""
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.dtype.categories.dtype)
    if distinct.dtype.kind not in "OUT":
        return {}, _rounded_ids(distinct, name)
    labels = distinct.tolist()
    is_all_text = pd.api.types.infer_dtype(distinct) == "string"
    words = labels if is_all_text else [label for label in labels if isinstance(label, str)]
    others = [] if is_all_text else [label for label in labels if not isinstance(label, str)]
    corrections: dict[Hashable, Hashable] = dict(_second_types(words, others))
    cautions = []
    if corrections:
        word, value = next(iter(corrections.items()))
        cautions.append(
            f"{name!r} has {len(corrections):,} labels in two types, such as {value!r} and "
            f"{word!r}. Each counts as one. Give the column one type to silence this."
        )
        words = [word for word in words if word not in corrections]

    spellings = text.Spellings(words)
    markers, rest = spellings.markers()
    if markers and text.are_plain_numbers([*others[:1000], *rest[:: len(rest) // 1000 + 1]]):
        corrections |= dict.fromkeys(markers)
        cautions.append(
            f"{name!r} holds numbers, so {listing(markers)} among them was read as missing. If it "
            "is a group of its own, give it a number."
        )
    elif markers := text.telling_markers(markers, rest):
        cautions.append(
            f"{name!r} has the label {listing(markers)}, which counts as a group like any other. "
            "If it marks a missing value, replace it with NaN, and otherwise with a name."
        )
    if twins := spellings.twins():
        cautions.append(
            f"{name!r} has labels that differ only by spaces, case or zeros, such as {twins[0]!r} "
            f"and {twins[1]!r}. They count as different. If they are one, tidy them, as with "
            ".str.strip().str.lower()."
        )
    return corrections, [InputWarning(each) for each in cautions]


def plain(label: Hashable) -> Hashable:
    """3.0 is 3, so that names do not depend on whether a gap made the column float."""
    return int(label) if isinstance(label, (float, np.floating)) and label.is_integer() else label


def _second_types(words: list[str], others: list[Hashable]) -> Corrections:
    """Text that spells a label which the column also holds as a number, a date or bytes."""
    if not words or not others:
        return {}
    spelt: dict[str, Hashable] = {}
    for label in others:
        written = label.decode(errors="replace") if isinstance(label, bytes) else str(plain(label))
        spelt[written] = spelt[written.removesuffix(" 00:00:00")] = label
    found: dict[Hashable, Hashable] = {word: spelt[word] for word in words if word in spelt}
    if any(isinstance(label, numbers.Number) for label in others):
        # Where a reader took "007" for a number, it made 7. Two such spellings are left apart.
        taken = set(found.values())
        for word in words:
            number = spelt.get(text.without_zeros(word))
            if number is not None and number not in taken:
                found[word] = number
                taken.add(number)
    return found


def _rounded_ids(distinct: np.ndarray | pd.Index, name: str) -> list[Warning]:
    if distinct.dtype.kind != "f" or not len(distinct):
        return []
    values = np.asarray(distinct)
    if np.abs(values).max() <= 2.0 ** (np.finfo(values.dtype).nmant + 1) or (values % 1).any():
        return []
    return [
        InputWarning(
            f"{name!r} holds ids too long for its type, {values.dtype}, so different ones may have "
            "been rounded to the same label. Read them as integers or as text."
        )
    ]
