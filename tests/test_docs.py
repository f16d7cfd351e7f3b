"""The examples of the README and the docs print what they show, and the site's build is strict."""

import re
import runpy
import subprocess
import sys

import pytest
from matplotlib import pyplot

from docs.tooling import examples, readme_plot
from tests.datasets import ROOT

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]


def name_of(page):
    return page.relative_to(DOCS if page != README else ROOT).as_posix()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page == README else pytest.mark.site)
        for page in PAGES
        if examples.find(page)
    ],
    ids=name_of,
)
def test_examples_run_and_print_what_the_page_shows(page):
    mismatches = "".join(outcome.mismatch for outcome in examples.run(page))
    assert not mismatches, mismatches


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "card.py"))
    assert "HFUL estimates for lwage" in capsys.readouterr().out


def test_the_readmes_plot_can_be_redrawn(tmp_path):
    readme_plot.redraw(tmp_path / "new.png")
    assert pyplot.imread(tmp_path / "new.png").shape == pyplot.imread(DOCS / "estimates.png").shape


def test_renewing_a_page_corrects_adds_and_removes_output(tmp_path):
    def example(code, output=None):
        return f"```python\n{code}\n```\n" + (f"\n```text\n{output}\n```\n" if output else "")

    page = tmp_path / "page.md"
    page.write_text("\n".join([example("a = 1", 5), example("print(a)", 5), example("print(2)")]))
    examples.renew(page)
    assert page.read_text() == "\n".join(
        [example("a = 1"), example("print(a)", 1), example("print(2)", 2)]
    )


def test_output_that_a_page_does_not_show_is_a_mismatch(tmp_path):
    (tmp_path / "page.md").write_text("```python\nprint(2)\n```\n")
    (outcome,) = examples.run(tmp_path / "page.md")
    assert "+2" in outcome.mismatch


FAULTY_INDEX = r"""# Index

A [script](../script.py#L1), a [folder](../folder) and a [lost file](../lost.py).
A good formula is $\sqrt{x}$, and a bad one is $\nonsense$.

```python
from matplotlib import pyplot

pyplot.plot([1, 2])
print(6 * 7)
```

```text
41
```

## Pages

- [Listed](listed.md)
"""


@pytest.fixture(scope="module")
def faulty_site(tmp_path_factory):
    """The finished process of a build with the real settings, and the index that it wrote."""
    root = tmp_path_factory.mktemp("repository")
    for folder in ("docs", "folder"):
        (root / folder).mkdir()
    (root / "script.py").touch()
    (root / "docs" / "index.md").write_text(FAULTY_INDEX)
    for name in ("listed", "forgotten"):
        (root / "docs" / f"{name}.md").write_text(f"# {name}\n")
    command = [sys.executable, "-m", "sphinx", "-qWN", "-c", DOCS, root / "docs", root / "site"]
    build = subprocess.run(command, capture_output=True, text=True)
    return build, (root / "site" / "index.html").read_text("utf-8")


def test_the_build_fails_and_names_each_fault(faulty_site):
    build, _ = faulty_site
    assert build.returncode != 0
    for fault in (
        r"Cannot typeset \\nonsense",
        r"-41\n\+42",
        r"forgotten\.md.*isn't included",
        r"lost\.py",
        r"fastiv\.HFUL is public",
        r"fastiv\.designs\.grid is public",
        r"fastiv\.plots\.weights is public",
    ):
        assert re.search(fault, build.stderr), fault
    assert not re.search(r"script\.py|\./folder|listed\.md", build.stderr)


def test_a_built_page_holds_its_formulas_output_and_plots_and_fetches_nothing(faulty_site):
    _, html = faulty_site
    assert "<msqrt>" in html
    assert "42\n</pre>" in html
    assert "41\n</pre>" not in html
    assert 'src="data:image/svg+xml' in html
    assert re.search(r'href="_downloads/\w+/script\.py"', html)
    assert not re.search(r'<(script|link|img)[^>]*(src|href)="(\w+:)?//', html)
