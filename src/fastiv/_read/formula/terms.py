"""Expanding a list of terms, such as ``a + b*C(c)``, into products of factors."""

import ast
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from fastiv._errors import InputError
from fastiv._read.formula import formulaic_api
from fastiv._read.formula.formulaic_api import Node
from fastiv._read.formula.selectors import selected
from fastiv._read.product_names import product_name

MOST_TERMS = 100_000
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_QUOTED_NAME = re.compile(rf"""`([^`]+)`|\bQ\((["'])(.+?)\2\)|{QUOTED.pattern}""")


class Code(NamedTuple):
    """An expression rewritten as valid Python, with the names that it uses."""

    source: str
    variables: dict[str, str]  # for each name that is read, the variable that it stands for
    functions: frozenset[str]  # the names that are called
    calls: frozenset[str]  # those, and the methods

    def tree(self) -> ast.expr:
        return ast.parse(self.source, mode="eval").body


@dataclass(frozen=True)
class Expression:
    """One factor of a term: a column's name, or Python code."""

    text: str
    is_column: bool

    @cached_property
    def code(self) -> Code:
        """The expression as Python, in which quoted names are replaced by aliases."""
        if self.is_column:
            return Code("_quoted_0", {"_quoted_0": self.text}, frozenset(), frozenset())
        aliases: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            name = match[1] or match[3]
            return aliases.setdefault(name, f"_quoted_{len(aliases)}") if name else match[0]

        source = _QUOTED_NAME.sub(alias, self.text).strip()
        try:
            nodes = list(ast.walk(ast.parse(source, mode="eval")))
        except SyntaxError as error:
            raise InputError(f"Cannot read {self.text!r}: {error.msg}.") from None
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}  # as by a lambda
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        quoted = {alias: name for name, alias in aliases.items()}
        read = [node.id for node in names if node not in called and node.id not in bound]
        return Code(
            source,
            {name: quoted.get(name, name) for name in read},
            frozenset(node.id for node in names if node in called) - bound,
            frozenset(map(function_name, called)),
        )


def function_name(function: ast.expr) -> str:
    """The last part of a called name, such as "shift" for ``x.shift``."""
    return getattr(function, "attr", None) or getattr(function, "id", "")


Term = tuple[Expression, ...]  # the intercept is ()
_Terms = dict[frozenset[Expression], Term]  # in written order; a:b and b:a are one


def term_name(term: Term) -> str:
    """The term as a formula writes it, such as ``a:b``."""
    return product_name([factor.text for factor in term] or ["Intercept"])


class Misreading(NamedTuple):
    """A sign between terms that looks like arithmetic, and is not."""

    sign: str
    factors: tuple[Expression, ...]


def parse_terms(
    text: str,
    intercept: bool = False,
    *,
    columns: Sequence[Hashable] = (),
    are_effects: bool = False,
    note: Callable[[Misreading], None] = lambda _: None,
) -> tuple[Term, ...]:
    """Expand text into its terms, in written order.

    Selectors choose among ``columns``. Among effects, ``a^b`` is ``a:b``. Each sign that looks like
    arithmetic is passed to ``note``.

    The signs mean what they do in formulaic, whose own expansion takes quadratic time and cannot be
    stopped when it explodes.
    """
    shown = repr(text.strip() if len(text) < 200 else text.strip()[:200] + " ...")
    number = InputError(f"A number in {shown} must be wrapped in I(), as in I(2*x).")

    def limit(count: int) -> None:
        if count > MOST_TERMS:
            raise InputError(f"{shown} expands to more than {MOST_TERMS:,} terms, the limit.")

    def crossed(left: _Terms, right: _Terms) -> _Terms:
        if frozenset() in left or frozenset() in right:
            raise number
        limit(len(left) * len(right))
        return _distinct(a + b for a in left.values() for b in right.values())

    def power(base: _Terms, exponent: Node) -> _Terms:
        # In a formula x^2 means x crossed with itself, which is x: never what was meant.
        if len(base) < 2 or exponent.kind != "literal" or not exponent.text.isdigit():
            raise InputError(f"In {shown}, write a power as I(x**2), and an interaction as a:b.")
        out = base
        for _ in range(min(int(exponent.text), len(base)) - 1):
            out = crossed(out, base)
        return out

    def combine(sign: str, left: _Terms, right: _Terms) -> _Terms:
        if sign == "-":
            absent = [term for key, term in right.items() if left.pop(key, None) is None]
            if any(absent):
                note(Misreading("-", sum(absent, ())))
            return left
        if sign == "in":
            left, right = right, left
        if sign == "/":
            note(Misreading("/", sum((*left.values(), *right.values()), ())))
        if sign in ("/", "in"):
            right = crossed(_distinct([sum(left.values(), ())]), right)
        elif sign == "*":
            right = _joined(dict(right), crossed(left, right))
        elif sign != "+":
            return crossed(left, right)
        limit(len(_joined(left, right)))
        return left

    def expand(node: Node) -> _Terms:
        if node.kind != "operator":
            if node.kind == "literal" and node.text != "1":
                raise number
            if node.kind == "python" and (names := selected(node.text, columns)):
                return _distinct((Expression(name, True),) for name in names)
            factor = Expression(node.text, node.kind == "lookup")
            return _distinct([() if node.kind == "literal" else (factor,)])
        if not node.operands:
            raise InputError(f"Cannot read {shown}: name the columns in place of {node.text!r}.")
        if len(node.operands) == 1:
            return combine(node.text, {}, expand(node.operands[0]))
        chain = []  # a loop, since a long sum is a deep tree
        while len(node.operands) == 2:
            chain.append(node)
            node = node.operands[0]
        terms = expand(node)
        for link in reversed(chain):
            sign, right = link.text, link.operands[1]
            is_pairing = are_effects and sign == "^" and right.kind != "literal"
            is_power = sign in ("^", "**") and not is_pairing
            terms = power(terms, right) if is_power else combine(sign, terms, expand(right))
        return terms

    tree = formulaic_api.syntax_tree(text, intercept, shown)
    return () if tree is None else tuple(expand(tree).values())


def _distinct(terms: Iterable[Term]) -> _Terms:
    """The terms without repeats, and each without repeated factors."""
    out: _Terms = {}
    for term in terms:
        if (key := frozenset(term)) not in out:
            out[key] = term if len(key) == len(term) else tuple(dict.fromkeys(term))
    return out


def _joined(left: _Terms, right: _Terms) -> _Terms:
    """Add the terms of ``right`` to ``left``, in place."""
    for key, term in right.items():
        left.setdefault(key, term)
    return left
