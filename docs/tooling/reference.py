"""Keeps the API reference complete, and links the names that docstrings mention."""

import inspect

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import fastiv

logger = logging.getLogger(__name__)

MODULES = (fastiv, fastiv.designs, fastiv.plots)


def check_complete(app: Sphinx, env: BuildEnvironment) -> None:
    public = {f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
    for name in sorted(public - env.domains.python_domain.objects.keys()):
        logger.warning("%s is public, but no page in docs/reference lists it.", name)


def link_public_name(
    app: Sphinx, env: BuildEnvironment, node: pending_xref, text: nodes.Element
) -> nodes.reference | None:
    """Docstrings write `Model` or `Calibrated`, whichever module they are in themselves."""
    if node.get("refdomain") != "py":
        return None
    for module in MODULES:
        name = f"{module.__name__}.{node['reftarget']}"
        if name in env.domains.python_domain.objects:
            page = node.get("refdoc", env.docname)
            return env.domains.python_domain.resolve_xref(
                env, page, app.builder, "obj", name, node, text
            )
    return None


def hide_private_constructor(
    app: Sphinx, kind: str, name: str, thing: object, *_: object
) -> tuple[str, None] | None:
    """Users do not build a class that documents no parameters, such as `Result`."""
    if kind == "class" and "\nParameters\n" not in (inspect.getdoc(thing) or ""):
        return "", None
    return None


def setup(app: Sphinx) -> None:
    app.connect("env-check-consistency", check_complete)
    app.connect("missing-reference", link_public_name)
    app.connect("autodoc-process-signature", hide_private_constructor)
