"""Imports run one way, and everything public is documented."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import fastiv as iv

PACKAGE = Path(iv.__file__).parent
LAYERS = [
    "_types _errors _limits _machine _postponing _progress",
    "kernels",
    "_algebra",
    "_sample",
    "_read",
    "_equation",
    "_inference",
    "_estimators",
    "_hypotheses",
    "_chunks _report",
    "_base_model _model _moment_model",
    "_simulation _table designs plots",
    "_precompile",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}
PUBLIC = {
    name: value
    for module in (iv, iv.designs, iv.plots)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}


def test_no_module_imports_from_a_higher_layer():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fastiv"):
                target = f"{node.module}.{node.names[0].name}".split(".")[1]
                if HEIGHT[target] > HEIGHT[own]:
                    upward.append((path.name, target))
    assert upward == []


def test_the_rooms_of_the_algebra_are_layers_too():
    rooms, upward = ["storage", "solvers", "space", "clusters"], []
    for j, room in enumerate(rooms):
        higher = tuple(f"fastiv._algebra.{each}" for each in rooms[j + 1 :])
        for path in (PACKAGE / "_algebra" / room).glob("*.py"):
            upward += [(path.name, name) for name in imported_by(path) if name.startswith(higher)]
    assert upward == []


def imported_by(path):
    """The dotted names that a file imports, even inside a function or only for type checkers."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_imports_run_in_a_circle():
    graph = {}
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        graph[name.removesuffix(".__init__")] = set(imported_by(path))
    # These hooks are methods of Result that live in a file of their own.
    graph["fastiv._report.maketables"].remove("fastiv._report.result")
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError lists the circle


def test_kernels_take_only_type_names_from_outside():
    # The key of their cache covers no other source.
    sources = "".join(path.read_text("utf-8") for path in (PACKAGE / "kernels").glob("*.py"))
    imported = re.findall(r"^ *(?:from|import) (fastiv(?:\.\w+)?)", sources, re.M)
    assert set(imported) == {"fastiv.kernels", "fastiv._types"}


def callables(name, value):
    yield name, value
    for member, method in inspect.getmembers(value) if inspect.isclass(value) else ():
        own = getattr(getattr(method, "fget", method), "__module__", None) or ""
        if not member.startswith("_") and own.startswith("fastiv"):
            yield f"{name}.{member}", method


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_name_every_parameter(name):
    # These are returned by the package, or take the arguments of a class that they name.
    elsewhere = {
        "Result",
        "Comparison",
        "FirstStage",
        "Study",
        "Studies",
        "HMLNLinear",
    }
    for label, value in callables(name, PUBLIC[name]):
        text = inspect.getdoc(value)
        assert text and not text.startswith(f"{name}("), label
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        if callable(value) and not is_error and label not in elsewhere:
            parameters = [
                p for p in inspect.signature(value).parameters if p[0] != "_" and p != "self"
            ]
            assert [p for p in parameters if not re.search(rf"\b{p}\b", text)] == [], label
