"""The public docstrings: their examples run, their sections are whole, their citations exist."""

import dataclasses
import doctest
import inspect
import re
import sys
import warnings

import pytest

import fastiv as iv
from tests.datasets import ROOT

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (iv, iv.designs, iv.plots)
    for name in module.__all__
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
ESTIMATORS = [
    *(kind for kind in CLASSES.values() if iv.Estimator in kind.__mro__[1:]),
    iv.KernelWeights,
    iv.ShrinkageWeights,
]
DETAILS = [kind for name, kind in CLASSES.items() if name.endswith("Details")]

_SURNAME = r"[A-Z][\w-]+(?: [A-Z][\w-]+)?"
CITATION = re.compile(rf"((?:{_SURNAME}(?:, | and ))*{_SURNAME})(?:'s)? \((\d{{4}})\)")


def public_docstrings():
    """Each public docstring once, by the first name under which a user meets it."""
    found = {}
    for name, value in PUBLIC.items():
        found.setdefault(value.__doc__, name)
        for owner in getattr(value, "__mro__", ()):
            if owner.__module__.startswith("fastiv"):
                for member in vars(owner):
                    if not member.startswith("_") or member in ("__call__", "__getitem__"):
                        found.setdefault(getattr(owner, member).__doc__, f"{name}.{member}")
    return {name: inspect.cleandoc(text) for text, name in found.items() if text}


DOCSTRINGS = public_docstrings()


def section(text, title):
    """The body of a NumPy-style section, or "" if there is none."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(text), flags=re.M)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def entries(text, title):
    """The names that a section such as Parameters describes, in order."""
    headings = re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n {4}\S", section(text, title), re.M)
    return [name for heading in headings for name in heading.split(", ")]


def citations(text):
    return CITATION.findall(" ".join(text.split()))


@pytest.fixture(scope="module")
def bibliography():
    """The surnames and the year of each entry, as a citation gives them."""
    items = (ROOT / "docs" / "bibliography.md").read_text("utf-8").split("\n- ")[1:]
    works = []
    for item in items:
        authors, year = re.match(r"(.*?) \((\d{4})\)", " ".join(item.split())).groups()
        surnames = re.findall(r"\w[\w-]+(?: [A-Z][\w-]+)?", authors.replace(" and ", ", "))
        works.append((" and ".join(filter(None, [", ".join(surnames[:-1]), surnames[-1]])), year))
    return works


@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>>" in text])
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.FastivWarning)
        outcome = runner.run(examples, out=report.append)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
class TestAnEstimator:
    def test_has_its_equation(self, kind):
        assert ".. math::" in kind.__doc__

    def test_has_an_example_that_uses_it_and_shows_output(self, kind):
        examples = doctest.DocTestParser().get_examples(section(kind.__doc__, "Examples"))
        assert any(f"iv.{kind.__name__}(" in example.source for example in examples)
        assert any(example.want for example in examples)

    def test_opens_each_reference_with_a_citation(self, kind):
        references = section(kind.__doc__, "References").split("* ")[1:]
        assert references
        assert [each for each in references if not CITATION.match(" ".join(each.split()))] == []

    def test_describes_the_parameters_of_its_signature(self, kind):
        assert entries(kind.__doc__, "Parameters") == list(inspect.signature(kind).parameters)

    def test_names_its_covariances(self, kind):
        own = () if kind is iv.DonaldNewey else getattr(kind, "_covariances", ())
        assert [cov for cov in own if f"``{cov}``" not in kind.__doc__] == []


@pytest.mark.parametrize("kind", DETAILS, ids=lambda kind: kind.__name__)
def test_details_describe_every_attribute(kind):
    fields = [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
    assert entries(kind.__doc__, "Attributes") == fields
    properties = inspect.getmembers(kind, lambda member: isinstance(member, property))
    assert [name for name, member in properties if not member.__doc__] == []


def test_no_property_opens_with_what_the_reference_would_read_as_its_type():
    properties = [
        member
        for kind in CLASSES.values()
        for name, member in inspect.getmembers(kind)
        if isinstance(member, property) and not name.startswith("_")
    ]
    assert [each.__doc__ for each in properties if ": " in each.__doc__.split("\n")[0]] == []


def test_every_reference_is_in_the_bibliography(bibliography):
    missing = [
        (name, work)
        for name, text in DOCSTRINGS.items()
        for work in citations(section(text, "References"))
        if work not in bibliography
    ]
    assert missing == []


def test_a_citation_means_one_entry(bibliography):
    assert len(set(bibliography)) == len(bibliography)
