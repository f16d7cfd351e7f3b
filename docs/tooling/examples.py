"""Runs the examples of a Markdown page, for the site's build and for the tests.

An example is a ``python`` block, and a ``text`` block straight after it shows what it prints.
``python -m docs.tooling.examples PAGE...`` rewrites those text blocks from a new run.
"""

import contextlib
import difflib
import io
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from markdown_it import MarkdownIt
from markdown_it.token import Token
from matplotlib import pyplot
from matplotlib.figure import Figure

import fastiv as iv


@dataclass(frozen=True)
class Outcome:
    """One example's blocks on the page, and what came of running it."""

    code: Token
    shown: Token | None
    printed: str
    figures: list[Figure]

    @property
    def mismatch(self) -> str:
        """How the real output differs from the page's; empty if they agree."""
        shown = self.shown.content.splitlines(True) if self.shown else []
        printed = self.printed.splitlines(True)
        return "".join(difflib.unified_diff(shown, printed, "shown", "printed"))


def find(page: Path) -> list[tuple[Token, Token | None]]:
    """Each Python block of a page, with the text block that follows it, if one does."""
    tokens = MarkdownIt().parse(page.read_text("utf-8"))
    return [
        (token, after if after and after.info == "text" else None)
        for token, after in zip(tokens, [*tokens[1:], None], strict=True)
        if token.info == "python"
    ]


def run(page: Path) -> list[Outcome]:
    """Run a page's examples in order, in one namespace."""
    names: dict[str, object] = {}
    page, outcomes = page.resolve(), []
    with _plain_surroundings():
        for code, shown in find(page):
            # The padding makes a traceback point to the page's own lines.
            compiled = compile("\n" * (code.map[0] + 1) + code.content, page, "exec")
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compiled, names)
            figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
            pyplot.close("all")
            outcomes.append(Outcome(code, shown, printed.getvalue(), figures))
    return outcomes


@contextlib.contextmanager
def _plain_surroundings() -> Iterator[None]:
    """An empty folder, no open figures, and any warning but fastiv's own as an error."""
    pyplot.switch_backend("agg")
    pyplot.close("all")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, COLUMNS="80", LINES="24"),  # pandas fits the terminal
        warnings.catch_warnings(action="error"),
    ):
        warnings.simplefilter("ignore", iv.FastivWarning)
        yield


def renew(page: Path) -> None:
    """Write what each example prints below it on the page."""
    lines = page.read_text("utf-8").splitlines(True)
    for outcome in reversed(run(page)):
        start, stop = outcome.code.map[1], (outcome.shown or outcome.code).map[1]
        lines[start:stop] = [f"\n```text\n{outcome.printed}```\n"] if outcome.printed else []
    page.write_text("".join(lines), "utf-8")


if __name__ == "__main__":
    for path in sys.argv[1:]:
        renew(Path(path))
