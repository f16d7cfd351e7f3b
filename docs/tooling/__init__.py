"""What turns the Markdown pages into a site that needs no network.

``make docs`` builds it into ``site/``, and fails on any warning. These Sphinx extensions let the
pages stay plain Markdown:

- `outputs` runs each page's examples, checks what they print, and adds their plots;
- `formulas` typesets LaTeX as MathML;
- `navigation` makes the sidebar from the links in ``index.md``, and handles links out of ``docs``;
- `reference` checks that every public name is in the API reference.

Two commands, run from the repository's root, write to the repository:

- ``python -m docs.tooling.examples PAGE...`` renews the output that pages show;
- ``python -m docs.tooling.readme_plot`` redraws ``docs/estimates.png``.
"""
