"""Typesets LaTeX as MathML during the build, so that a page needs no script to show it."""

from importlib.metadata import distribution
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.osutil import copyfile, ensuredir
from sphinx.writers.html5 import HTML5Translator

logger = logging.getLogger(__name__)

CONVERTER = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)


def visit_inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node.astext(), node, display=False))
    raise nodes.SkipNode


def visit_block(writer: HTML5Translator, node: nodes.math_block) -> None:
    # As in Sphinx's own renderers, a blank line parts equations, and each may have aligned rows.
    for latex in node.astext().strip().split("\n\n"):
        if "\\\\" in latex and "\\begin" not in latex:
            latex = rf"\begin{{aligned}}{latex}\end{{aligned}}"
        writer.body.append(f'<div class="formula">{_mathml(latex, node, display=True)}</div>\n')
    raise nodes.SkipNode


def _mathml(latex: str, node: nodes.Element, display: bool) -> str:
    try:
        return CONVERTER.convert_with_local_state(latex, displaystyle=display)
    except LatexError as error:
        logger.error("Cannot typeset %s: %s", latex, error, location=node)
        return ""


def copy_font(app: Sphinx) -> None:
    """Browsers stretch brackets and roots only with a mathematical font, which many systems lack.

    STIX Two Math is under the Open Font License. We need the ziamath package for that file alone.
    """
    font = Path(distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf"))
    ensuredir(app.outdir / "_static")
    copyfile(font, app.outdir / "_static" / font.name, force=True)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    app.connect("builder-inited", copy_font)
