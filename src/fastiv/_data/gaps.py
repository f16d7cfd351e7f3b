"""Finding the rows of an expression's value that rest on a missing value, but do not show it.

``size > 0`` is false where the size is missing, and that row must go. Yet ``size.fillna(0)`` has
dealt with its gaps, and a lag has moved them to other rows.
"""

import ast
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastiv._data.terms import function_name
from fastiv._types import Mask

# Their job is to deal with gaps, so the gaps of the columns that they read are left to the user.
FOR_GAPS = {"isna", "isnull", "isnan", "notna", "notnull", "fillna", "nan_to_num"}
FOR_GAPS |= {"ffill", "bfill", "interpolate", "rolling"}
SHIFTS = {"lag", "shift"}  # any other function that moves rows is known by its result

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
        self.seen: dict[SourceSpan, tuple[Mask, bool]] = {}  # the gaps, and: are they truth values?
        self.is_spoilt = False  # was some value missing altogether, like a median of gaps?
        self.moves_rows = False
        self.runs_down = False  # does a lag run down the whole column, and not within groups?

    def observe(self, where: SourceSpan, value: object) -> object:
        """Record the gaps of the value that the code at ``where`` gave, and pass it on."""
        if isinstance(value, (pd.Series, np.ndarray, float)):
            gaps = np.asarray(pd.isna(value))
            self.is_spoilt |= gaps.size > 0 and bool(gaps.all())
            if gaps.shape == (self.size,):
                self.seen[where] = gaps, pd.api.types.is_bool_dtype(value)
        return value

    def hidden_gaps(
        self,
        tree: ast.expr,
        columns: Mapping[str, Mask],
        is_elementwise: Callable[[ast.expr], bool],
    ) -> Mask:
        """The rows to drop, given the gaps of the columns by their names in the code."""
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
                shown, counts = columns.get(node.id, none), node.id in columns.keys() - handled
                return Gaps(shown, shown if counts else none, none), counts
            parts = [follow(child) for child in ast.iter_child_nodes(node)]
            shown, read, moved = (
                _either([gaps[j] for gaps, _ in parts], none) for j in range(len(Gaps._fields))
            )
            counts = any(counts for _, counts in parts)
            if isinstance(node, ast.Compare):
                return Gaps(none, read | moved, none), counts
            if not isinstance(node, ast.expr) or source_span(node) not in self.seen:
                return Gaps(shown, read, moved), counts
            own, is_truth = self.seen[source_span(node)]
            if isinstance(node, ast.Call) and not is_elementwise(node.func):
                has_moved = self._has_moved(shown, own)
                if has_moved or function_name(node.func) in SHIFTS:
                    self.moves_rows = True
                    return Gaps(own, read & ~shown, own if counts else none), counts
            return Gaps(own, read | moved if is_truth else read, moved & own), counts

        return follow(tree)[0].read

    def _has_moved(self, before: Mask, after: Mask) -> bool:
        """Do the gaps before and after a function show that it is a lag or a lead?

        A lag has no value on the first row that has an input, and a lead none on the last.
        """
        for given, made in ((before, after), (before[::-1], after[::-1])):
            first = int(given.argmin())
            if made[first] and not made.all():
                steps = max(int(made[first:].argmin()), 1)
                rows = np.arange(self.size)
                since_gap = rows - np.maximum.accumulate(np.where(given, rows, -1))
                self.runs_down |= bool((since_gap[made] <= steps).all())
                return True
        return False


def _either(masks: list[Mask], none: Mask) -> Mask:
    """The union of the masks. Those that are the empty mask ``none`` cost nothing."""
    some = [mask for mask in masks if mask is not none]
    return np.logical_or.reduce(some) if len(some) > 1 else some[0] if some else none
