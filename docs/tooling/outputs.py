"""Runs each page's examples during the build, and puts their output and plots below them."""

import base64
import io
from pathlib import Path

from docutils import nodes
from matplotlib.figure import Figure
from sphinx.application import Sphinx
from sphinx.util import logging

from docs.tooling import examples

logger = logging.getLogger(__name__)


def add_outputs(app: Sphinx, doctree: nodes.document) -> None:
    page = Path(doctree["source"])
    if page.suffix != ".md":
        return
    blocks = [b for b in doctree.findall(nodes.literal_block) if b.get("language") == "python"]
    for block, outcome in zip(blocks, examples.run(page), strict=True):
        if outcome.mismatch:
            logger.warning("The example's output differs:\n%s", outcome.mismatch, location=block)
        added: list[nodes.Node] = [_image(figure) for figure in outcome.figures]
        if outcome.printed:
            text = outcome.printed.rstrip("\n")
            added.insert(0, nodes.literal_block(text, text, language="text", classes=["output"]))
        after = block.parent.index(block) + 1
        block.parent[after : after + bool(outcome.shown)] = added


def _image(figure: Figure) -> nodes.image:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", bbox_inches="tight", metadata={"Date": None})
    return nodes.image(
        uri="data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode(),
        alt="The plot that the example above draws",
        classes=["plot"],
    )


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", add_outputs, priority=400)  # before Sphinx collects the images
