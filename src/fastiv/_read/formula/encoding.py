"""Turning evaluated factors into columns. Dummies are built sparse, by index arithmetic."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv import _machine
from fastiv._algebra.storage.groups import Groups, code_labels
from fastiv._algebra.storage.joining import ones
from fastiv._algebra.storage.sparse_products import from_parts
from fastiv._errors import InputError
from fastiv._read.formula import formulaic_api
from fastiv._read.formula.factors import Categorical, EvaluatedFactor, Numeric
from fastiv._read.formula.terms import Expression, Term, term_name
from fastiv._read.product_names import product_name
from fastiv._sample.named_columns import NamedColumns
from fastiv._types import Indices, Mask

Factors = Mapping[Expression, EvaluatedFactor]
Product = tuple[tuple[Expression, bool], ...]  # factors, and whether each loses a level

MOST_CATEGORICAL = 12  # in one term, whose coding considers every subset of them
_NAME_SIZE = 20  # of a column's name, in numbers


class _Coded(NamedTuple):
    """One factor of a product, as dummies (``codes``) or as dense columns (``values``)."""

    codes: Indices | None  # the column in which each row has its 1; negative for none
    values: np.ndarray | None
    names: list[str]
    levels: Indices | None = None  # each row's row of ``values``, if those are contrasts

    def on_rows(self) -> np.ndarray | None:
        """The dense columns with a row for each of the data's, or None for dummies."""
        return (
            self.values if self.values is None or self.levels is None else self.values[self.levels]
        )


class Cells:
    """The cells of each interaction that have rows in any chunk of the data.

    A cell is one combination of levels. A first pass learns them, so that all chunks then get the
    same columns.
    """

    def __init__(self, is_learning: bool = False) -> None:
        self.is_learning = is_learning
        self.known: dict[Hashable, np.ndarray] = {}

    def merged(self, other: Cells) -> Cells:
        """Add the cells that another chunk has learnt, in place."""
        for key, cells in other.known.items():
            self.known[key] = np.union1d(self.known.get(key, cells), cells)
        return self

    def place(self, key: Hashable, cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The column of each of these cells, and the cell of each column."""
        if self.is_learning:
            self.known[key] = np.unique(cells)
        columns = self.known.get(key)
        return (
            (cells, np.arange(count)) if columns is None else (columns.searchsorted(cells), columns)
        )


def encode(
    terms: Sequence[Term], factors: Factors, size: int, cells: Cells | None = None
) -> list[list[NamedColumns]]:
    """The columns of each term, without what earlier terms span by construction."""
    codings = _codings(terms, factors)
    parts = [product for products in codings.values() for product in products]
    coded = {key: _coded(factors[key[0]], key[1]) for key in dict.fromkeys(itertools.chain(*parts))}
    _require_memory([[coded[key] for key in product] for product in parts], size)
    encoded = []
    for term in terms:
        products = [
            _product(product, [coded[key] for key in product], size, cells)
            for product in codings.pop(term, [])
        ]
        encoded.append([piece for piece in products if piece.names])
    return encoded


def _require_memory(products: Sequence[Sequence[_Coded]], size: int) -> None:
    """Refuse products of factors whose columns cannot fit, before any is built."""
    dense, dummies = 0, []
    for coded in products:
        width = math.prod(len(each.names) for each in coded if each.codes is None)
        if codes := [each.codes for each in coded if each.codes is not None]:
            dummies.append((width, codes))
        elif len(coded) > 1 or any(each.levels is not None for each in coded):
            dense += width * (size + _NAME_SIZE)

    def needed(filled_rows: Callable[[list[Indices]], int]) -> int:
        # A sparse entry has an index too, and is copied when the products are joined.
        return dense + sum(size + 4 * width * filled_rows(codes) for width, codes in dummies)

    if not _machine.fits_in_memory(needed(lambda _: size)):  # only then is counting worth a pass
        _machine.require_memory(
            needed(lambda codes: int(_is_filled(codes, size).sum())),
            f"Building the formula's interactions and dummies on {size:,} rows",
            "Use fewer interactions, or read the rows with Model.from_chunks.",
        )


def _is_filled(codes: Iterable[Indices | None], size: int) -> Mask:
    """The rows on which no factor is at a level without a dummy."""
    is_filled = np.ones(size, dtype=bool)
    for each in codes:
        if each is not None:
            is_filled &= each >= 0
    return is_filled


def _codings(terms: Sequence[Term], factors: Factors) -> dict[Term, list[Product]]:
    """Split each term into products of factors that earlier terms do not span.

    The rule is that of R, patsy and formulaic.
    """
    spanned: set[frozenset[tuple[Expression, bool]]] = set()
    codings = {}
    for term in dict.fromkeys(terms):
        # A categorical factor spans its dummies less one, and the constant.
        choices = [
            [((e, True),), ()] if getattr(factors[e], "spans_intercept", False) else [((e, False),)]
            for e in term
        ]
        if sum(len(each) > 1 for each in choices) > MOST_CATEGORICAL:
            raise InputError(
                f"{term_name(term)!r} has more than {MOST_CATEGORICAL} categorical factors, the "
                "limit. Combine them into one column."
            )
        parts = (sum(each, ()) for each in itertools.product(*choices))
        new = sorted((part for part in parts if frozenset(part) not in spanned), key=len)
        spanned.update(map(frozenset, new))
        codings[term] = _merged(new)
    return codings


def _merged(parts: Sequence[Product]) -> list[Product]:
    """Join the products that together hold all the levels of a factor.

    A product, and the same product times a factor less one level, become the product times the
    whole factor.
    """
    found: dict[Product, int] = {}  # with the order of their coming
    for position, part in enumerate(parts):
        while partners := [
            (found[rest], j, rest)
            for j, (_, reduced) in enumerate(part)
            if reduced and (rest := part[:j] + part[j + 1 :]) in found
        ]:
            _, j, rest = min(partners)
            del found[rest]
            part = (*part[:j], (part[j][0], False), *part[j + 1 :])
        found[part] = position
    return list(found)


def distinct_rows(
    factors: Sequence[EvaluatedFactor], kept: Indices | None, size: int
) -> Groups | None:
    """The groups of rows on which all the factors agree, or None if they are too many to pay."""
    if not any(isinstance(factor, Categorical) for factor in factors):
        return None
    numeric = [column for f in factors if isinstance(f, Numeric) for column in f.values.T]
    some = [column[:: size // 1000 + 1] for column in numeric]
    if any(len(pd.unique(column)) > len(column) / 4 for column in some):
        return None
    key, count = np.zeros(size, dtype=np.int64), 1
    for part in [f for f in factors if isinstance(f, Categorical)] + numeric:
        groups = (
            Groups(part.codes, len(part.levels))
            if isinstance(part, Categorical)
            else Groups.of(part)
        )
        if count * groups.count > 2**62:
            key, count = Groups.of(key).codes, size
        key *= groups.count
        key += groups.codes
        count *= groups.count
    if kept is not None:  # the other rows are dropped later, so any group will do for them
        key, usable = np.full(size, key[kept[0]]), key[kept]
        key[kept] = usable
    groups = Groups.of(key)
    return groups if groups.count <= size / 2 else None


def _product(parts: Product, coded: list[_Coded], size: int, cells: Cells | None) -> NamedColumns:
    """The row-wise product of coded factors. The first factor's columns vary fastest."""
    if not parts:
        return NamedColumns(ones(size), ["Intercept"])
    if len(coded) == 1 and (values := coded[0].on_rows()) is not None:
        return NamedColumns(values, coded[0].names)

    # Each row has its entries at `cell` + `offsets`, in the grid of all combinations. A grid too
    # large for NumPy's integers is numbered by Python's.
    kind = np.int64 if math.prod(len(each.names) or 1 for each in coded) < 2**62 else object
    cell, present = np.zeros(size, dtype=kind), _is_filled((each.codes for each in coded), size)
    entries, offsets, stride = ones(size), np.zeros(1, dtype=kind), 1
    for each in coded:
        if each.codes is not None:
            cell += each.codes if stride == 1 else stride * each.codes.astype(kind, copy=False)
        if (values := each.on_rows()) is not None:
            entries = (values[:, :, None] * entries[:, None, :]).reshape(size, -1)
            offsets = (stride * np.arange(len(each.names), dtype=kind)[:, None] + offsets).ravel()
        stride *= len(each.names)
    if stride == 0:
        return NamedColumns(np.empty((size, 0)), [])
    if all(each.codes is None for each in coded):
        return NamedColumns(entries, _product_names(coded, offsets))

    rows = np.flatnonzero(present)
    filled = cell[rows] if len(offsets) == 1 else (cell[rows, None] + offsets).ravel()
    positions, observed = (
        cells.place(parts, filled, stride) if cells else code_labels(filled, sort=True)
    )
    starts = np.zeros(size + 1, dtype=np.int64)
    np.cumsum(present, out=starts[1:])
    are_ones = all(each.values is None for each in coded)
    stored = np.ones(len(rows)) if are_ones else entries[rows].ravel()
    matrix = from_parts(starts * len(offsets), positions, stored, len(observed))
    return NamedColumns(matrix, _product_names(coded, observed))


def _coded(factor: EvaluatedFactor, reduced: bool) -> _Coded:
    """The dummies, contrasts or numbers of one factor. A ``reduced`` one loses a level."""
    if isinstance(factor, Numeric):
        return _Coded(None, factor.values, factor.names)
    if factor.contrasts is None:
        mark = "T." if reduced else ""
        names = [f"{factor.name}[{mark}{level}]" for level in factor.levels[reduced:]]
        return _Coded(factor.codes - reduced, None, names)
    _machine.require_memory(
        3 * len(factor.levels) ** 2,
        f"The matrix of contrasts of {factor.name!r}",
        "Leave the contrasts out, or absorb the factor.",
    )
    try:
        coding, suffixes = formulaic_api.contrast_coding(factor.levels, factor.contrasts, reduced)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"Cannot apply the contrasts of {factor.name!r}: {error}") from error
    names = [factor.name + suffix for suffix in suffixes]
    if np.isin(coding, (0, 1)).all() and (coding.sum(axis=1) <= 1).all() and names:
        column = np.where(coding.any(axis=1), coding.argmax(axis=1), -1)
        return _Coded(np.append(column, -1)[factor.codes], None, names)
    return _Coded(None, coding, names, factor.codes)


def _product_names(coded: list[_Coded], cells: np.ndarray) -> list[str]:
    """The names, such as ``a[1]:x``, of these cells in the grid of all combinations."""
    if len(coded) == 1:
        return list(map(coded[0].names.__getitem__, cells.tolist()))
    picked = []
    for each in coded:
        picked.append([each.names[j] for j in (cells % len(each.names)).tolist()])
        cells = cells // len(each.names)
    return list(map(product_name, zip(*picked, strict=True)))
