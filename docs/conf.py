"""Sphinx's settings. ``make docs`` builds the site, and `docs.tooling` says how it works."""

import sys
from pathlib import Path

import fastiv

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

project = "fastiv"
release = fastiv.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "docs.tooling.formulas",
    "docs.tooling.navigation",
    "docs.tooling.outputs",
    "docs.tooling.reference",
]
exclude_patterns = ["tooling"]
templates_path = ["tooling/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes_action = "D"  # dashes only, since the quotes of an option must stay as typed

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types, in public names
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fastiv {release}"
html_math_renderer = "mathml"
html_static_path = ["tooling/static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
