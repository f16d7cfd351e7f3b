"""Finding the rows of an expression's value that rest on a missing value, but do not show it.

``size > 0`` is false where the size is missing, and that row must go. Yet ``size.fillna(0)`` has
dealt with its gaps, and a lag has moved them to other rows.
"""

import ast
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._read.formula.lags import Shift
from fastiv._read.formula.terms import function_name
from fastiv._types import Mask

# Their job is to deal with gaps, so the gaps of the columns that they read are left to the user.
FOR_GAPS = {"isna", "isnull", "isnan", "notna", "notnull", "fillna", "nan_to_num"}
FOR_GAPS |= {"ffill", "bfill", "interpolate", "rolling"}
SHIFTS = {"lag", "shift"}

SourceSpan = tuple[int, int | None]


def source_span(node: ast.expr) -> SourceSpan:
    """Where a node starts and ends in its code, which identifies it from one run to the next."""
    return node.col_offset, node.end_col_offset


class Gaps(NamedTuple):
    """The missing rows of one node of an expression, by kind."""

    shown: Mask  # in the value itself
    read: Mask  # in what it has read on the same row
    moved: Mask  # those shown that a lag has left


class GapTrace:
    """A record of the gaps in each intermediate value, made while an expression runs."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.seen: dict[SourceSpan, pd.Series | np.ndarray] = {}
        self.is_spoilt = False  # was some value missing altogether, like a median of gaps?
        self.shifts: list[Shift] = []  # all that the code made, as `lags.recording` adds them
        self._made_by: dict[SourceSpan, list[Shift]] = {}
        self._claimed = 0

    def observe(self, where: SourceSpan, value: object) -> object:
        """Record the value that the code at ``where`` gave, and pass it on."""
        if isinstance(value, (pd.Series, np.ndarray, float)):
            gaps = np.asarray(pd.isna(value))
            self.is_spoilt |= gaps.size > 0 and bool(gaps.all())
            if gaps.shape == (self.size,) and not isinstance(value, float):
                self.seen[where], self._made_by[where] = value, self.shifts[self._claimed :]
                self._claimed = len(self.shifts)
        return value

    def hidden_gaps(
        self,
        tree: ast.expr,
        columns: Mapping[str, pd.Series],
        gaps: Mapping[str, Mask],
        is_elementwise: Callable[[ast.expr], bool],
    ) -> Mask:
        """The rows to drop, given the columns and their gaps by their names in the code."""
        none = np.zeros(self.size, dtype=bool)
        handled = {
            name.id
            for call in ast.walk(tree)
            if isinstance(call, ast.Call) and function_name(call.func) in FOR_GAPS
            for name in ast.walk(call)
            if isinstance(name, ast.Name)
        }

        def follow(node: ast.AST) -> tuple[Gaps, bool]:
            """The gaps, and whether the node reads a column whose gaps are not handled."""
            if isinstance(node, ast.Name):
                shown, counts = gaps.get(node.id, none), node.id in gaps.keys() - handled
                return Gaps(shown, shown if counts else none, none), counts
            parts = [follow(child) for child in ast.iter_child_nodes(node)]
            shown, read, moved = (
                _either([each[j] for each, _ in parts], none) for j in range(len(Gaps._fields))
            )
            counts = any(counts for _, counts in parts)
            if isinstance(node, ast.Compare):
                return Gaps(none, read | moved, none), counts
            if not isinstance(node, ast.expr) or source_span(node) not in self.seen:
                return Gaps(shown, read, moved), counts
            value = self.seen[source_span(node)]
            own, is_truth = np.asarray(pd.isna(value)), pd.api.types.is_bool_dtype(value)
            opaque = node if isinstance(node, ast.Call) and not is_elementwise(node.func) else None
            if opaque and self._has_moved(opaque, shown, own, columns):
                return Gaps(
                    own, self._moved(opaque, read & ~shown), own if counts else none
                ), counts
            return Gaps(own, read | moved if is_truth else read, moved & own), counts

        return follow(tree)[0].read

    def _moved(self, call: ast.Call, hidden: Mask) -> Mask:
        """Where the gaps that a lag's argument hides, as ``x > 0`` does, are in its result."""
        shifts = self._made_by[source_span(call)]
        moves = [s.again for s in shifts if s.again and len(s.gaps) == self.size]
        if not (moves and hidden.any()):
            return hidden
        marks, ones = np.where(hidden, np.nan, 1.0), np.ones(self.size)
        found = [np.asarray(move(marks).isna() > move(ones).isna()) for move in moves]
        # A difference, or the user's own function, may read the row itself too.
        return np.logical_or.reduce([*found, hidden & (function_name(call.func) not in SHIFTS)])

    def _has_moved(
        self, call: ast.Call, before: Mask, after: Mask, columns: Mapping[str, pd.Series]
    ) -> bool:
        """Is this call a lag or a lead, which has moved its argument's gaps to other rows?

        It is if it shifted a column and left the new gaps, or if it equals its argument moved.
        """
        shifts, value = self._made_by[source_span(call)], self.seen[source_span(call)]
        if shifts:
            are_left = (len(s.gaps) < self.size or not (s.gaps > after).any() for s in shifts)
            has_new_gaps = bool((after > before).any()) and all(are_left)
            return has_new_gaps or function_name(call.func) in SHIFTS
        given = (
            columns.get(getattr(each, "id", ""), self.seen.get(source_span(each)))
            for each in call.args
        )
        if function_name(call.func) in SHIFTS or any(_is_moved(each, value) for each in given):
            self.shifts.append(Shift(after, None, "groupby" in ast.dump(call)))
            return True
        return False


def _is_moved(given: object, value: object) -> bool:
    """Are these numbers the given ones, moved up or down with gaps in their place?"""
    if any(getattr(each, "dtype", np.dtype(object)).kind not in "fiu" for each in (given, value)):
        return False
    pair = [pd.Series(each).to_numpy(float, na_value=np.nan) for each in (given, value)]
    for before, after in (pair, [each[::-1] for each in pair]):
        steps = int(np.isnan(after).argmin() - np.isnan(before).argmin())
        if steps > 0 and np.array_equal(after[steps:], before[:-steps], equal_nan=True):
            return True
    return False


def _either(masks: list[Mask], none: Mask) -> Mask:
    """The union of the masks. Those that are the empty mask ``none`` cost nothing."""
    some = [mask for mask in masks if mask is not none]
    return np.logical_or.reduce(some) if len(some) > 1 else some[0] if some else none
