"""A table of text, and its layout for a terminal."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Summary:
    """A titled table with facts above it and notes below. ``str()`` lays it out.

    Attributes
    ----------
    title : str
    facts : sequence of (str, str)
    header : sequence of str
    rows : sequence of sequence of str
    notes : sequence of str
    """

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]

    def __str__(self) -> str:
        header, *body = _aligned([self.header, *self.rows])
        rule = "-" * _width(header)
        facts = [f"{name + ':':<14}{value}" for name, value in self.facts]
        notes = [line for note in self.notes for line in textwrap.wrap(note, max(len(rule), 78))]
        return "\n".join([self.title, *facts, rule, header, rule, *body, rule, *notes])

    __repr__ = __str__


def number(value: float) -> str:
    """Six decimals for ordinary sizes, and never fewer than three significant digits."""
    size = abs(value)
    if not math.isfinite(value) or size == 0 or 1e-4 <= size < 1e3:
        return f"{value:.6f}"
    return f"{value:.2f}" if 1e3 <= size < 1e8 else f"{value:.4e}"


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left, and the others to the right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [
            row[0] + pads[0],
            *(pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True)),
        ]
        lines.append("  ".join(cells).rstrip())
    return lines
