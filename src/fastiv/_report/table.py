"""A table of text, for a terminal, a notebook, LaTeX or Markdown. Its text is never markup."""

import html
import math
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*`"},  # active after a line break
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """A titled table with facts above it and notes below. ``str()`` lays it out as plain text.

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
        header, *body = _aligned([list(map(_one_line, row)) for row in [self.header, *self.rows]])
        rule = "-" * _width(header)
        facts = [f"{name + ':':<14}{value}" for name, value in self.facts]
        notes = [line for note in self.notes for line in textwrap.wrap(note, max(len(rule), 78))]
        return "\n".join([_one_line(self.title), *facts, rule, header, rule, *body, rule, *notes])

    __repr__ = __str__

    @property
    def _footer(self) -> list[str]:
        facts = " ".join(f"{name}: {value}." for name, value in self.facts)
        return [line for line in (facts, *self.notes) if line]

    def to_html(self) -> str:
        """The table as HTML.

        Returns
        -------
        str
        """

        def row(cells: Sequence[str], tag: str) -> str:
            first, *rest = map(html.escape, cells)
            others = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in rest)
            return f'<tr><th style="text-align:left">{first}</th>{others}</tr>'

        lines = [
            '<div class="tex2jax_ignore mathjax_ignore">',  # or dollar signs would start formulas
            f"<table><caption>{html.escape(self.title)}</caption>",
            f"<thead>{row(self.header, 'th')}</thead><tbody>",
            *(row(cells, "td") for cells in self.rows),
            "</tbody></table>",
            f"<p><small>{'<br>'.join(map(html.escape, self._footer))}</small></p></div>",
        ]
        return "\n".join(lines)

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """The table as a LaTeX ``table``, which needs the booktabs package.

        Returns
        -------
        str
        """

        def row(cells: Sequence[str]) -> str:
            return " & ".join(map(_latex_cell, cells)) + r" \\"

        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(self.title)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            r"\toprule",
            row(self.header),
            r"\midrule",
            *map(row, self.rows),
            r"\bottomrule",
            r"\end{tabular}",
            *(rf"\par\smallskip{{\footnotesize {_latex(line)}\par}}" for line in self._footer),
            r"\end{table}",
        ]
        return "\n".join(lines)

    def to_markdown(self) -> str:
        """The table as GitHub-flavoured Markdown.

        Returns
        -------
        str
        """
        header, *rows = (
            "| " + " | ".join(map(_markdown, row)) + " |" for row in [self.header, *self.rows]
        )
        table = "\n".join([header, "|:--|" + "--:|" * (len(self.header) - 1), *rows])
        return "\n\n".join([f"**{_markdown(self.title)}**", table, *map(_markdown, self._footer)])


class Displayed(ABC):
    """Shows and exports itself through its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def to_latex(self) -> str:
        """The default summary as a LaTeX table, which needs the booktabs package.

        Returns
        -------
        str
        """
        return self.summary().to_latex()

    def to_markdown(self) -> str:
        """The default summary as Markdown.

        Returns
        -------
        str
        """
        return self.summary().to_markdown()


def number(value: float) -> str:
    """Six decimals for ordinary sizes, and never fewer than three significant digits."""
    size = abs(value)
    if not math.isfinite(value) or size == 0 or 1e-4 <= size < 1e3:
        return f"{value:.6f}"
    return f"{value:.2f}" if 1e3 <= size < 1e8 else f"{value:.4e}"


def interval_header(level: float) -> list[str]:
    return [f"{100 * tail:g}%" for tail in ((1 - level) / 2, (1 + level) / 2)]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in _one_line(text))


def _latex_cell(text: str) -> str:
    return "$-$" + text[1:] if re.fullmatch(r"-[\d.e+-]+", text) else _latex(text)


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", _one_line(text))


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
        others = [pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True)]
        lines.append("  ".join([row[0] + pads[0], *others]).rstrip())
    return lines
