"""Makes the plain links of Markdown pages serve the site."""

import re
from pathlib import Path

from sphinx.application import Sphinx

LINK = re.compile(r"\[([^\[\]]+)\]\(([^)#:]+)(#[^)]*)?\)")
ENTRY = re.compile(rf"^[|-] {LINK.pattern}", re.M)


def add_sidebar(app: Sphinx, docname: str, source: list[str]) -> None:
    """Each section of the index is a group, of the links that start its rows or list items.

    Sphinx then warns of any page that the index leaves out.
    """
    if docname != app.config.root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        entries = "".join(f"{title} <{page}>\n" for title, page, _ in ENTRY.findall(section))
        if entries:
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def mend_outside_links(app: Sphinx, docname: str, source: list[str]) -> None:
    """A link to a file outside ``docs`` becomes a download, and one to a folder plain text."""
    folder = Path(app.env.doc2path(docname)).parent

    def mended(link: re.Match[str]) -> str:
        text, path, _ = link.groups()
        target = (folder / path).resolve()
        if target.is_relative_to(app.srcdir) or not target.exists():
            return link[0]
        return text if target.is_dir() else f"[{text}](path:{path})"

    source[0] = LINK.sub(mended, source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("source-read", mend_outside_links)
