"""Redraws ``docs/estimates.png`` from the README's example.

Run ``python -m docs.tooling.readme_plot`` when that example or `fastiv.plots.estimates` changes.
"""

from pathlib import Path
from unittest import mock

import fastiv as iv
from docs.tooling import examples

DOCS = Path(__file__).resolve().parents[1]


def redraw(picture: Path) -> None:
    """Plot the first comparison that the README makes."""
    compare = iv.Model.compare
    with mock.patch.object(iv.Model, "compare", autospec=True, side_effect=compare) as watched:
        examples.run(DOCS.parent / "README.md")
    first = watched.call_args_list[0]
    iv.plots.estimates(compare(*first.args, **first.kwargs)).figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    redraw(DOCS / "estimates.png")
